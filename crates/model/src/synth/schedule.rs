//! Gives requests their times.
//!
//! The model says two things of time, which do not agree exactly: how many requests each window has,
//! and in which bucket the gap before each request falls. The counts win. Each request draws a gap
//! from its bucket, and the gaps of a window are then made to fit it: first by swapping long ones for
//! short ones of the next window, then by moving them inside their buckets, and last by cutting the
//! longest. The silence before a window's first request is a gap too, so it takes one of the longest.
//!
//! Invariant: times never fall, and each lies in its request's window.

use std::{cmp::Reverse, ops::Range};

use fastrand::Rng;

use super::template::Want;

/// With fewer requests, a window is not expected to be busy from end to end.
const STEADY: usize = 64;
/// How far ahead a gap that does not fit may look for one to change places with.
const SEARCHED: usize = 32;

/// Requests of one window that are scheduled together.
#[derive(Clone, Debug)]
pub(super) struct Slice {
    pub(super) window_ns: Range<u64>,
    pub(super) requests: usize,
    /// Those of the window that later slices hold.
    pub(super) later_requests: u64,
    pub(super) opens_window: bool,
}

#[derive(Debug, Default)]
pub(super) struct Schedule {
    previous_ns: Option<u64>,
}

impl Schedule {
    /// Adds a time for each of `gaps`, which it may reorder.
    pub(super) fn fit(
        &mut self,
        slices: &[Slice],
        gaps: &mut [Want],
        random: &mut Rng,
        times_ns: &mut Vec<u64>,
    ) {
        self.give_openers_the_longest(slices, gaps);
        let mut rest = gaps;
        for (index, slice) in slices.iter().enumerate() {
            let (opener, body) = rest.split_at_mut(usize::from(slice.opens_window));
            let count = slice.requests - opener.len();
            let end_ns = slice.window_ns.end - 1;
            let from_ns = self.previous_ns.unwrap_or(0).max(slice.window_ns.start);
            let share =
                slice.requests as f64 / (slice.requests as f64 + slice.later_requests as f64);
            let budget_ns = ((end_ns - from_ns) as f64 * share) as u64;

            defer_what_does_not_fit(body, count, budget_ns);
            let (own, later) = body.split_at_mut(count);
            let first = times_ns.len();
            times_ns.extend(own.iter().map(|gap| gap.bounded().draw(random)));
            let drawn = &mut times_ns[first..];
            let mut now_ns = from_ns;
            if let [opener] = opener {
                let slack_ns = budget_ns.saturating_sub(sum(drawn.iter().copied()));
                let next = slices
                    .get(index + 1)
                    .filter(|next| next.window_ns.start == slice.window_ns.end);
                let next_gap = next.and_then(|_| later.first().copied());
                now_ns = self.opening(*opener, next_gap, from_ns..from_ns + slack_ns, random);
            }
            squeeze(drawn, own, budget_ns - (now_ns - from_ns));

            let opening_ns = now_ns;
            for gap_ns in drawn {
                now_ns = now_ns.saturating_add(*gap_ns).min(end_ns);
                *gap_ns = now_ns;
            }
            if slice.opens_window {
                times_ns.insert(first, opening_ns);
            }
            self.previous_ns = Some(now_ns);
            rest = later;
        }
    }

    /// The timeline decides the gap before a window's first request, so the longest gaps are
    /// spoken for. The window after the longest silence gets the very longest.
    fn give_openers_the_longest(&self, slices: &[Slice], gaps: &mut [Want]) {
        let (mut openers, mut place, mut end_ns) = (Vec::new(), 0, self.previous_ns.unwrap_or(0));
        for slice in slices {
            if slice.opens_window {
                openers.push((Reverse(slice.window_ns.start.saturating_sub(end_ns)), place));
            }
            (place, end_ns) = (place + slice.requests, slice.window_ns.end);
        }
        let Some(last) = openers.len().checked_sub(1) else { return };
        openers.sort_unstable();
        let mut longest: Vec<_> =
            gaps.iter().zip(0..).map(|(gap, at)| (Reverse(*gap), at)).collect();
        longest.select_nth_unstable(last);
        longest.truncate(last + 1);
        longest.sort_unstable();

        // The gaps that sat at the openers' places move to the places that the longest leave.
        let mut is_taken = vec![false; gaps.len()];
        for (_, at) in &longest {
            is_taken[*at] = true;
        }
        let displaced = openers.iter().filter(|(_, at)| !is_taken[*at]).map(|(_, at)| gaps[*at]);
        let displaced: Vec<Want> = displaced.collect();
        for (_, at) in &openers {
            is_taken[*at] = false;
        }
        let vacated = longest.iter().map(|(_, at)| *at).filter(|at| is_taken[*at]);
        for (at, gap) in vacated.zip(displaced) {
            gaps[at] = gap;
        }
        for ((_, at), (Reverse(gap), _)) in openers.iter().zip(longest) {
            gaps[*at] = gap;
        }
    }

    /// A time from the start of `room` to its end, both included. `next_gap` is the one that leads
    /// into the very next window, if that holds requests.
    fn opening(
        &self,
        gap: Want,
        next_gap: Option<Want>,
        room: Range<u64>,
        random: &mut Rng,
    ) -> u64 {
        let Some(previous_ns) = self.previous_ns else { return room.start };
        let is_short = |gap: &Want| gap.high < (room.end - room.start) / 4;
        let mut low = previous_ns.saturating_add(gap.low).max(room.start);
        let mut high = previous_ns.saturating_add(gap.high).min(room.end);
        if low > high {
            (low, high) = (room.start, room.end);
        }
        // A burst that runs on into the next window lies at the end of this one.
        match next_gap.filter(is_short) {
            Some(next_gap) => (room.end - next_gap.low / 2).clamp(low, high),
            // The middle is never far wrong.
            None => random.u64(low..=high).midpoint(random.u64(low..=high)),
        }
    }
}

fn sum(values: impl Iterator<Item = u64>) -> u64 {
    values.fold(0, u64::saturating_add)
}

/// Where the first `count` gaps would overrun, swaps the long ones for shorter ones from beyond.
fn defer_what_does_not_fit(gaps: &mut [Want], count: usize, budget_ns: u64) {
    let (own, beyond) = gaps.split_at_mut(count);
    let mut excess_ns = sum(own.iter().map(|gap| gap.low)).saturating_sub(budget_ns);
    for other in beyond.iter_mut().take(SEARCHED).filter(|gap| gap.low < budget_ns / 64) {
        let Some(longest) = own.iter_mut().max().filter(|_| excess_ns > 0) else { return };
        if longest.low > other.low {
            excess_ns = excess_ns.saturating_sub(longest.low - other.low);
            std::mem::swap(longest, other);
        }
    }
}

/// Makes `drawn` fit the budget, or fill it if it is a steady stream that nearly does. Gaps move
/// inside their buckets first; if that is not enough, the longest are cut.
fn squeeze(drawn: &mut [u64], gaps: &[Want], budget_ns: u64) {
    let total_ns = sum(drawn.iter().copied());
    let is_over = total_ns > budget_ns;
    let bound = |gap: &Want| if is_over { gap.low } else { gap.bounded().high };
    let bounds_ns = sum(gaps.iter().map(bound));
    if !is_over && (drawn.len() < STEADY || bounds_ns <= budget_ns) {
        return;
    }
    let pull = total_ns.abs_diff(budget_ns) as f64 / total_ns.abs_diff(bounds_ns).max(1) as f64;
    for (gap_ns, gap) in drawn.iter_mut().zip(gaps) {
        *gap_ns = (*gap_ns as f64 + (bound(gap) as f64 - *gap_ns as f64) * pull.min(1.0)) as u64;
    }
    if is_over && bounds_ns > budget_ns {
        let cap_ns = cap_that_fits(drawn, budget_ns);
        for gap_ns in drawn {
            *gap_ns = cap_ns.min(*gap_ns);
        }
    }
}

/// The length to cut gaps at, so that they add up to the budget. From the shortest up, each keeps its
/// length as long as that is no more than an even share of what is left.
fn cap_that_fits(gaps_ns: &[u64], budget_ns: u64) -> u64 {
    let mut sorted = gaps_ns.to_vec();
    sorted.sort_unstable();
    let mut left_ns = budget_ns;
    for (index, &gap_ns) in sorted.iter().enumerate() {
        let even_ns = left_ns / (sorted.len() - index) as u64;
        if gap_ns > even_ns {
            return even_ns;
        }
        left_ns -= gap_ns;
    }
    u64::MAX
}
