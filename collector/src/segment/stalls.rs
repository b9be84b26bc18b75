//! Finds the times during which a slow request was in flight, also while it still is.

use std::{collections::BTreeSet, ops::Range};

use iomold_events::{Batch, FileFlags, StreamId};

/// A request whose completion was lost looks like one that hangs, but only for this long. It is
/// also how far back a slow call on a file can be followed, since that is seen only when it ends.
const LONGEST_NS: u64 = 120_000_000_000;
const MAX_UNFINISHED: usize = 1 << 16;

#[derive(Debug)]
pub(super) struct Stalls {
    /// A request is slow if it takes this long.
    slow_ns: u64,
    /// Block requests that came without a completion, by their time of issue.
    unfinished: BTreeSet<(u64, StreamId)>,
    has_file_events: bool,
}

impl Stalls {
    pub(super) fn new(slow_ns: u64) -> Self {
        Self { slow_ns, unfinished: BTreeSet::new(), has_file_events: false }
    }

    /// From the start of the first slow request that `batch` reveals to the end of the last.
    pub(super) fn find(&mut self, batch: &Batch) -> Option<Range<u64>> {
        let mut found: Option<Range<u64>> = None;
        let mut consider = |start_ns: u64, length_ns: u64| {
            if length_ns >= self.slow_ns {
                let end_ns = start_ns.saturating_add(length_ns);
                let all = found.get_or_insert(start_ns..end_ns);
                *all = all.start.min(start_ns)..all.end.max(end_ns);
            }
        };
        for request in &batch.requests {
            if let Some(latency_ns) = request.latency_ns {
                consider(request.issued_ns, latency_ns);
            } else if request.in_flight.is_some() && self.unfinished.len() < MAX_UNFINISHED {
                self.unfinished.insert((request.issued_ns, request.stream));
            }
        }
        for late in &batch.late_completions {
            self.unfinished.remove(&(late.issued_ns, late.stream));
            consider(late.issued_ns, late.latency_ns);
        }
        self.has_file_events |= !batch.file_events.is_empty();
        for event in &batch.file_events {
            let Some(latency_ns) = event.latency_ns else { continue };
            // A late call has the time of its end.
            let earlier_ns = if event.flags.contains(FileFlags::LATE) { latency_ns } else { 0 };
            consider(event.issued_ns.saturating_sub(earlier_ns), latency_ns);
        }

        // Where records were dropped or requests only counted, a missing completion proves nothing.
        let incomplete =
            batch.losses.iter().filter(|loss| loss.details > 0).map(|loss| loss.stream);
        for stream in incomplete.chain(batch.tallies.iter().map(|tally| tally.stream)) {
            self.unfinished.retain(|(_, own)| *own != stream);
        }
        let patience_ns = LONGEST_NS.saturating_add(self.slow_ns);
        while let Some(&(issued_ns, _)) = self.unfinished.first() {
            let age_ns = batch.until_ns.saturating_sub(issued_ns);
            if age_ns <= patience_ns {
                consider(issued_ns, age_ns);
                break;
            }
            self.unfinished.pop_first();
        }
        found
    }

    /// When the oldest request that may yet turn out to be slow began.
    pub(super) fn earliest_start_ns(&self, now_ns: u64) -> u64 {
        let unseen_ns = if self.has_file_events { LONGEST_NS } else { 0 };
        let oldest_ns = self.unfinished.first().map_or(now_ns, |(issued_ns, _)| *issued_ns);
        oldest_ns.min(now_ns.saturating_sub(unseen_ns))
    }
}
