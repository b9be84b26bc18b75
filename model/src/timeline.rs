//! A stream's exact counts over time.

use iomold_trace::BlockOp;

use crate::Load;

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

    pub(crate) fn add(&mut self, other: &Self) {
        self.loads.iter_mut().zip(other.loads).for_each(|(total, load)| *total += load);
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

    /// Adds a span at the end. If it begins in the last span's last window, the two become one,
    /// and the busier gives the phase.
    pub(crate) fn push(&mut self, span: &Span, windows: impl Iterator<Item = Window>) {
        let mut windows = windows.filter(|window| window.requests > 0).peekable();
        let Some(first) = windows.peek() else { return };
        if self.windows.last().is_none_or(|last| last.index < first.index) {
            self.spans.push(Span::default());
        }
        let before = self.windows.len();
        windows.for_each(|window| count_in(&mut self.windows, window));
        if let Some(last) = self.spans.last_mut() {
            if span.requests() > last.requests() {
                last.phase = span.phase;
            }
            last.add(span);
            last.windows += self.windows.len() - before;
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
        other.spans().for_each(|(span, windows)| self.push(span, windows.iter().map(moved)));
        other.losses.iter().for_each(|loss| self.lose(moved(loss)));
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
            last.requests = last.requests.saturating_add(more.requests)
        }
        _ => windows.push(more),
    }
}
