//! Finds when each step is due, and hands it to an engine then. It does no I/O and never sleeps.

use std::{
    cmp::Reverse,
    collections::{BinaryHeap, VecDeque},
    mem,
    sync::mpsc::{Receiver, TryRecvError},
    time::Duration,
    vec,
};

use foldhash::HashMap;
use iomold_events::StreamId;
use iomold_executor::{Clock, Control, Outcome};

use super::{
    HORIZON,
    step::{Chunk, Deadlines, Edge, Event, Gate, Label, Step},
    timing::{SPIN_NS, nanoseconds},
};
use crate::measure::Results;

/// No more steps are admitted while so many know their times.
const LOOKAHEAD: usize = 256;
/// So that admitting never keeps a step waiting for long.
const ADMISSIONS_AT_ONCE: usize = 32;
const MAX_BYTES_IN_FLIGHT: u64 = 256 << 20;

/// A step that an engine has taken.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Taken(u64);

pub(crate) struct Schedule<'a, A> {
    pub(crate) clock: Clock,
    control: &'a Control,
    /// Until it ends.
    feed: Option<Receiver<Chunk<A>>>,
    steps: vec::IntoIter<Step<A>>,
    edges: vec::IntoIter<Edge>,
    /// Since when it has had nothing to do, for want of steps.
    starved_since_ns: Option<u64>,
    /// The last [`HORIZON`] steps that were admitted.
    slots: Vec<Slot<A>>,
    admitted: u64,
    completed: u64,
    due: BinaryHeap<Reverse<(u64, u64)>>,
    /// Steps that have learnt their times, and have yet to tell those that follow them.
    settled: Vec<u64>,
    turns: HashMap<StreamId, Turns>,
    start_ns: u64,
    deadlines: Deadlines,
    depth: usize,
    in_flight: usize,
    bytes_in_flight: u64,
    /// When a full target last had room again, or a gate opened.
    room_since_ns: u64,
    results: Results,
}

struct Slot<A> {
    action: Option<A>,
    label: Label,
    admitted_ns: u64,
    due_ns: u64,
    deadline_ns: u64,
    /// Edges whose events are yet to come.
    blockers: u32,
    /// At its deadline, it had to wait for others.
    was_held: bool,
    completed_ns: Option<u64>,
    follow_due: Vec<Waiter>,
    follow_completion: Vec<Waiter>,
}

#[derive(Clone, Copy)]
struct Waiter {
    step: u64,
    delay_ns: u64,
}

/// At most one of the two is not empty.
#[derive(Default)]
struct Turns {
    given_ns: VecDeque<u64>,
    claims: VecDeque<Waiter>,
}

impl<'a, A> Schedule<'a, A> {
    pub(super) fn new(
        feed: Receiver<Chunk<A>>,
        clock: Clock,
        window: Duration,
        control: &'a Control,
    ) -> Self {
        Self {
            clock,
            control,
            feed: Some(feed),
            steps: vec::IntoIter::default(),
            edges: vec::IntoIter::default(),
            starved_since_ns: None,
            slots: Vec::with_capacity(HORIZON as usize),
            admitted: 0,
            completed: 0,
            due: BinaryHeap::new(),
            settled: Vec::new(),
            turns: HashMap::default(),
            start_ns: 0,
            deadlines: Deadlines::None,
            depth: 1,
            in_flight: 0,
            bytes_in_flight: 0,
            room_since_ns: 0,
            results: Results::new(nanoseconds(window)),
        }
    }

    /// The next action, if it is due and the target has room.
    pub(crate) fn take(&mut self, now_ns: u64) -> Option<(Taken, A)> {
        if self.due.is_empty() {
            self.admit(now_ns);
        }
        let Reverse((due_ns, step)) = *self.due.peek()?;
        if due_ns > now_ns || self.is_full() || self.is_ending() {
            return None;
        }
        self.due.pop();
        let slot = &mut self.slots[index(step)];
        let free_ns = due_ns.max(self.room_since_ns);
        slot.deadline_ns = match self.deadlines {
            Deadlines::Fixed => slot.deadline_ns,
            Deadlines::Relative => due_ns,
            Deadlines::None => free_ns.max(slot.admitted_ns),
        };
        slot.was_held = free_ns > slot.deadline_ns;
        self.results.begin(now_ns);
        self.in_flight += 1;
        self.bytes_in_flight += u64::from(slot.label.bytes);
        Some((Taken(step), slot.action.take()?))
    }

    /// When there will next be something to do, unless a completion comes first.
    pub(crate) fn next_ns(&mut self, now_ns: u64) -> Option<u64> {
        if self.is_ending() {
            return None;
        }
        if self.admit(now_ns) {
            return Some(now_ns);
        }
        let due_ns = self.due.peek().filter(|_| !self.is_full()).map(|first| first.0.0);
        let is_starved = self.feed.is_some() && self.steps.len() == 0;
        due_ns.into_iter().chain(is_starved.then_some(now_ns + 2 * SPIN_NS)).min()
    }

    pub(crate) fn complete(&mut self, Taken(step): Taken, outcome: &Outcome) {
        if self.is_full() {
            self.room_since_ns = outcome.completed_ns;
        }
        let slot = &mut self.slots[index(step)];
        let (label, time_ns) = (slot.label, outcome.completed_ns);
        slot.completed_ns = Some(time_ns);
        self.in_flight -= 1;
        self.bytes_in_flight -= u64::from(label.bytes);
        self.completed += 1;
        self.control.advance(1);
        let lateness_ns = outcome.issued_ns.saturating_sub(slot.deadline_ns);
        self.results.add(label.op, label.role, outcome, label.may_fail);
        self.results.add_lateness(label.role, lateness_ns, slot.was_held);

        for waiter in mem::take(&mut slot.follow_completion) {
            self.release(waiter, time_ns);
        }
        if let Some(stream) = label.gives_turn {
            let turns = self.turns.entry(stream).or_default();
            match turns.claims.pop_front() {
                Some(waiter) => self.release(waiter, time_ns),
                None => turns.given_ns.push_back(time_ns),
            }
        }
        self.spread();
    }

    pub(crate) fn is_finished(&self) -> bool {
        self.is_done() || self.in_flight == 0 && self.is_ending()
    }

    pub(super) fn into_results(mut self) -> Results {
        self.results.is_complete = self.is_done();
        self.results
    }

    fn is_done(&self) -> bool {
        self.feed.is_none() && self.completed == self.admitted
    }

    fn is_ending(&self) -> bool {
        self.control.is_stopped() || self.results.is_hopeless()
    }

    fn is_full(&self) -> bool {
        self.in_flight >= self.depth || self.bytes_in_flight >= MAX_BYTES_IN_FLIGHT
    }

    /// Returns whether more could be admitted at once.
    fn admit(&mut self, now_ns: u64) -> bool {
        (0..ADMISSIONS_AT_ONCE).all(|_| self.admit_one(now_ns).is_some())
    }

    fn admit_one(&mut self, now_ns: u64) -> Option<()> {
        if self.steps.len() == 0 {
            self.receive(now_ns)?;
        }
        let oldest = self.slots.get(index(self.admitted));
        let is_gated =
            self.steps.as_slice().first()?.gate.is_some() && self.completed < self.admitted;
        let is_blocked = oldest.is_some_and(|oldest| oldest.completed_ns.is_none());
        if is_gated || is_blocked || self.due.len() >= LOOKAHEAD {
            return None;
        }
        let Step { action, label, at_ns, edges, gate } = self.steps.next()?;
        if let Some(Gate::Stage { depth, deadlines }) = gate {
            (self.start_ns, self.depth, self.deadlines) = (now_ns, depth.into(), deadlines);
            self.starved_since_ns = None;
        }
        if gate.is_some() {
            self.room_since_ns = now_ns;
        }
        let (step, due_ns) = (self.admitted, self.start_ns.saturating_add(at_ns));
        self.admitted += 1;
        let slot = Slot {
            action: Some(action),
            label,
            admitted_ns: now_ns,
            due_ns,
            deadline_ns: due_ns,
            blockers: edges + 1,
            was_held: false,
            completed_ns: None,
            follow_due: Vec::new(),
            follow_completion: Vec::new(),
        };
        match self.slots.get_mut(index(step)) {
            Some(oldest) => *oldest = slot,
            None => self.slots.push(slot),
        }
        for _ in 0..edges {
            let Edge { after, delay_ns } = self.edges.next()?;
            self.attach(Waiter { step, delay_ns }, after);
        }
        self.release(Waiter { step, delay_ns: 0 }, 0);
        self.spread();
        if let Some(since_ns) = self.starved_since_ns.take() {
            let due_ns = self.slots[index(step)].due_ns;
            self.results.starved_ns += now_ns.saturating_sub(since_ns.max(due_ns));
        }
        Some(())
    }

    fn receive(&mut self, now_ns: u64) -> Option<()> {
        match self.feed.as_ref()?.try_recv() {
            Ok(Chunk { steps, edges }) => {
                (self.steps, self.edges) = (steps.into_iter(), edges.into_iter());
                return Some(());
            }
            Err(TryRecvError::Disconnected) => self.feed = None,
            Err(TryRecvError::Empty) if self.admitted - self.completed == self.in_flight as u64 => {
                self.starved_since_ns.get_or_insert(now_ns);
            }
            Err(TryRecvError::Empty) => {}
        }
        None
    }

    fn attach(&mut self, waiter: Waiter, after: Event) {
        let time_ns = match after {
            Event::Due(earlier) => {
                let slot = &mut self.slots[index(earlier)];
                if slot.blockers > 0 {
                    slot.follow_due.push(waiter);
                }
                (slot.blockers == 0).then_some(slot.due_ns)
            }
            Event::Completion(earlier) => {
                let slot = &mut self.slots[index(earlier)];
                if slot.completed_ns.is_none() {
                    slot.follow_completion.push(waiter);
                }
                slot.completed_ns
            }
            Event::Turn(stream) => {
                let turns = self.turns.entry(stream).or_default();
                if turns.given_ns.is_empty() {
                    turns.claims.push_back(waiter);
                }
                turns.given_ns.pop_front()
            }
        };
        if let Some(time_ns) = time_ns {
            self.release(waiter, time_ns);
        }
    }

    fn release(&mut self, Waiter { step, delay_ns }: Waiter, time_ns: u64) {
        let slot = &mut self.slots[index(step)];
        slot.due_ns = slot.due_ns.max(time_ns.saturating_add(delay_ns));
        slot.blockers -= 1;
        if slot.blockers == 0 {
            self.settled.push(step);
        }
    }

    fn spread(&mut self) {
        while let Some(step) = self.settled.pop() {
            let slot = &mut self.slots[index(step)];
            let due_ns = slot.due_ns;
            self.due.push(Reverse((due_ns, step)));
            for waiter in mem::take(&mut slot.follow_due) {
                self.release(waiter, due_ns);
            }
        }
    }
}

fn index(step: u64) -> usize {
    (step % HORIZON) as usize
}
