//! Works out which earlier request of its thread each request waited for.

use std::{cmp::Reverse, collections::BinaryHeap, num::NonZero};

use foldhash::HashMap;

use crate::{BlockOp, BlockRequest, FileEvent, FileFlags, Flags, StreamId, hints::Wait};

/// A thread that has been quiet for longer was not waiting on its last request.
const MAX_THINK_NS: u64 = 10_000_000_000;

const MAX_THREADS: usize = 1 << 16;

/// Of one thread's requests, beyond which none is remembered.
const MAX_IN_FLIGHT: usize = 4096;

/// Works out [`Wait`]s from times: a request waited for the last of its thread's to complete before
/// it was submitted. It takes each stream's requests in order of issue.
#[derive(Debug, Default)]
pub struct Waits {
    threads: HashMap<(StreamId, NonZero<u32>), Thread>,
    /// Kept out of the table, since requests come in runs from one thread.
    current: Option<((StreamId, NonZero<u32>), Thread)>,
    next_sweep_ns: u64,
}

impl Waits {
    /// Nobody waits for a write that is not marked SYNC.
    #[inline]
    pub fn of_block(&mut self, request: &BlockRequest) -> Option<Wait> {
        let thread = request.submitter.tid?;
        let is_awaited = request.op != BlockOp::Write || request.flags.contains(Flags::SYNC);
        let latency_ns = request.latency_ns.filter(|_| is_awaited);
        self.of(
            (request.stream, thread),
            request.issued_ns,
            request.queue_ns.unwrap_or(0),
            latency_ns,
        )
    }

    /// Every call is waited for.
    pub fn of_file(&mut self, event: &FileEvent) -> Option<Wait> {
        let late_ns = event.latency_ns.filter(|_| event.flags.contains(FileFlags::LATE));
        let latency_ns = if late_ns.is_some() { Some(0) } else { event.latency_ns };
        self.of(
            (event.stream, event.submitter.tid?),
            event.issued_ns,
            late_ns.unwrap_or(0),
            latency_ns,
        )
    }

    #[inline]
    fn of(
        &mut self,
        key: (StreamId, NonZero<u32>),
        issued_ns: u64,
        queue_ns: u64,
        latency_ns: Option<u64>,
    ) -> Option<Wait> {
        if self.current.as_ref().is_none_or(|(current, _)| *current != key) {
            self.switch_to(key, issued_ns);
        }
        let (_, thread) = self.current.as_mut()?;
        let submitted_ns = issued_ns.saturating_sub(queue_ns);
        while thread.in_flight.peek().is_some_and(|first| first.0.0 <= submitted_ns) {
            thread.last_completed = thread.in_flight.pop().map(|Reverse(times)| times);
        }
        if let Some(latency_ns) = latency_ns.filter(|_| thread.in_flight.len() < MAX_IN_FLIGHT) {
            thread.in_flight.push(Reverse((issued_ns.saturating_add(latency_ns), issued_ns)));
        }
        thread.last_issued_ns = issued_ns;
        let (completed_ns, awaited_ns) = thread.last_completed?;
        let think_ns = submitted_ns.checked_sub(completed_ns).filter(|ns| *ns <= MAX_THINK_NS)?;
        Some(Wait { earlier_ns: NonZero::new(issued_ns.saturating_sub(awaited_ns))?, think_ns })
    }

    fn switch_to(&mut self, key: (StreamId, NonZero<u32>), now_ns: u64) {
        if now_ns >= self.next_sweep_ns {
            self.next_sweep_ns = now_ns.saturating_add(MAX_THINK_NS);
            self.threads.retain(|_, thread| {
                now_ns.saturating_sub(thread.last_issued_ns) < 6 * MAX_THINK_NS
            });
        }
        let thread = self.threads.remove(&key).unwrap_or_default();
        let previous = self.current.replace((key, thread));
        self.threads.extend(previous.filter(|_| self.threads.len() < MAX_THREADS));
    }
}

/// Requests as their times of completion and of issue.
#[derive(Debug, Default)]
struct Thread {
    in_flight: BinaryHeap<Reverse<(u64, u64)>>,
    last_completed: Option<(u64, u64)>,
    last_issued_ns: u64,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_request_waits_for_its_own_threads_last_completion() {
        let mut waits = Waits::default();
        let mut wait = |thread: u32, issued_ns: u64, latency_ns: u64| {
            let wait =
                waits.of((StreamId(0), thread.try_into().unwrap()), issued_ns, 1, Some(latency_ns));
            wait.map(|wait| (wait.earlier_ns.get(), wait.think_ns))
        };
        assert_eq!([wait(1, 10, 50), wait(1, 20, 10), wait(2, 35, 5)], [None; 3]);
        assert_eq!(wait(1, 41, 100), Some((21, 10)));
        assert_eq!(wait(1, 71, 1), Some((61, 10)));
        assert_eq!(wait(2, 2 * MAX_THINK_NS, 1), None);
    }
}
