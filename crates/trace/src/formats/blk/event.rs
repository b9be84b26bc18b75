//! One of blktrace's events, from either of its forms.

use iomold_events::{BlockOp, Flags, ProcessName};

use crate::source::Timed;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Action {
    Queue,
    /// The request was allocated or inserted. That stands in where its `Queue` is missing.
    Prepare,
    /// A bio joined the end of another's request.
    BackMerge,
    Issue,
    Requeue,
    Complete,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Event {
    pub(super) time_ns: u64,
    pub(super) action: Action,
    /// As the kernel packs it.
    pub(super) device: u32,
    pub(super) direction: Direction,
    pub(super) flags: Flags,
    pub(super) sector: u64,
    pub(super) bytes: u32,
    pub(super) error: u16,
    pub(super) tid: u32,
    pub(super) name: ProcessName,
}

impl Event {
    /// The operation, unless the event stands for no I/O.
    pub(super) fn op(&self) -> Option<BlockOp> {
        if self.bytes == 0 {
            // Older kernels issue a flush as an empty write with no flag.
            let is_bare = self.direction == Direction::Write && self.action == Action::Issue;
            return (self.flags.contains(Flags::PREFLUSH) || is_bare).then_some(BlockOp::Flush);
        }
        Some(match self.direction {
            Direction::Read => BlockOp::Read,
            Direction::Write => BlockOp::Write,
            Direction::Discard => BlockOp::Discard,
            Direction::None => BlockOp::Other,
        })
    }
}

impl Timed for Event {
    #[inline]
    fn time_ns(&self) -> u64 {
        self.time_ns
    }
}

/// blktrace's coarser view of an operation.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Direction {
    Read,
    Write,
    Discard,
    None,
}

pub(super) fn device_name(device: u32) -> String {
    format!("{}:{}", device >> 20, device & 0xf_ffff)
}
