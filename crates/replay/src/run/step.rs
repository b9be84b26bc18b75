//! What the feed hands to the schedule.

use iomold_events::StreamId;

use crate::measure::{Op, Role};

/// A step is not admitted until the one this far before it has completed, so no edge is as long.
pub(crate) const HORIZON: u64 = 1 << 16;

/// One request, and when it may go. Steps are numbered from zero, in order.
#[derive(Debug)]
pub(super) struct Step<A> {
    pub(super) action: A,
    pub(super) label: Label,
    /// The earliest time, from the start of its stage.
    pub(super) at_ns: u64,
    /// How many of its chunk's edges are its own.
    pub(super) edges: u32,
    pub(super) gate: Option<Gate>,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Label {
    pub(super) op: Op,
    pub(super) role: Role,
    /// The memory that it holds while in flight.
    pub(super) bytes: u32,
    /// Its completion gives a turn to a later step of this stream.
    pub(super) gives_turn: Option<StreamId>,
    pub(super) may_fail: bool,
}

/// Holds a step, and all after it, until all before it have completed.
#[derive(Clone, Copy, Debug)]
pub(super) enum Gate {
    Barrier,
    /// Times then count from that moment.
    Stage {
        depth: u16,
        deadlines: Deadlines,
    },
}

/// What a step's lateness is measured from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Deadlines {
    /// Its own time, whatever it has had to wait for.
    Fixed,
    /// The time that its edges give.
    Relative,
    /// The moment that it could have gone.
    None,
}

/// A step is due no sooner than `delay_ns` after each of its edges' events.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Edge {
    pub(super) after: Event,
    pub(super) delay_ns: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Event {
    /// The time that a step was due, rather than issued, so that lateness does not add up.
    Due(u64),
    Completion(u64),
    /// The first of the stream's turns that no earlier step has claimed.
    Turn(StreamId),
}

#[derive(Debug)]
pub(super) struct Chunk<A> {
    pub(super) steps: Vec<Step<A>>,
    pub(super) edges: Vec<Edge>,
}

impl<A> Default for Chunk<A> {
    fn default() -> Self {
        Self { steps: Vec::new(), edges: Vec::new() }
    }
}
