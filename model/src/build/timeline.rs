//! Cuts a stream's time into windows, and gives each its exact counts and its phase.

use foldhash::HashMap;
use iomold_trace::BlockOp;

use super::{
    Budget,
    cells::{Cell, Cells},
    phases::Phases,
};
use crate::{Axis, Load, Matrix, Timeline, Window};

const WINDOW_NS: u64 = 10_000_000_000;

/// Windows are pooled until they hold this many requests: fewer would not show their phase.
const MIN_POOL: u64 = 1000;

#[derive(Debug)]
pub(super) struct TimelineBuilder {
    budget: Budget,
    window_ns: u64,
    /// The last is the open one.
    windows: Vec<Window>,
    open_until_ns: u64,
    /// The windows from here on have no phase yet.
    first_pooled: usize,
    pool: Pool,
    phases: Phases,
}

/// The requests of the windows that have no phase yet.
#[derive(Debug, Default)]
struct Pool {
    requests: u64,
    /// Counted a few dozen at a time, so that their cache misses overlap.
    uncounted: Vec<Cell>,
    recent: HashMap<Cell, u64>,
    earlier: Cells,
}

impl Pool {
    #[inline]
    fn add(&mut self, cell: Cell, cell_limit: usize) {
        self.requests += 1;
        self.uncounted.push(cell);
        if self.uncounted.len() == 64 {
            self.count();
            if self.recent.len() >= 3 * cell_limit {
                self.settle(2 * cell_limit);
            }
        }
    }

    fn count(&mut self) {
        for cell in self.uncounted.drain(..) {
            *self.recent.entry(cell).or_default() += 1;
        }
    }

    fn settle(&mut self, cell_limit: usize) {
        self.count();
        self.earlier.add(self.recent.drain(), cell_limit);
    }
}

impl TimelineBuilder {
    pub(super) fn new(budget: Budget) -> Self {
        Self {
            budget,
            window_ns: WINDOW_NS,
            windows: Vec::new(),
            open_until_ns: 0,
            first_pooled: 0,
            pool: Pool::default(),
            phases: Phases::default(),
        }
    }

    pub(super) fn limit_to(&mut self, budget: Budget) {
        self.budget = budget;
    }

    #[inline]
    pub(super) fn add(&mut self, time_ns: u64, op: BlockOp, load: Load, cell: Cell) {
        self.window_at(time_ns).loads[op as usize] += load;
        self.pool.add(cell, self.budget.cells_per_phase);
    }

    pub(super) fn lose(&mut self, time_ns: u64, requests: u64) {
        let window = self.window_at(time_ns);
        window.lost = window.lost.saturating_add(requests);
    }

    pub(super) fn finish(mut self) -> (Timeline, Vec<Axis>, Vec<Matrix>) {
        self.classify_pool();
        self.renumber_phases();
        let (axes, phases) = self.phases.finish(self.budget.cells_per_phase);
        (Timeline { window_ns: self.window_ns, windows: self.windows }, axes, phases)
    }

    #[inline]
    fn window_at(&mut self, time_ns: u64) -> &mut Window {
        if time_ns >= self.open_until_ns {
            self.open_window(time_ns);
        }
        self.windows.last_mut().expect("a window is open from time zero on")
    }

    #[cold]
    fn open_window(&mut self, time_ns: u64) {
        if self.pool.requests >= MIN_POOL || self.windows.len() >= self.budget.windows {
            self.classify_pool();
        }
        while self.windows.len() >= self.budget.windows {
            self.double_windows();
        }
        let index = time_ns / self.window_ns;
        if self.windows.last().is_none_or(|last| last.index < index) {
            self.windows.push(Window { index, ..Window::default() });
        }
        self.open_until_ns = (index + 1).saturating_mul(self.window_ns);
    }

    fn classify_pool(&mut self) {
        if std::mem::take(&mut self.pool.requests) > 0 {
            self.pool.settle(self.budget.cells_per_phase);
            let cells = std::mem::take(&mut self.pool.earlier);
            let phase = self.phases.assign(cells, self.budget.cells_per_phase) as u16;
            // After a doubling, the pool may have begun in a window that has a phase.
            let first = self.first_pooled.saturating_sub(1);
            for window in self.windows[first..].iter_mut().filter(|window| window.total().count > 0)
            {
                window.phase.get_or_insert(phase);
            }
        }
        self.first_pooled = self.windows.len();
        if self.phases.has_many_ids() {
            self.renumber_phases();
        }
    }

    fn renumber_phases(&mut self) {
        let new_ids = self.phases.renumber();
        for phase in self.windows.iter_mut().filter_map(|window| window.phase.as_mut()) {
            *phase = new_ids[usize::from(*phase)] as u16;
        }
    }

    /// Joins neighbours. Counts stay exact; the busier of two gives the phase.
    fn double_windows(&mut self) {
        self.window_ns *= 2;
        self.windows.iter_mut().for_each(|window| window.index /= 2);
        self.windows.dedup_by(|later, kept| {
            if later.index != kept.index {
                return false;
            }
            if later.total().count > kept.total().count {
                kept.phase = later.phase;
            }
            kept.lost = kept.lost.saturating_add(later.lost);
            kept.loads.iter_mut().zip(later.loads).for_each(|(total, load)| *total += load);
            true
        });
        self.first_pooled = self.windows.len();
    }
}
