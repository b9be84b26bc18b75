//! Cuts a stream's time into windows and spans, and finds each span's phase.

use foldhash::HashMap;
use iomold_events::BlockRequest;

use super::{Budget, extrapolation::Extrapolator};
use crate::{
    Cell, Load, Matrix, Options, Span, Timeline, Window,
    apportion::Apportion,
    phases::Phases,
    timeline::{CYCLE_UNIT_NS, MAX_CYCLES_NS},
};

/// A window with fewer requests would not show its phase, and is pooled with the next.
const MIN_SPAN: u64 = 1000;

#[derive(Debug)]
pub(super) struct TimelineBuilder {
    budget: Budget,
    timeline: Timeline,
    phases: Phases,
    open: OpenWindow,
    pool: Pool,
    extrapolator: Extrapolator,
}

#[derive(Debug, Default)]
struct OpenWindow {
    start_ns: u64,
    end_ns: u64,
    loads: Span,
    /// How many of its requests were only counted.
    tallied: u64,
    /// Counted many at a time, so that their cache misses overlap. A quiet window's never are.
    uncounted: Vec<(Cell, u64)>,
    recent: HashMap<Cell, u64>,
    earlier: Matrix,
}

/// Closed windows that belong to no span yet.
#[derive(Debug, Default)]
struct Pool {
    /// Each one's start and requests.
    windows: Vec<(u64, u64)>,
    loads: Span,
    tallied: u64,
    cells: Vec<(Cell, u64)>,
}

impl TimelineBuilder {
    pub(super) fn new(options: &Options, budget: Budget) -> Self {
        let window_ns = u64::try_from(options.window.as_nanos()).unwrap_or(u64::MAX).max(1);
        Self {
            budget,
            timeline: Timeline::new(window_ns),
            phases: Phases::new(options.similarity),
            open: OpenWindow::default(),
            pool: Pool::default(),
            extrapolator: Extrapolator::default(),
        }
    }

    pub(super) fn limit_to(&mut self, budget: Budget) {
        self.budget = budget;
    }

    /// Moves on to the window that holds `time_ns`, and returns its end.
    #[inline]
    pub(super) fn open_at(&mut self, time_ns: u64) -> u64 {
        if time_ns >= self.open.end_ns && self.open.end_ns < u64::MAX {
            self.close_window();
            self.open.start_ns = time_ns - time_ns % self.timeline.window_ns;
            self.open.end_ns = self.open.start_ns.saturating_add(self.timeline.window_ns);
        }
        self.open.end_ns
    }

    #[inline]
    pub(super) fn count(&mut self, request: &BlockRequest) {
        self.open.loads.loads[request.op as usize] += Load { count: 1, bytes: request.size.into() };
        if let Some(wait) = request.wait {
            let served_ns =
                request.queue_ns.unwrap_or(0).saturating_add(request.latency_ns.unwrap_or(0));
            let cycles_ns =
                self.open.loads.cycles_ns.saturating_add(wait.think_ns).saturating_add(served_ns);
            self.open.loads.cycles_ns = cycles_ns.min(MAX_CYCLES_NS);
        }
    }

    #[inline]
    pub(super) fn add(&mut self, cell: Cell, weight: u64) {
        self.open.uncounted.push((cell, weight));
        if self.open.uncounted.len() == MIN_SPAN as usize {
            self.count_cells(3 * self.budget.cells_per_phase);
        }
    }

    /// Counts requests of which only `likeness` is known.
    pub(super) fn tally(&mut self, likeness: Cell, load: Load) {
        self.open.loads.loads[likeness.op() as usize] += load;
        self.open.tallied = self.open.tallied.saturating_add(load.count);
        self.extrapolator.offer(likeness);
    }

    pub(super) fn lose(&mut self, time_ns: u64, requests: u64) {
        self.timeline.lose(Window { index: time_ns / self.timeline.window_ns, requests });
        self.timeline.limit_to(self.budget.windows);
    }

    pub(super) fn finish(mut self, options: &Options) -> (Timeline, Vec<Matrix>) {
        self.close_window();
        self.close_pool(Matrix::default());
        let cells = options.cells.map(Into::into);
        let phases = self.phases.finish(&mut self.timeline, cells, self.budget.cells_per_phase);
        (self.timeline, phases)
    }

    /// Empties the hash table too if it then holds `most` cells.
    fn count_cells(&mut self, most: usize) {
        let OpenWindow { uncounted, recent, earlier, .. } = &mut self.open;
        for (cell, weight) in uncounted.drain(..) {
            *recent.entry(cell).or_default() += weight;
        }
        if recent.len() >= most {
            self.phases.sparsifier.add(earlier, recent.drain(), 2 * self.budget.cells_per_phase);
        }
    }

    #[cold]
    fn close_window(&mut self) {
        let loads = std::mem::take(&mut self.open.loads);
        if loads.requests() >= MIN_SPAN {
            self.close_pool(Matrix::default());
            self.count_cells(0);
        }
        if loads.requests() > 0 {
            self.pool.windows.push((self.open.start_ns, loads.requests()));
            self.pool.loads.add(&loads);
            self.pool.tallied += std::mem::take(&mut self.open.tallied);
            self.pool.cells.append(&mut self.open.uncounted);
        }
        if self.pool.loads.requests() >= MIN_SPAN {
            let counted = std::mem::take(&mut self.open.earlier);
            self.close_pool(counted);
        }
    }

    fn close_pool(&mut self, mut matrix: Matrix) {
        if self.pool.windows.is_empty() {
            return;
        }
        matrix.extend(self.pool.cells.drain(..));
        let mut span = std::mem::take(&mut self.pool.loads);
        if let tallied @ 1.. = std::mem::take(&mut self.pool.tallied) {
            matrix = self.extrapolator.fill(&matrix, &span);
            let mut scale =
                Apportion::new(span.requests(), span.requests().saturating_sub(tallied));
            span.cycles_ns = scale.part(span.cycles_ns).min(MAX_CYCLES_NS);
        }
        span.cycles_ns = (span.cycles_ns + CYCLE_UNIT_NS / 2) / CYCLE_UNIT_NS * CYCLE_UNIT_NS;
        span.phase = self.phases.assign(matrix, self.budget.cells_per_phase);
        let window_ns = self.timeline.window_ns;
        let window = |(start_ns, requests)| Window { index: start_ns / window_ns, requests };
        self.timeline.push(&span, self.pool.windows.drain(..).map(window), &mut <_>::default());
        self.timeline.limit_to(self.budget.windows);
        self.phases.tidy(&mut self.timeline);
    }
}
