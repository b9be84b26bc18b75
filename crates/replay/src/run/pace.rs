//! The modes: what each request waits for, and for how long after.
//!
//! Every mode comes down to edges. An edge says that a step is due no sooner than some delay after an
//! earlier step was due, or has completed. The delays come from the recorded times. So on a target
//! that is exactly as fast as the original, each mode gives the recorded times back, unless it drops
//! the delays in order to run flat out. On a slower one, whatever waits for a completion moves later.
//!
//! Invariant: an edge points only to an earlier step, so the schedule can never deadlock.

use std::{
    cmp::Reverse,
    collections::{BinaryHeap, VecDeque},
    num::NonZero,
};

use foldhash::HashMap;
use iomold_events::{BlockRequest, Cause, FileOp, Flags, StreamId, Wait};

use super::{
    HORIZON,
    step::{Deadlines, Edge, Event},
};
use crate::{Mode, measure::Op};

/// What the input knows of a request.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Recorded {
    pub(crate) stream: StreamId,
    pub(crate) op: Op,
    pub(crate) flags: Flags,
    pub(crate) issued_ns: u64,
    pub(crate) queue_ns: u64,
    pub(crate) latency_ns: Option<u64>,
    pub(crate) bytes: u32,
    /// The memory that its replay holds while in flight.
    pub(crate) buffer_bytes: u32,
    pub(crate) has_failed: bool,
    pub(crate) thread: Option<NonZero<u32>>,
    pub(crate) wait: Option<Wait>,
    pub(crate) cause: Option<Cause>,
    /// Someone waits for it, sooner or later.
    pub(crate) is_awaited: bool,
    /// Its thread can do nothing else meanwhile.
    pub(crate) blocks_thread: bool,
}

/// A step that has been paced.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Past {
    completed_ns: u64,
    step: u64,
    issued_ns: u64,
    stream: StreamId,
    thread: Option<NonZero<u32>>,
    cause: Option<Cause>,
}

/// Paces the steps of one stage.
#[derive(Debug)]
pub(super) struct Pacer {
    mode: Mode,
    speed: Option<f64>,
    start_ns: u64,
    previous: Option<Past>,
    /// Those that had not completed when the previous one was issued, and that others wait for.
    running: BinaryHeap<Reverse<Past>>,
    recent: VecDeque<Past>,
    /// Each one's last step, and whether that blocks it.
    threads: HashMap<NonZero<u32>, (u64, bool)>,
    streams: HashMap<StreamId, Loops>,
}

#[derive(Debug, Default)]
struct Loops {
    /// For a trace: the last completions of a journal's request, and of one that was part of a sync.
    journal: Option<Past>,
    sync: Option<Past>,
    /// The last write with FUA, until a flush has been seen to stand in for that.
    durable: Option<Past>,
    /// For a model: when each loop's last request would have completed.
    ends_ns: VecDeque<u64>,
    /// Think time that was overspent because a gap was shorter than the mean latency.
    debt_ns: u64,
}

impl Pacer {
    pub(super) fn new(mode: Mode, speed: Option<f64>, start_ns: u64) -> Self {
        let (running, recent, threads, streams) = Default::default();
        Self { mode, speed, start_ns, previous: None, running, recent, threads, streams }
    }

    pub(super) fn deadlines(&self) -> Deadlines {
        match (self.mode, self.speed) {
            (Mode::Timed, _) => Deadlines::Fixed,
            (Mode::FlatOut, _) | (Mode::Completion, None) => Deadlines::None,
            _ => Deadlines::Relative,
        }
    }

    /// Adds the step's edges, and returns its earliest time. `loops` is for a model.
    pub(super) fn pace(
        &mut self,
        step: u64,
        request: &Recorded,
        loops: Option<usize>,
        edges: &mut Vec<Edge>,
    ) -> u64 {
        let Recorded { issued_ns, stream, thread, cause, .. } = *request;
        let completed_ns = issued_ns.saturating_add(request.latency_ns.unwrap_or(0));
        let past = Past { completed_ns, step, issued_ns, stream, thread, cause };
        if request.flags.contains(Flags::FUA) && loops.is_none() {
            self.streams.entry(stream).or_default().durable = Some(past);
        }
        let first = edges.len();
        match (self.mode, loops) {
            (Mode::Timed | Mode::FlatOut, _) => {}
            (Mode::Completion, _) => self.after_completions(past, true, edges),
            (Mode::BlockingReads, _) => self.after_completions(past, request.op.is_read(), edges),
            (Mode::Dependency, None) => self.after_hint(past, request, edges),
            (Mode::Dependency, Some(loops)) => self.in_turn(past, request, loops, edges),
        }
        for edge in &mut edges[first..] {
            edge.delay_ns = self.scaled(edge.delay_ns);
        }
        self.after_own_thread(step, request, edges);
        let is_first = self.previous.replace(past).is_none();
        let has_own_time = self.mode == Mode::Timed || is_first;
        if has_own_time { self.scaled(issued_ns.saturating_sub(self.start_ns)) } else { 0 }
    }

    /// The flush that the kernel added after a write with FUA is replayed as part of that write.
    pub(super) fn absorb(&mut self, flush: &BlockRequest) {
        let Some(loops) = self.streams.get_mut(&flush.stream) else { return };
        let Some(write) = loops.durable.take_if(|write| write.completed_ns <= flush.issued_ns)
        else {
            return;
        };
        // Whoever waited for the flush must now wait for the write, which ends when the flush did.
        let completed_ns = flush.issued_ns.saturating_add(flush.latency_ns.unwrap_or(0));
        let whole = Past { completed_ns, issued_ns: flush.issued_ns, ..write };
        let was_running = self.running.len();
        self.running.retain(|Reverse(past)| past.step != write.step);
        if self.running.len() < was_running {
            self.running.push(Reverse(whole));
        }
        if self.mode == Mode::Dependency {
            self.recent.push_back(whole);
        }
    }

    fn scaled(&self, recorded_ns: u64) -> u64 {
        match self.speed {
            _ if self.deadlines() == Deadlines::None => 0,
            Some(speed) => (recorded_ns as f64 / speed) as u64,
            None => recorded_ns,
        }
    }

    /// The edge for a request that waits for nothing in particular.
    fn keeping_gap(&self, this: Past) -> Option<Edge> {
        let previous = self.previous?;
        let delay_ns = this.issued_ns.saturating_sub(previous.issued_ns);
        Some(Edge { after: Event::Due(previous.step), delay_ns })
    }

    /// Takes the next awaited step that had completed by then in the recording.
    fn completed_by(&mut self, time_ns: u64) -> Option<Past> {
        let Reverse(first) = *self.running.peek()?;
        if first.completed_ns > time_ns && (self.running.len() as u64) < HORIZON {
            return None;
        }
        self.running.pop();
        Some(first)
    }

    /// Earlier completions need no edges, since the previous step has waited for them.
    fn after_completions(&mut self, this: Past, blocks: bool, edges: &mut Vec<Edge>) {
        let mut gap = self.keeping_gap(this);
        while let Some(past) = self.completed_by(this.issued_ns) {
            gap = gap.filter(|gap| gap.after != Event::Due(past.step));
            edges.push(past.completion(this.issued_ns));
        }
        edges.extend(gap);
        if blocks {
            self.running.push(Reverse(this));
        }
    }

    /// Hints stay within a thread. A thread that syncs also waits for the journal's, and that for it.
    fn after_hint(&mut self, this: Past, request: &Recorded, edges: &mut Vec<Edge>) {
        let submitted_ns = this.issued_ns.saturating_sub(request.queue_ns);
        while let Some(past) = self.completed_by(submitted_ns) {
            let loops = self.streams.entry(past.stream).or_default();
            if past.is_journal() {
                loops.journal = Some(past);
            } else {
                loops.sync = Some(past);
            }
        }
        if let Some(wait) = request.wait
            && let Some(own) = self.awaited(this, wait)
        {
            // If the other side woke it, the time between was spent waiting and not thinking.
            let waker = self.waker(this, own);
            let delay_ns = if waker.is_some() { 0 } else { wait.think_ns };
            edges.push(Edge { after: Event::Completion(own.step), delay_ns });
            edges.extend(waker.map(|waker| waker.completion(submitted_ns)));
        } else {
            edges.extend(self.keeping_gap(this));
        }
        let wakes = request.is_awaited && (this.is_journal() || this.is_sync());
        if wakes {
            self.running.push(Reverse(this));
        }
        self.recent.push_back(this);
        while self.recent.len() as u64 >= HORIZON {
            self.recent.pop_front();
        }
    }

    /// The request of the other side, journal or sync, that completed after `own`, which is the one of
    /// its own thread that `this` waited for.
    fn waker(&self, this: Past, own: Past) -> Option<Past> {
        let loops = self.streams.get(&this.stream)?;
        let other = if this.is_journal() {
            loops.sync?
        } else if own.is_sync() {
            loops.journal?
        } else {
            return None;
        };
        (other.completed_ns > own.completed_ns).then_some(other)
    }

    /// The step that a hint points to. A hint gives only a time, which several may share.
    fn awaited(&self, this: Past, wait: Wait) -> Option<Past> {
        let issued_ns = this.issued_ns.checked_sub(wait.earlier_ns.get())?;
        let first = self.recent.partition_point(|past| past.issued_ns < issued_ns);
        let same_time = self.recent.range(first..).take_while(|past| past.issued_ns == issued_ns);
        same_time
            .take(64)
            .find(|past| (past.stream, past.thread) == (this.stream, this.thread))
            .copied()
    }

    /// A model has no threads, so `count` loops take its requests in turn. A loop's think time is the
    /// time from when its last request would have completed, at the mean latency, to the next one's
    /// recorded time. So on the original device the model keeps its own times.
    fn in_turn(&mut self, this: Past, request: &Recorded, count: usize, edges: &mut Vec<Edge>) {
        let gap = self.keeping_gap(this);
        let loops = self.streams.entry(this.stream).or_default();
        if !request.is_awaited || loops.ends_ns.len() < count {
            edges.extend(gap);
        }
        while request.is_awaited
            && loops.ends_ns.len() >= count
            && let Some(end_ns) = loops.ends_ns.pop_front()
        {
            let free_ns = end_ns.saturating_add(loops.debt_ns);
            loops.debt_ns = free_ns.saturating_sub(this.issued_ns);
            let delay_ns = this.issued_ns.saturating_sub(free_ns);
            edges.push(Edge { after: Event::Turn(this.stream), delay_ns });
        }
        if request.is_awaited {
            loops.ends_ns.push_back(this.completed_ns);
        }
    }

    /// Keeps a thread's requests in order, and one at a time if they block it.
    fn after_own_thread(&mut self, step: u64, request: &Recorded, edges: &mut Vec<Edge>) {
        let keeps_order = self.mode == Mode::Dependency || matches!(request.op, Op::File(_));
        let Some(thread) = request.thread.filter(|_| keeps_order) else { return };
        if let Some((last, blocks)) = self.threads.insert(thread, (step, request.blocks_thread)) {
            let after = if blocks { Event::Completion(last) } else { Event::Due(last) };
            edges.push(Edge { after, delay_ns: 0 });
        }
        if self.threads.len() as u64 > 2 * HORIZON {
            self.threads.retain(|_, (last, _)| step - *last < HORIZON);
        }
    }
}

impl Past {
    /// The edge for a request that was made at `time_ns`.
    fn completion(self, time_ns: u64) -> Edge {
        Edge {
            after: Event::Completion(self.step),
            delay_ns: time_ns.saturating_sub(self.completed_ns),
        }
    }

    fn is_journal(self) -> bool {
        self.cause == Some(Cause::Journal)
    }

    fn is_sync(self) -> bool {
        matches!(self.cause, Some(Cause::Call(FileOp::Fsync | FileOp::Sync)))
    }
}
