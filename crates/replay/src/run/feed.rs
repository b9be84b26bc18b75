//! Makes steps of actions, a little ahead of the schedule.

use std::{collections::BTreeMap, mem, sync::mpsc::SyncSender};

use iomold_events::{BlockRequest, LateCompletion};
use iomold_model::Model;

use super::{
    HORIZON, Recorded,
    pace::Pacer,
    profile::Profile,
    step::{Chunk, Edge, Event, Gate, Label, Step},
    timing::{FLAT_OUT_DEPTH, nanoseconds},
};
use crate::{
    Mode, Options,
    measure::{Change, Changes, Fed, Op, Role, Tally},
};

/// That may wait for the schedule.
pub(super) const CHUNKS: usize = 16;
const CHUNK_STEPS: usize = 2048;
/// The most idle time that is kept before an interval of a plan.
const MAX_PAUSE_NS: u64 = 1_000_000_000;

pub(crate) struct Feed<'a, A> {
    options: &'a Options,
    depth: u16,
    sender: SyncSender<Chunk<A>>,
    is_wanted: bool,
    chunk: Chunk<A>,
    /// Where the next step's edges begin.
    first_edge: usize,
    steps: u64,
    gate: Option<Gate>,
    role: Role,
    pacer: Option<Pacer>,
    /// Of the first request that was measured, and of the last that was fed.
    first_ns: Option<u64>,
    last_ns: Option<u64>,
    profiles: Vec<Profile<'a>>,
    original: Tally,
    changes: Changes,
}

impl<'a, A> Feed<'a, A> {
    /// `model` is the one that the events are drawn from, if any.
    pub(super) fn new(
        options: &'a Options,
        depth: u16,
        model: Option<&'a Model>,
        sender: SyncSender<Chunk<A>>,
    ) -> Self {
        let profiles = model.map(Profile::all_of).unwrap_or_default();
        Self {
            options,
            depth,
            sender,
            is_wanted: true,
            chunk: Chunk::default(),
            first_edge: 0,
            steps: 0,
            gate: None,
            role: Role::Measured(0),
            pacer: None,
            first_ns: None,
            last_ns: None,
            profiles,
            original: Tally::new(nanoseconds(options.window)),
            changes: Changes::default(),
        }
    }

    /// The number that the next step will have.
    pub(crate) fn next_step(&self) -> u64 {
        self.steps
    }

    /// Makes the next step wait for the completion of an earlier one.
    pub(crate) fn after(&mut self, step: u64) {
        self.chunk.edges.push(Edge { after: Event::Completion(step), delay_ns: 0 });
    }

    /// Makes the next step, and all later ones, wait for all earlier ones.
    pub(crate) fn barrier(&mut self) {
        self.gate.get_or_insert(Gate::Barrier);
    }

    /// For the next request, which has this time. `is_next` says that none has been passed over.
    pub(crate) fn set_role(&mut self, role: Role, time_ns: u64, is_next: bool) {
        let pause_ns = self.last_ns.map_or(0, |last_ns| time_ns.saturating_sub(last_ns));
        let joins = pause_ns <= MAX_PAUSE_NS && role != Role::WarmUp && self.role != Role::WarmUp;
        if !is_next || role != self.role && !joins {
            self.pacer = None;
        }
        self.role = role;
    }

    /// For a flush that the kernel will add again.
    pub(crate) fn absorb(&mut self, flush: &BlockRequest) {
        if let Some(pacer) = &mut self.pacer {
            pacer.absorb(flush);
        }
    }

    /// Adds the latency of a request that was fed without one to the original's figures.
    pub(crate) fn complete_late(&mut self, late: &LateCompletion) {
        if let Some(time_ns) =
            self.first_ns.and_then(|first_ns| late.issued_ns.checked_sub(first_ns))
        {
            self.original.add_latency(Op::Block(late.op), time_ns, late.latency_ns);
        }
    }

    pub(crate) fn count(&mut self, change: Change) {
        self.changes.count(change);
    }

    pub(crate) fn push(&mut self, mut request: Recorded, action: A, may_fail: bool) {
        let profile = self.profiles.get(request.stream.index());
        let latency_ns = profile.map_or(request.latency_ns, |profile| profile.mean_ns(request.op));
        let flushing_ns = profile.map_or(0, |profile| profile.flushing_ns(request.flags));
        request.latency_ns = latency_ns.map(|latency_ns| latency_ns.saturating_add(flushing_ns));
        let is_warming = self.role == Role::WarmUp;
        let mode = if is_warming { Mode::FlatOut } else { self.options.mode };
        let loops = profile.filter(|_| mode == Mode::Dependency);
        let loops = loops.map(|profile| profile.loops_at(request.issued_ns));
        let last_ns = self.last_ns.replace(request.issued_ns);
        let pacer = self.pacer.get_or_insert_with(|| {
            let earliest_ns = request.issued_ns.saturating_sub(MAX_PAUSE_NS);
            let start_ns = last_ns.map_or(request.issued_ns, |last_ns| last_ns.max(earliest_ns));
            let pacer = Pacer::new(mode, self.options.speed, start_ns);
            let depth = if is_warming { self.depth.min(FLAT_OUT_DEPTH) } else { self.depth };
            self.gate = Some(Gate::Stage { depth, deadlines: pacer.deadlines() });
            pacer
        });
        let (step, edges) = (self.steps, &mut self.chunk.edges);
        let at_ns = pacer.pace(step, &request, loops, edges);
        let is_past_horizon = |edge: &mut Edge| match edge.after {
            Event::Due(earlier) | Event::Completion(earlier) => step - earlier >= HORIZON,
            Event::Turn(_) => false,
        };
        edges.extract_if(self.first_edge.., is_past_horizon).for_each(drop);
        let label = Label {
            op: request.op,
            role: self.role,
            bytes: request.buffer_bytes,
            gives_turn: (loops.is_some() && request.is_awaited).then_some(request.stream),
            may_fail,
        };
        let edges = (edges.len() - self.first_edge) as u32;
        self.chunk.steps.push(Step { action, label, at_ns, edges, gate: self.gate.take() });
        (self.steps, self.first_edge) = (step + 1, self.chunk.edges.len());

        if let Role::Measured(interval) = self.role {
            let time_ns =
                request.issued_ns.saturating_sub(*self.first_ns.get_or_insert(request.issued_ns));
            let Recorded { op, bytes, has_failed, .. } = request;
            self.original.add(op, interval, time_ns, bytes.into(), latency_ns, has_failed);
        }
        if self.chunk.steps.len() == CHUNK_STEPS {
            self.flush();
        }
    }

    /// Returns whether the schedule wants more.
    pub(super) fn flush(&mut self) -> bool {
        if !self.chunk.steps.is_empty() {
            self.is_wanted &= self.sender.send(mem::take(&mut self.chunk)).is_ok();
            self.first_edge = 0;
        }
        self.is_wanted
    }

    pub(super) fn finish(self) -> Fed {
        let mut original = self.original.figures();
        let mut latencies = BTreeMap::<_, Vec<_>>::new();
        for (op, all) in self.profiles.iter().flat_map(|profile| &profile.latencies) {
            latencies.entry(*op).or_default().push(*all);
        }
        original.take_percentiles_from(&latencies);
        Fed { original, changes: self.changes }
    }
}
