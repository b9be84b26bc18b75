//! The content probes' records and settings. No content is ever in a record.

use bytemuck::{Pod, Zeroable};

use crate::ring::Record;

/// Content is hashed in blocks of this many bytes, on a grid that starts with the device or file.
pub const BLOCK: usize = 4096;
/// Blocks are sampled and reported in groups of this many.
pub const GROUP: usize = 4;
/// In place of the hash of a block that was not hashed.
pub const UNHASHED: u64 = 0;
/// In place of the hash of a block of zeros.
pub const ZEROS: u64 = 1;

/// The XXH64 hashes of a group's blocks. It comes before the record that it belongs to.
#[repr(C)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub struct Hashed {
    /// A request's address, or the id of a thread that is in a call.
    pub owner: u64,
    /// The number of the group.
    pub group: u64,
    /// In order.
    pub hashes: [u64; GROUP],
}

impl Record for Hashed {
    const KIND: u8 = 6;
}

/// Where the kernel maps its pages, as found from one allocation of the agent's.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
pub struct Calibration {
    /// The address of the `struct page` that was allocated last.
    pub page: u64,
    /// A page's memory is at this plus a multiple of the address of its `struct page`.
    pub base: u64,
}

/// The order of the allocation that calibration watches for.
pub const CALIBRATION_ORDER: u64 = 2;
