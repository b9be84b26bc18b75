//! One ring per CPU, in arrays that the agent maps into its memory.
//!
//! The kernel's own ring buffer takes a lock shared by all CPUs for every record. Here a CPU
//! writes only to its own cache lines, and the agent restores the order from the timestamps.

use core::sync::atomic::AtomicU64;

use bytemuck::{Pod, Zeroable};

/// One CPU's positions in its ring. They only grow; position `p` is slot `p % slots`.
#[repr(C)]
#[derive(Debug)]
pub struct Cursors {
    /// The next position that a probe will claim.
    pub head: AtomicU64,
    /// Records that found the ring full. The maps `TIMED_DROPS` and `DROPS` say whose they were.
    pub dropped: AtomicU64,
    /// Where the ring starts in the array of slots. The agent sets it before attaching.
    pub first_slot: u32,
    /// The ring's length: a power of two, at least 8. Likewise.
    pub slots: u32,
    _own_cache_line: [u64; 13],
    /// The next position that the agent will read.
    pub tail: AtomicU64,
    /// A [`Gate`]. Only the agent writes it, and each CPU has its own copy to read.
    pub gate: AtomicU64,
    _apart_from_next_cpu: [u64; 14],
}

/// How much the block probes report. It stays open unless the agent has a budget to keep.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u64)]
pub enum Gate {
    /// Everything.
    Open,
    /// Only completions, so that the slowest of the reported requests are timed too. New requests
    /// are counted.
    Closing,
    /// Nothing. New requests are counted.
    Closed,
}

/// One record, in one cache line.
#[repr(C)]
#[derive(Debug)]
pub struct Slot {
    /// Set from [`Slot::stamp_for`] once the rest is written.
    pub stamp: AtomicU64,
    /// `CLOCK_MONOTONIC`. It never falls within one ring.
    pub time_ns: u64,
    /// The record, at the start.
    pub body: [u64; 6],
}

impl Slot {
    /// The stamp that marks `position` as holding a record of `kind`.
    pub const fn stamp_for(position: u64, kind: u8) -> u64 {
        (position + 1) << 8 | kind as u64
    }

    /// The kind in `stamp`, unless that is left over from before `position`.
    pub fn kind_in(stamp: u64, position: u64) -> Option<u8> {
        (stamp == Self::stamp_for(position, stamp as u8)).then_some(stamp as u8)
    }
}

/// Something that fits in a [`Slot`].
pub trait Record: Pod {
    /// Tells it from the other records.
    const KIND: u8;
}

/// What one device lost to full rings, per CPU.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
pub struct Drops {
    /// Records that stood for a whole request.
    pub requests: u64,
    /// Records that held only a request's submitter, queue time or completion.
    pub details: u64,
}

/// Whose drops, and when. The agent may be stopped or starved while they happen, so it cannot tell.
#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
pub struct DropTime {
    /// As in the `DROPS` map.
    pub device: u32,
    /// `CLOCK_MONOTONIC`, shifted right by [`DropTime::TICK_BITS`].
    pub tick: u32,
}

impl DropTime {
    /// A tick is about a quarter of a second.
    pub const TICK_BITS: u32 = 28;
}

/// Takes the drops of devices that no longer fit in the `DROPS` map. No device has this number.
pub const UNKNOWN_DEVICE: u32 = 0;
