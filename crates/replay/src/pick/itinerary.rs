//! Which of a trace's requests a plan runs: its intervals, and their warm-ups and cool-downs.

use std::ops::Range;

use foldhash::HashMap;
use iomold_events::{Batch, BlockRequest};
use iomold_locality::{PAGE, is_sampled, pages_of, scramble};

use super::{Fingerprint, Plan, features::address};
use crate::{Error, error::refuse, measure::Role};

/// A larger footprint is measured on a sample of the pages.
const MAX_PAGES: u64 = 1 << 16;

/// Requests by their numbers in the trace, in order.
#[derive(Debug, Default, PartialEq)]
pub(crate) struct Itinerary {
    legs: Vec<(Range<u64>, Role)>,
    /// Of the whole trace.
    pub(crate) mean_latency_ns: Option<u64>,
}

/// Works out an itinerary in one pass.
pub(crate) struct Scout<'a> {
    plan: &'a Plan,
    trace: Fingerprint,
    legs: Vec<(Range<u64>, Role)>,
    /// The first interval that has not ended.
    interval: usize,
    /// When the last measured request completed.
    cool_ns: u64,
    footprint: Footprint,
    timed: u64,
    latency_ns: u128,
}

/// Finds how far back the most recently used pages reach.
struct Footprint {
    /// The number of the request that touched each last.
    last_uses: HashMap<u64, u64>,
    pages: usize,
    one_in: u64,
}

/// Follows an itinerary through the trace.
pub(crate) struct Guide<'a> {
    legs: &'a [(Range<u64>, Role)],
    next: u64,
    is_continuous: bool,
}

impl<'a> Scout<'a> {
    pub(crate) fn new(plan: &'a Plan, warm_up_bytes: u64) -> Self {
        let pages = warm_up_bytes.div_ceil(PAGE);
        let one_in = pages.div_ceil(MAX_PAGES).next_power_of_two();
        let footprint =
            Footprint { last_uses: HashMap::default(), pages: (pages / one_in) as usize, one_in };
        let (trace, legs) = Default::default();
        Self { plan, trace, legs, interval: 0, cool_ns: 0, footprint, timed: 0, latency_ns: 0 }
    }

    pub(crate) fn push(&mut self, batch: &Batch) {
        for request in &batch.requests {
            let (number, time_ns) = (self.trace.requests, request.issued_ns);
            let coming = &self.plan.intervals()[self.interval..];
            self.interval +=
                coming.iter().take_while(|interval| interval.end_ns <= time_ns).count();
            let interval = self.plan.intervals().get(self.interval);
            if interval.is_some_and(|interval| interval.start_ns <= time_ns) {
                self.cool_ns =
                    self.cool_ns.max(time_ns.saturating_add(request.latency_ns.unwrap_or(0)));
                self.include(number, Role::Measured(self.interval as u16));
            } else if time_ns < self.cool_ns {
                self.include(number, Role::CoolDown);
            }
            self.footprint.touch(request, number);
            self.trace.add(request);
            self.timed += u64::from(request.latency_ns.is_some());
            self.latency_ns += u128::from(request.latency_ns.unwrap_or(0));
        }
    }

    /// A warm-up reaches back no further than the run before it, which then does the rest.
    fn include(&mut self, number: u64, role: Role) {
        let free = match self.legs.last_mut() {
            Some((last, same)) if last.end == number && *same == role => return last.end += 1,
            last => last.map_or(0, |(last, _)| last.end),
        };
        let warm_up = self.footprint.first_use().unwrap_or(number).max(free)..number;
        if !warm_up.is_empty() {
            self.legs.push((warm_up, Role::WarmUp));
        }
        self.legs.push((number..number + 1, role));
    }

    pub(crate) fn finish(self) -> Result<Itinerary, Error> {
        if !self.plan.is_of(self.trace) {
            refuse!("the plan was made from other requests than the trace has now; pick again");
        }
        let mean_latency_ns =
            self.latency_ns.checked_div(self.timed.into()).map(|mean| mean as u64);
        Ok(Itinerary { legs: self.legs, mean_latency_ns })
    }
}

impl Footprint {
    fn touch(&mut self, request: &BlockRequest, number: u64) {
        if self.pages == 0 || !request.op.moves_data() {
            return;
        }
        for page in pages_of(address(request), request.size) {
            if is_sampled(scramble(page), self.one_in) {
                self.last_uses.insert(page, number);
            }
        }
        if self.last_uses.len() > 4 * self.pages + 1024 {
            let first = self.first_use().unwrap_or(0);
            self.last_uses.retain(|_, last| *last >= first);
        }
    }

    /// The latest request from which on enough pages were touched, or the very first.
    fn first_use(&self) -> Option<u64> {
        let mut uses: Vec<_> = self.last_uses.values().copied().collect();
        let older = uses.len().checked_sub(self.pages);
        (self.pages > 0).then(|| older.map_or(0, |older| *uses.select_nth_unstable(older).1))
    }
}

impl Itinerary {
    pub(crate) fn requests(&self) -> u64 {
        self.legs.iter().map(|(numbers, _)| numbers.end - numbers.start).sum()
    }

    pub(crate) fn guide(&self) -> Guide<'_> {
        Guide { legs: &self.legs, next: 0, is_continuous: true }
    }
}

impl Guide<'_> {
    /// If the trace's next request is run: its role, and whether the one before it was run too.
    pub(crate) fn admit(&mut self) -> Option<(Role, bool)> {
        let leg = self.legs.first().filter(|(numbers, _)| numbers.contains(&self.next));
        self.next += 1;
        let was_continuous = std::mem::replace(&mut self.is_continuous, leg.is_some());
        let (numbers, role) = leg?;
        if self.next == numbers.end {
            self.legs = &self.legs[1..];
        }
        Some((*role, was_continuous))
    }

    pub(crate) fn is_finished(&self) -> bool {
        self.legs.is_empty()
    }
}

#[cfg(test)]
mod tests {
    use iomold_trace::{BlockOp, StreamId};

    use super::{super::Interval, *};

    #[test]
    fn a_warm_up_goes_by_footprint_and_neighbours_share_a_run() {
        let (mut batch, mut trace) = (Batch::default(), Fingerprint::default());
        for number in 0..100 {
            // Each page is touched twice in a row.
            let mut request =
                BlockRequest::new(StreamId(0), number * 10, BlockOp::Read, number / 2 * PAGE, 512);
            request.latency_ns = Some(25);
            trace.add(&request);
            batch.requests.push(request);
        }
        let interval = |start_ns| Interval { start_ns, end_ns: start_ns + 100, weight: 1 };
        let plan = Plan::new(trace, 990, [400, 500, 650].map(interval).into());
        let mut scout = Scout::new(&plan, 5 * PAGE);
        scout.push(&batch);
        let legs = [
            (31..40, Role::WarmUp),
            (40..50, Role::Measured(0)),
            (50..60, Role::Measured(1)),
            (60..62, Role::CoolDown),
            (62..65, Role::WarmUp),
            (65..75, Role::Measured(2)),
            (75..77, Role::CoolDown),
        ];
        assert_eq!(
            scout.finish().unwrap(),
            Itinerary { legs: legs.into(), mean_latency_ns: Some(25) }
        );
    }
}
