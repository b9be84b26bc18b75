//! Spreads an interval's calls over its busy time.

use fastrand::Rng;

use crate::{Interval, Patterns};

#[derive(Debug, Default)]
pub(super) struct Clock {
    /// The running count of gaps, and each one's length over their mean.
    gaps: Vec<(u64, f64)>,
    now_ns: u64,
    last_ns: u64,
    pauses: u64,
    paused_ns: u64,
    has_begun: bool,
}

impl Clock {
    pub(super) fn new(patterns: &Patterns) -> Self {
        let buckets = patterns.gaps_ns.as_ref().map_or(&[][..], |gaps| &gaps.buckets);
        let count = buckets.iter().map(|(_, count)| *count as f64).sum::<f64>();
        let mean =
            buckets.iter().map(|(ns, count)| *ns as f64 * *count as f64).sum::<f64>() / count;
        let gaps = buckets.iter().filter(|_| mean > 0.0).scan(0, |sum: &mut u64, (ns, count)| {
            *sum = sum.saturating_add(*count);
            Some((*sum, *ns as f64 / mean))
        });
        Self { gaps: gaps.collect(), ..Self::default() }
    }

    pub(super) fn begin(&mut self, interval: &Interval) {
        (self.now_ns, self.last_ns) = (interval.busy_ns.start, interval.busy_ns.end - 1);
        (self.pauses, self.paused_ns, self.has_begun) =
            (interval.pauses, interval.paused_ns, false);
    }

    pub(super) fn now_ns(&self) -> u64 {
        self.now_ns
    }

    /// Moves on to a call, with `calls` more to come. Each gap is drawn as a multiple of what is
    /// left for each, so the interval ends on time.
    pub(super) fn advance(&mut self, random: &mut Rng, calls: u64, patterns: Option<u64>) {
        if !std::mem::replace(&mut self.has_begun, true) {
            return;
        }
        let left_ns = self.last_ns - self.now_ns;
        let is_pause = self.pauses > calls
            || patterns.is_some_and(|patterns| random.u64(..patterns.max(1)) < self.pauses);
        let gap_ns = if is_pause {
            let stretch = if self.pauses == 1 { 1.0 } else { 0.25 + 1.5 * random.f64() };
            let pause_ns = ((self.paused_ns / self.pauses) as f64 * stretch) as u64;
            (self.pauses, self.paused_ns) =
                (self.pauses - 1, self.paused_ns.saturating_sub(pause_ns));
            pause_ns
        } else {
            let drawn = random.u64(..self.gaps.last().map_or(0, |(sum, _)| *sum).max(1));
            let stretch = self
                .gaps
                .get(self.gaps.partition_point(|(sum, _)| *sum <= drawn))
                .map_or(1.0, |gap| gap.1);
            let (busy_ns, others) =
                (left_ns.saturating_sub(self.paused_ns) as f64, (calls - self.pauses) as f64);
            (busy_ns * stretch / (others + stretch).max(f64::MIN_POSITIVE)) as u64
        };
        self.now_ns += gap_ns.min(left_ns);
    }
}
