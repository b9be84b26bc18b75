//! Holds requests in order of issue until their completions come, within bounds.

use std::{
    collections::{VecDeque, hash_map::Entry},
    num::NonZero,
};

use foldhash::HashMap;
use iomold_events::{Batch, BlockOp, BlockRequest, LateCompletion, StreamId, Waits};

/// A request holds up those behind it for at most this long, or this many of them. After that it
/// is passed on without a latency, and its completion follows separately.
const MAX_HOLD_NS: u64 = 2_000_000_000;
const MAX_HELD: usize = 30_000;

/// Several of the kernel's 30 s timeouts. A completion that has not come by then was most likely
/// missed, so the request no longer counts as in flight.
const EXPIRY_NS: u64 = 120_000_000_000;
/// Requests beyond this many are counted, but their completions are not awaited.
const MAX_IN_FLIGHT: usize = 114_688;
const MAX_OVERDUE: usize = 4096;

/// One use of a request or bio. Addresses are reused all the time; tokens tell the uses apart.
#[derive(Clone, Copy, Debug)]
pub(super) struct Identity {
    pub(super) address: u64,
    pub(super) token: u64,
}

#[derive(Debug, Default)]
pub(super) struct Reorder {
    in_flight: HashMap<u64, InFlight>,
    /// Those that have expired. A frozen or pathless device may yet complete them.
    overdue: HashMap<u64, InFlight>,
    held: Held,
    /// Those of held requests, by sequence.
    hashes: HashMap<u64, Box<[u64]>>,
    waits: Waits,
    late: Vec<LateCompletion>,
    /// Requests in flight, by stream.
    depths: Vec<u32>,
    /// No request may be dated before this any more.
    floor_ns: u64,
}

#[derive(Clone, Copy, Debug)]
struct InFlight {
    token: u64,
    sequence: u64,
    issued_ns: u64,
    stream: StreamId,
    op: BlockOp,
    error: Option<NonZero<u16>>,
}

#[derive(Debug, Default)]
struct Held {
    /// Each request, and whether its completion is still awaited.
    requests: VecDeque<(BlockRequest, bool)>,
    first_sequence: u64,
}

impl Held {
    /// Stops waiting for a request, and returns it unless it has been passed on.
    #[inline]
    fn settle(&mut self, sequence: u64) -> Option<&mut BlockRequest> {
        let (request, is_awaited) =
            self.requests.get_mut(sequence.checked_sub(self.first_sequence)? as usize)?;
        *is_awaited = false;
        Some(request)
    }
}

impl Reorder {
    #[inline]
    pub(super) fn issue(&mut self, identity: Identity, mut request: BlockRequest) {
        // A CPU that stalls between reading the clock and publishing can make a record seem late.
        request.issued_ns = request.issued_ns.max(self.floor_ns);
        self.floor_ns = request.issued_ns;
        let BlockRequest { stream, issued_ns, op, .. } = request;
        if self.depths.len() <= stream.index() {
            self.depths.resize(stream.index() + 1, 0);
        }

        if !self.overdue.is_empty() {
            self.overdue.remove(&identity.address);
        }
        let is_awaited = request.error.is_none() && self.in_flight.len() < MAX_IN_FLIGHT;
        if is_awaited {
            let sequence = self.held.first_sequence + self.held.requests.len() as u64;
            let flight =
                InFlight { token: identity.token, sequence, issued_ns, stream, op, error: None };
            // If the address is taken, its last request has ended unseen.
            if let Some(orphan) = self.in_flight.insert(identity.address, flight) {
                self.depths[orphan.stream.index()] -= 1;
                self.held.settle(orphan.sequence);
            }
            self.depths[stream.index()] += 1;
            request.in_flight = NonZero::new(self.depths[stream.index()]);
        }
        self.held.requests.push_back((request, is_awaited));
    }

    /// Gives a request the hashes that `take` has for it. `take` gets none if it has been passed on.
    pub(super) fn attach(
        &mut self,
        identity: Identity,
        take: impl FnOnce(Option<&BlockRequest>) -> Option<Box<[u64]>>,
    ) {
        let flight =
            self.in_flight.get(&identity.address).filter(|flight| flight.token == identity.token);
        let sequence = flight.map(|flight| flight.sequence);
        let place = sequence.and_then(|sequence| sequence.checked_sub(self.held.first_sequence));
        let request = place.and_then(|place| self.held.requests.get(place as usize));
        let hashes = take(request.map(|(request, _)| request));
        self.hashes.extend(sequence.zip(hashes).filter(|_| request.is_some()));
    }

    /// Gives a request its true offset, unless it has been passed on.
    #[cold]
    pub(super) fn relocate(&mut self, identity: Identity, offset: u64) {
        let flight =
            self.in_flight.get(&identity.address).filter(|flight| flight.token == identity.token);
        let place = flight.and_then(|flight| flight.sequence.checked_sub(self.held.first_sequence));
        if let Some((request, _)) =
            place.and_then(|place| self.held.requests.get_mut(place as usize))
        {
            request.offset = offset;
        }
    }

    /// Notes a completion. A request ends with its last part, and fails if any part does.
    #[inline]
    pub(super) fn complete(
        &mut self,
        identity: Identity,
        time_ns: u64,
        error: Option<NonZero<u16>>,
        is_last: bool,
    ) {
        let Entry::Occupied(mut entry) = self.in_flight.entry(identity.address) else {
            if is_last && !self.overdue.is_empty() {
                self.complete_overdue(identity, time_ns, error);
            }
            return;
        };
        let flight = entry.get_mut();
        if flight.token != identity.token {
            return;
        }
        flight.error = flight.error.or(error);
        if !is_last {
            return;
        }
        let InFlight { sequence, issued_ns, stream, op, error, .. } = entry.remove();
        self.depths[stream.index()] -= 1;
        let latency_ns = time_ns.saturating_sub(issued_ns);
        match self.held.settle(sequence) {
            Some(request) => (request.latency_ns, request.error) = (Some(latency_ns), error),
            None => self.late.push(LateCompletion { stream, issued_ns, op, latency_ns, error }),
        }
    }

    #[cold]
    fn complete_overdue(&mut self, identity: Identity, time_ns: u64, error: Option<NonZero<u16>>) {
        let flight = self.overdue.remove(&identity.address);
        if let Some(InFlight { issued_ns, stream, op, .. }) =
            flight.filter(|flight| flight.token == identity.token)
        {
            let latency_ns = time_ns.saturating_sub(issued_ns);
            self.late.push(LateCompletion { stream, issued_ns, op, latency_ns, error });
        }
    }

    /// Completes the bios that follow `first` on its device for so many sectors. A bio's token is
    /// its end sector.
    #[cold]
    pub(super) fn complete_merged(&mut self, first: Identity, sectors: u64, time_ns: u64) {
        let Some(&InFlight { stream, op, .. }) = self.in_flight.get(&first.address) else { return };
        let merged = self.in_flight.iter().filter(|(_, flight)| {
            (flight.stream, flight.op) == (stream, op)
                && (1..=sectors).contains(&flight.token.wrapping_sub(first.token))
        });
        let merged: Vec<_> = merged
            .map(|(address, flight)| Identity { address: *address, token: flight.token })
            .collect();
        for identity in merged {
            self.complete(identity, time_ns, None, true);
        }
    }

    /// The time of the first request that must go on waiting, given that all is known up to `now_ns`.
    pub(super) fn horizon(&self, now_ns: u64) -> u64 {
        let requests = &self.held.requests;
        for (request, is_awaited) in requests.range(requests.len().saturating_sub(MAX_HELD)..) {
            if *is_awaited && now_ns.saturating_sub(request.issued_ns) <= MAX_HOLD_NS {
                return request.issued_ns;
            }
        }
        self.floor_ns.max(now_ns)
    }

    /// Moves what need wait no longer into `batch`, given that all is known up to `now_ns`.
    /// The batch ends at `limit_ns` at the latest.
    pub(super) fn release(&mut self, now_ns: u64, limit_ns: u64, batch: &mut Batch) {
        let held = &mut self.held;
        while let Some((request, is_awaited)) = held.requests.front()
            && request.issued_ns <= limit_ns
            && (!is_awaited
                || held.requests.len() > MAX_HELD
                || now_ns.saturating_sub(request.issued_ns) > MAX_HOLD_NS)
        {
            let mut request = *request;
            request.wait = self.waits.of_block(&request);
            match (!self.hashes.is_empty())
                .then(|| self.hashes.remove(&held.first_sequence))
                .flatten()
            {
                Some(hashes) => batch.push(request, &hashes),
                None => batch.requests.push(request),
            }
            held.requests.pop_front();
            held.first_sequence += 1;
        }
        batch.late_completions.append(&mut self.late);
        self.floor_ns = self.floor_ns.max(now_ns);
        batch.until_ns = held
            .requests
            .front()
            .map_or(self.floor_ns, |(request, _)| request.issued_ns)
            .min(limit_ns);
    }

    /// Stops counting on the completions that have most likely been missed.
    pub(super) fn expire(&mut self, now_ns: u64) {
        // A queue cycles through all its memory, so one that a stall has grown misses the cache.
        self.held.requests.shrink_to(1024);
        let is_overdue =
            |_: &u64, flight: &mut InFlight| now_ns.saturating_sub(flight.issued_ns) > EXPIRY_NS;
        for (address, orphan) in self.in_flight.extract_if(is_overdue) {
            self.depths[orphan.stream.index()] -= 1;
            self.held.settle(orphan.sequence);
            if self.overdue.len() < MAX_OVERDUE {
                self.overdue.insert(address, orphan);
            }
        }
    }

    /// For when records go unseen: a later request at the same address could pass for an overdue one.
    pub(super) fn forget_overdue(&mut self) {
        self.overdue.clear();
    }

    pub(super) fn stop_waiting(&mut self) {
        self.expire(u64::MAX);
        self.forget_overdue();
    }

    pub(super) fn skip(&mut self) {
        self.stop_waiting();
        self.waits = Waits::default();
    }

    pub(super) fn is_idle(&self) -> bool {
        self.in_flight.is_empty()
    }
}

#[cfg(test)]
mod tests {
    use proptest::{collection::vec, prelude::*, test_runner::RngSeed};

    use super::*;

    const EIO: Option<NonZero<u16>> = NonZero::new(5);

    fn id(address: u64, token: u64) -> Identity {
        Identity { address, token }
    }

    fn read_at(time_ns: u64) -> BlockRequest {
        BlockRequest::new(StreamId(0), time_ns, BlockOp::Read, 0, 4096)
    }

    fn released(reorder: &mut Reorder, now_ns: u64) -> Batch {
        let mut batch = Batch::default();
        reorder.release(now_ns, u64::MAX, &mut batch);
        batch
    }

    fn latencies(batch: &Batch) -> Vec<Option<u64>> {
        batch.requests.iter().map(|request| request.latency_ns).collect()
    }

    #[test]
    fn requests_for_one_sector_keep_their_own_completions_and_their_order() {
        let mut reorder = Reorder::default();
        reorder.issue(id(1, 0), read_at(10));
        reorder.issue(id(2, 0), read_at(20));
        reorder.complete(id(2, 0), 25, None, true);
        let early = released(&mut reorder, 30);
        assert_eq!((early.requests.len(), early.until_ns), (0, 10));

        reorder.complete(id(1, 0), 110, None, true);
        let batch = released(&mut reorder, 200);
        assert_eq!(latencies(&batch), [Some(100), Some(5)]);
        assert_eq!((batch.requests[1].in_flight, batch.until_ns), (NonZero::new(2), 200));
    }

    #[test]
    fn partial_and_repeated_completions_make_one_request() {
        let mut reorder = Reorder::default();
        reorder.issue(id(1, 7), read_at(0));
        reorder.complete(id(1, 7), 10, EIO, false);
        reorder.complete(id(1, 7), 30, None, true);
        reorder.complete(id(1, 7), 90, None, true);
        let batch = released(&mut reorder, 100);
        assert_eq!((latencies(&batch), batch.requests[0].error), (vec![Some(30)], EIO));
        assert_eq!(batch.late_completions, []);
    }

    #[test]
    fn a_request_without_a_completion_counts_and_takes_nobody_elses() {
        let mut reorder = Reorder::default();
        reorder.issue(id(1, 7), read_at(0));
        reorder.complete(id(1, 8), 50, None, true);
        reorder.issue(id(1, 9), read_at(60));
        reorder.complete(id(1, 9), 70, None, true);
        let batch = released(&mut reorder, 100);
        assert_eq!(latencies(&batch), [None, Some(10)]);
        assert_eq!(batch.requests[1].in_flight, NonZero::new(1));
    }

    #[test]
    fn a_slow_request_stops_holding_others_up_and_its_latency_still_arrives() {
        let mut reorder = Reorder::default();
        reorder.issue(id(1, 0), read_at(0));
        assert_eq!(latencies(&released(&mut reorder, MAX_HOLD_NS + 1)), [None]);
        reorder.complete(id(1, 0), 9 * MAX_HOLD_NS, EIO, true);
        let late = released(&mut reorder, 10 * MAX_HOLD_NS).late_completions;
        assert_eq!((late.len(), late[0].latency_ns, late[0].error), (1, 9 * MAX_HOLD_NS, EIO));
    }

    #[test]
    fn a_stall_of_many_minutes_keeps_its_latency_unless_its_address_is_used_again() {
        let mut reorder = Reorder::default();
        reorder.issue(id(1, 0), read_at(0));
        reorder.issue(id(2, 0), read_at(1));
        reorder.expire(2 * EXPIRY_NS);
        assert_eq!(latencies(&released(&mut reorder, 2 * EXPIRY_NS)), [None, None]);
        reorder.issue(id(2, 0), read_at(3 * EXPIRY_NS));
        for address in [1, 2, 2] {
            reorder.complete(id(address, 0), 3 * EXPIRY_NS + 5, None, true);
        }
        let batch = released(&mut reorder, 4 * EXPIRY_NS);
        let late: Vec<_> = batch.late_completions.iter().map(|late| late.latency_ns).collect();
        assert_eq!((late, latencies(&batch)), (vec![3 * EXPIRY_NS + 5], vec![Some(5)]));
    }

    #[test]
    fn memory_is_bounded_when_nothing_ever_completes() {
        let (mut reorder, mut count) = (Reorder::default(), 0);
        for i in 0..200_000 {
            reorder.issue(id(i, 0), read_at(i));
            count += released(&mut reorder, i).requests.len();
            assert!(
                reorder.held.requests.len() <= MAX_HELD && reorder.in_flight.len() <= MAX_IN_FLIGHT
            );
        }
        reorder.expire(2 * EXPIRY_NS);
        assert_eq!(count + released(&mut reorder, 200_000).requests.len(), 200_000);
        assert_eq!((reorder.is_idle(), reorder.depths[0]), (true, 0));
    }

    proptest! {
        #![proptest_config(ProptestConfig {
            rng_seed: RngSeed::Fixed(4),
            failure_persistence: None,
            ..ProptestConfig::default()
        })]

        #[test]
        fn whatever_arrives_each_issue_comes_out_once_and_in_order(
            steps in vec((0..4u8, 0..6u64, 0..2u64, 0..MAX_HOLD_NS, any::<bool>()), 0..200),
        ) {
            let (mut reorder, mut out, mut issued) = (Reorder::default(), Vec::new(), 0);
            let (mut now_ns, mut promised_ns) = (0, 0);
            for (step, address, token, jitter_ns, is_last) in steps {
                now_ns += MAX_HOLD_NS / 10;
                match step {
                    0 | 1 => {
                        let mut request = read_at(now_ns.saturating_sub(jitter_ns));
                        request.offset = issued;
                        reorder.issue(id(address, token), request);
                        issued += 1;
                    }
                    2 => reorder.complete(id(address, token), now_ns, None, is_last),
                    _ => {
                        let batch = released(&mut reorder, now_ns);
                        prop_assert!(batch.requests.iter().all(|request| request.issued_ns >= promised_ns));
                        promised_ns = batch.until_ns;
                        out.extend(batch.requests);
                    }
                }
            }
            reorder.stop_waiting();
            out.extend(released(&mut reorder, now_ns).requests);
            prop_assert!(out.is_sorted_by_key(|request| request.issued_ns));
            prop_assert!(out.iter().map(|request| request.offset).eq(0..issued));
        }
    }
}
