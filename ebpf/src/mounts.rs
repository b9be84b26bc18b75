//! The records that say what a file system's number means, and what is mounted where.
//!
//! The agent could look both up for itself, but only a moment later. By then a short-lived
//! container is gone, and a number may have passed to another file system.
//!
//! A listing is a [`Mounted`] for each mount, each followed by the [`Text`](crate::syscall::Text)
//! of its two paths, and then a [`MountsListed`]. It comes before the first call by name that ends
//! after a namespace's mounts have changed.

use bytemuck::{Pod, Zeroable};

use crate::ring::Record;

/// A namespace with more mounts than this is not listed: that could fill the ring.
pub const MAX_LISTED_MOUNTS: u32 = 128;
/// How many namespaces the probes remember having listed.
pub const MAX_NAMESPACES: u32 = 4096;
/// The role of the text that says where a mount is.
pub const MOUNT_POINT: u8 = 2;
/// The role of the text that says which folder of its file system a mount shows.
pub const MOUNTED_FOLDER: u8 = 3;

/// What a number means from now on.
#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
pub struct Superblock {
    /// The number that records give.
    pub device: u32,
    /// The file system's own number. It differs for a btrfs subvolume.
    pub file_system: u32,
    /// Tells it from other file systems that have had the number. Zero if nothing does.
    pub identity: u64,
    /// The kernel's name for it, which is its disk's if it has one. Padded with zeros.
    pub name: [u8; 16],
    /// Its type, such as `ext4`. It ends at the first zero.
    pub kind: [u8; 16],
}

/// One mount of a listing.
#[repr(C)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub struct Mounted {
    /// Its place in the listing, from zero.
    pub index: u32,
    /// Its id, as in `/proc/PID/mountinfo`.
    pub id: u32,
    /// The id of the mount that it is mounted on.
    pub parent: u32,
    /// Its file system's number, or zero for a pseudo file system.
    pub device: u32,
    /// Unused. A record that fills a slot is sent without a copy on the probes' scarce stack.
    pub padding: [u64; 4],
}

/// A namespace's mounts have changed.
#[repr(C)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub struct MountsListed {
    /// The namespace's inode number.
    pub namespace: u32,
    /// The id of the mount where the caller's paths begin.
    pub top: u32,
    /// Not zero if a listing of all the mounts has come before.
    pub is_complete: u32,
}

impl Record for Superblock {
    const KIND: u8 = 15;
}

impl Record for Mounted {
    const KIND: u8 = 16;
}

impl Record for MountsListed {
    const KIND: u8 = 17;
}
