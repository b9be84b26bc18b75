//! A stream's exact counts over time.

use std::collections::BTreeMap;

use iomold_events::BlockOp;

use crate::{Load, apportion::Apportion};

/// A span's cycles are whole multiples of this, up to a limit.
pub(crate) const CYCLE_UNIT_NS: u64 = 1 << 20;
pub(crate) const MAX_CYCLES_NS: u64 = 1 << 62;

/// Exact counts over time.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Timeline {
    /// The length of a window. Never zero.
    pub window_ns: u64,
    /// The windows that hold requests, in order.
    pub(crate) windows: Vec<Window>,
    /// Between them they take all of `windows`, in order.
    pub(crate) spans: Vec<Span>,
    /// The windows in which requests were found missing, in order.
    pub losses: Vec<Window>,
}

/// A count for one stretch of a [`Timeline`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Window {
    /// It starts this many windows after the model does.
    pub index: u64,
    /// Never zero.
    pub requests: u64,
}

/// One busy window, or several that hold too few requests to be described one by one.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Span {
    /// Which of the workload's phases describes it.
    pub phase: u16,
    pub(crate) windows: usize,
    pub(crate) loads: [Load; BlockOp::ALL.len()],
    /// Of the requests that waited for another: their think times, queue times and latencies.
    pub(crate) cycles_ns: u64,
}

impl Span {
    /// What was issued of one operation.
    pub fn load(&self, op: BlockOp) -> Load {
        self.loads[op as usize]
    }

    /// How many requests were issued in all.
    pub fn requests(&self) -> u64 {
        self.loads.iter().copied().sum::<Load>().count
    }

    /// Takes out so many requests, of each operation in proportion.
    fn take(&mut self, requests: u64) -> Self {
        let (mut taken, mut shares) = (Self::default(), Apportion::new(requests, self.requests()));
        taken.cycles_ns =
            Apportion::new(self.cycles_ns, self.requests()).part(requests).min(self.cycles_ns);
        taken.cycles_ns -= taken.cycles_ns % CYCLE_UNIT_NS;
        self.cycles_ns -= taken.cycles_ns;
        for (load, taken) in self.loads.iter_mut().zip(&mut taken.loads) {
            *taken = load.take(shares.part(load.count));
        }
        taken
    }

    pub(crate) fn add(&mut self, other: &Self) {
        self.cycles_ns = (self.cycles_ns + other.cycles_ns).min(MAX_CYCLES_NS);
        for (total, load) in self.loads.iter_mut().zip(other.loads) {
            *total += load;
        }
    }
}

/// For each phase, its requests that other phases have had to speak for.
#[derive(Debug, Default)]
pub(crate) struct Owed(BTreeMap<u16, i128>);

impl Owed {
    fn to(&self, phase: u16) -> i128 {
        self.0.get(&phase).copied().unwrap_or(0)
    }

    fn transfer(&mut self, speaker: u16, owner: u16, requests: u64) {
        *self.0.entry(speaker).or_default() -= i128::from(requests);
        *self.0.entry(owner).or_default() += i128::from(requests);
    }
}

impl Timeline {
    pub(crate) fn new(window_ns: u64) -> Self {
        Self { window_ns, windows: Vec::new(), spans: Vec::new(), losses: Vec::new() }
    }

    /// The windows that hold requests, in order.
    pub fn windows(&self) -> &[Window] {
        &self.windows
    }

    /// Each span with its windows, in order.
    pub fn spans(&self) -> impl Iterator<Item = (&Span, &[Window])> + Clone {
        self.spans
            .iter()
            .scan(&self.windows[..], |rest, span| Some((span, rest.split_off(..span.windows)?)))
    }

    /// The mean number of closed loops at work in the spans of one phase, or of all: requests that
    /// each wait for another, think, and are then waited for. It comes from Little's law.
    pub fn concurrency(&self, phase: Option<u16>, duration_ns: u64) -> f64 {
        let (mut cycles_ns, mut busy_ns) = (0.0, 0.0);
        for (span, windows) in
            self.spans().filter(|(span, _)| phase.is_none_or(|phase| phase == span.phase))
        {
            let length_ns = |window: &Window| {
                duration_ns.saturating_sub(window.index * self.window_ns).min(self.window_ns)
            };
            cycles_ns += span.cycles_ns as f64;
            busy_ns += windows.iter().map(|window| length_ns(window) as f64).sum::<f64>();
        }
        cycles_ns / busy_ns.max(1.0)
    }

    /// Adds a span at the end. What falls in the last window so far goes to that window's span.
    pub(crate) fn push(
        &mut self,
        span: &Span,
        windows: impl Iterator<Item = Window>,
        owed: &mut Owed,
    ) {
        let mut windows = windows.filter(|window| window.requests > 0).peekable();
        let mut rest = Span { windows: 0, ..span.clone() };
        if let (Some(last_window), Some(last)) = (self.windows.last_mut(), self.spans.last_mut()) {
            let shared =
                std::iter::from_fn(|| windows.next_if(|next| next.index <= last_window.index));
            let shared = rest.take(shared.map(|window| window.requests).sum());
            last_window.requests += shared.requests();
            last.add(&shared);
            owed.transfer(last.phase, span.phase, shared.requests());
            // One phase must speak for a mixed window, so they take turns.
            if last.windows == 1
                && owed.to(span.phase) - owed.to(last.phase) > last.requests().into()
            {
                owed.transfer(span.phase, last.phase, last.requests());
                last.phase = span.phase;
            }
        }
        let before = self.windows.len();
        for window in windows {
            count_in(&mut self.windows, window);
        }
        rest.windows = self.windows.len() - before;
        if rest.windows > 0 {
            self.spans.push(rest);
        }
    }

    pub(crate) fn lose(&mut self, loss: Window) {
        count_in(&mut self.losses, loss);
    }

    /// Adds all of `other`, which starts at `start_ns`. Each of its windows goes whole into the one
    /// that holds its middle, or its end if that comes first.
    pub(crate) fn append(&mut self, other: &Self, start_ns: u64, end_ns: u64) {
        let window_ns = self.window_ns;
        let moved = |window: &Window| {
            let begin_ns = start_ns.saturating_add(window.index.saturating_mul(other.window_ns));
            let middle_ns = begin_ns.saturating_add(other.window_ns / 2);
            Window { index: middle_ns.min(end_ns.saturating_sub(1)) / window_ns, ..*window }
        };
        let mut owed = Owed::default();
        for (span, windows) in other.spans() {
            self.push(span, windows.iter().map(moved), &mut owed);
        }
        for loss in &other.losses {
            self.lose(moved(loss));
        }
    }

    /// Doubles the windows' length until there are at most `limit`, which is not zero.
    pub(crate) fn limit_to(&mut self, limit: usize) {
        while self.windows.len().max(self.losses.len()) > limit {
            let finer = std::mem::replace(self, Self::new(self.window_ns.saturating_mul(2)));
            self.append(&finer, 0, u64::MAX);
        }
    }
}

/// A count that comes late goes into the last window.
fn count_in(windows: &mut Vec<Window>, more: Window) {
    match windows.last_mut() {
        Some(last) if last.index >= more.index => {
            last.requests = last.requests.saturating_add(more.requests);
        }
        _ => windows.push(more),
    }
}
