//! The block probe's records. Kernel addresses serve as identities and never leave the agent.
//!
//! `device` is the kernel's number (`major << 20 | minor`) of the disk, or of the partition where
//! the filter names one; sectors count from the start of that device. `medium` changes when the
//! number comes to mean another disk.

use bytemuck::{Pod, Zeroable};

use crate::ring::Record;

/// The thread behind the [`Queued`] records that follow in the same ring.
#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
pub struct Task {
    /// The process's name, padded with zeros.
    pub name: [u64; 2],
    /// The process, or zero for a work queue's thread, which acts for someone else.
    pub pid: u32,
    /// The thread, or zero likewise.
    pub tid: u32,
    /// Not zero if this is the agent that loaded the probes.
    pub is_agent: u64,
}

/// A bio entered the block layer.
#[repr(C)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub struct Queued {
    /// The bio's address.
    pub bio: u64,
    /// Its first sector.
    pub sector: u64,
    /// The version 2 cgroup that it is for, or zero if that is unknown.
    pub cgroup: u64,
    /// For a bio-based volume, where this is the request: equals its [`Completed::token`].
    pub token: u64,
    /// Its length.
    pub bytes: u32,
    /// The kernel's operation and flag bits.
    pub opf: u32,
    /// See the module's text.
    pub device: u32,
    /// See the module's text.
    pub medium: u16,
    /// [`BIO_BASED`], and what the thread was doing: one of [`doing`], or a call's number.
    pub context: u16,
}

/// The device takes bios directly, so that no [`Issued`] will follow.
pub const BIO_BASED: u16 = 1 << 15;

/// What a thread can be doing besides a system call.
pub mod doing {
    /// Not known. Calls have lower numbers.
    pub const UNKNOWN: u16 = 0x7000;
    /// A worker's cleaning of dirty pages.
    pub const WRITEBACK: u16 = 0x7001;
    /// A worker's writing of XFS's log.
    pub const JOURNAL: u16 = 0x7002;
    /// A thread of `io_uring`'s own.
    pub const ASYNC_WORK: u16 = 0x7003;
}

/// The front of a queued bio was cut off into a new one.
#[repr(C)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub struct Split {
    /// The new bio's address.
    pub bio: u64,
    /// The address of the one it came from.
    pub parent: u64,
}

/// A request went to the driver for the first time.
#[repr(C)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub struct Issued {
    /// The request's address.
    pub request: u64,
    /// Its first bio; for a flush, the bio that caused it.
    pub bio: u64,
    /// Its first sector.
    pub sector: u64,
    /// Equals its [`Completed::token`].
    pub token: u64,
    /// Its length.
    pub bytes: u32,
    /// The kernel's operation and flag bits, with FUA and PREFLUSH as the bio asked for them.
    pub opf: u32,
    /// See the module's text.
    pub device: u32,
    /// See the module's text.
    pub medium: u16,
    /// Zero; or, if the driver failed the request without starting it, its [`Completed::status`].
    pub refusal: i16,
}

/// A request, or a bio of a bio-based volume, finished in whole or in part.
#[repr(C)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub struct Completed {
    /// The request's or bio's address.
    pub address: u64,
    /// Tells this use of the address from earlier ones whose records went missing.
    pub token: u64,
    /// A `blk_status_t`; or a negated errno, on kernels whose tracepoint passes that.
    pub status: i32,
    /// Bytes still to be completed.
    pub remaining: u32,
    /// Sectors of the bios that were merged behind this one, and finish with it unreported.
    pub merged_sectors: u64,
}

/// A zone append is about to complete. It was issued with its zone's first sector, and only now has
/// the device said where the data went.
#[repr(C)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub struct Appended {
    /// The request's address.
    pub address: u64,
    /// As in its [`Completed`].
    pub token: u64,
    /// Its first sector.
    pub sector: u64,
}

/// The requests that share a count and a sum of bytes while the [gate](crate::ring::Gate) is not open.
#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
pub struct Kind {
    /// See the module's text.
    pub device: u32,
    /// The kernel's operation bits, and the flags that the agent knows.
    pub opf: u32,
    /// Not zero if they have no bytes.
    pub is_empty: u32,
}

impl Record for Task {
    const KIND: u8 = 1;
}

impl Record for Queued {
    const KIND: u8 = 2;
}

impl Record for Split {
    const KIND: u8 = 3;
}

impl Record for Issued {
    const KIND: u8 = 4;
}

impl Record for Completed {
    const KIND: u8 = 5;
}

impl Record for Appended {
    const KIND: u8 = 7;
}
