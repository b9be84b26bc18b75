//! Block-layer events.

use std::{borrow::Cow, fmt, num::NonZero};

use crate::{Cause, StreamId, Wait};

/// What a request asks of the device. The numbers are those stored in files.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum BlockOp {
    /// Reads data.
    Read = 0,
    /// Writes data, whatever its flags; also a zone append.
    Write = 1,
    /// Empties the write cache, and carries no data.
    Flush = 2,
    /// Gives up a range; also a secure erase.
    Discard = 3,
    /// Zeroes a range without sending the zeros.
    WriteZeroes = 4,
    /// Zone management, and whatever a later kernel adds.
    Other = 5,
}

impl BlockOp {
    /// Every operation, in the order of their numbers.
    pub const ALL: [Self; 6] =
        [Self::Read, Self::Write, Self::Flush, Self::Discard, Self::WriteZeroes, Self::Other];

    /// Its name in JSON and CSV.
    pub const fn name(self) -> &'static str {
        match self {
            Self::Read => "read",
            Self::Write => "write",
            Self::Flush => "flush",
            Self::Discard => "discard",
            Self::WriteZeroes => "write_zeroes",
            Self::Other => "other",
        }
    }

    /// Whether data crosses to or from the device.
    pub const fn moves_data(self) -> bool {
        matches!(self, Self::Read | Self::Write)
    }
}

bitflags::bitflags! {
    /// How a request is to be carried out. The bits are those stored in files.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
    pub struct Flags: u8 {
        /// Someone is waiting for it.
        const SYNC = 1;
        /// It must be on stable media when it completes.
        const FUA = 1 << 1;
        /// Earlier writes must be on stable media before it starts.
        const PREFLUSH = 1 << 2;
        /// It is file system metadata.
        const META = 1 << 3;
        /// Nobody has asked for this data yet.
        const READAHEAD = 1 << 4;
        /// A flush that the kernel added to honour a write's `FUA` or `PREFLUSH`.
        const IMPLIED = 1 << 5;
    }
}

impl Flags {
    /// Every flag with its name in JSON and CSV, in the order of their bits.
    pub const NAMED: [(Self, &str); 6] = [
        (Self::SYNC, "sync"),
        (Self::FUA, "fua"),
        (Self::PREFLUSH, "preflush"),
        (Self::META, "meta"),
        (Self::READAHEAD, "readahead"),
        (Self::IMPLIED, "implied"),
    ];
}

/// A process's name as the kernel keeps it: up to 16 bytes. Empty if unknown.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ProcessName([u8; 16]);

impl ProcessName {
    /// Takes `bytes` up to the first zero, as far as they fit.
    pub fn new(bytes: &[u8]) -> Self {
        let mut name = [0; 16];
        for (to, from) in name.iter_mut().zip(bytes.iter().take_while(|byte| **byte != 0)) {
            *to = *from;
        }
        Self(name)
    }

    /// The name, with anything that is not UTF-8 replaced.
    pub fn to_str(&self) -> Cow<'_, str> {
        String::from_utf8_lossy(self.as_bytes())
    }

    /// The name as it was given.
    pub fn as_bytes(&self) -> &[u8] {
        self.0.split(|byte| *byte == 0).next().unwrap_or_default()
    }
}

impl fmt::Debug for ProcessName {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.to_str().fmt(formatter)
    }
}

/// Who asked for a request. A kernel worker that acts for others is never named.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Submitter {
    /// The process's name.
    pub name: ProcessName,
    /// The process, as the host numbers it.
    pub pid: Option<NonZero<u32>>,
    /// The thread.
    pub tid: Option<NonZero<u32>>,
    /// The version 2 cgroup: the inode number of its folder.
    pub cgroup: Option<NonZero<u64>>,
}

/// One request issued to a device. What the source does not know is `None`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct BlockRequest {
    /// The device.
    pub stream: StreamId,
    /// When it first went to the driver.
    pub issued_ns: u64,
    /// What it asks.
    pub op: BlockOp,
    /// How.
    pub flags: Flags,
    /// Bytes from the start of the device. Zero for a flush.
    pub offset: u64,
    /// Its length in bytes.
    pub size: u32,
    /// How long it waited between submission and issue.
    pub queue_ns: Option<u64>,
    /// How long it took from issue to completion.
    pub latency_ns: Option<u64>,
    /// The errno that it failed with.
    pub error: Option<NonZero<u16>>,
    /// Requests at the device just after its issue, itself included.
    pub in_flight: Option<NonZero<u32>>,
    /// Who asked for it.
    pub submitter: Submitter,
    /// The earlier request that it waited for.
    pub wait: Option<Wait>,
    /// Why it was made.
    pub cause: Option<Cause>,
    /// The first of its hashes in its batch, and their number.
    pub(crate) hashes: (u32, u32),
}

impl BlockRequest {
    /// A request of which only the essentials are known.
    pub fn new(stream: StreamId, issued_ns: u64, op: BlockOp, offset: u64, size: u32) -> Self {
        Self {
            stream,
            issued_ns,
            op,
            flags: Flags::empty(),
            offset,
            size,
            queue_ns: None,
            latency_ns: None,
            error: None,
            in_flight: None,
            submitter: Submitter::default(),
            wait: None,
            cause: None,
            hashes: (0, 0),
        }
    }

    /// Whether all writes that have completed must be on stable media before it completes.
    pub fn is_barrier(&self) -> bool {
        self.op == BlockOp::Flush || self.flags.contains(Flags::PREFLUSH)
    }
}

/// The completion of a request that was too slow to wait for. Without these, the latencies that
/// matter most would be the ones left out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LateCompletion {
    /// The device.
    pub stream: StreamId,
    /// When the request was issued.
    pub issued_ns: u64,
    /// What it asked.
    pub op: BlockOp,
    /// How long it took.
    pub latency_ns: u64,
    /// The errno that it failed with.
    pub error: Option<NonZero<u16>>,
}
