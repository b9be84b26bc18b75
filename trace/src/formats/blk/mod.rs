//! blktrace, as its binary files and as blkparse's text. Both are events in a request's life,
//! which one assembler turns into requests.

mod assembler;
mod binary;
mod cpu_files;
mod text;

pub(crate) use self::{
    binary::{BinaryReader, claims},
    cpu_files::{cpu_file_name, name_of_set},
    text::{BlkparseLines, fits as text_fits},
};
use crate::{BlockOp, Flags, ProcessName, read::Timed};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Action {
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
struct Event {
    time_ns: u64,
    action: Action,
    /// As the kernel packs it.
    device: u32,
    direction: Direction,
    flags: Flags,
    sector: u64,
    bytes: u32,
    error: u16,
    tid: u32,
    name: ProcessName,
}

/// blktrace's coarser view of an operation.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Direction {
    Read,
    Write,
    Discard,
    None,
}

impl Event {
    /// The operation, unless the event stands for no I/O.
    fn op(&self) -> Option<BlockOp> {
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

fn device_name(device: u32) -> String {
    format!("{}:{}", device >> 20, device & 0xf_ffff)
}
