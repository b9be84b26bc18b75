//! The syscall probes' records and settings.
//!
//! A call makes an [`Entered`], then a [`File`] or some [`Text`] for each of up to two subjects,
//! then an [`Exited`]. Asynchronous work makes a [`Submitted`], a [`File`] and a [`Finished`].

use bytemuck::{Pod, Zeroable};

use crate::ring::Record;

/// Calls with higher numbers are ignored.
pub const CALLS: usize = 512;
/// Set in a device's number when drops are counted against its file system and not against it.
pub const FILE_LAYER: u32 = 1 << 31;
/// The bytes of a name that one [`Text`] holds.
pub const TEXT_BYTES: usize = 40;

/// Where a call has what the probes must fetch. An argument is named by its place from 1, and 0
/// is none. The agent fills in a table of these, which is all that depends on the architecture.
#[repr(C)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub struct Call {
    /// One of [`shape`].
    pub shape: u8,
    /// One of [`data`].
    pub data: u8,
    /// For each subject: its descriptor, or that of the folder that its path starts from.
    pub descriptors: [u8; 2],
    /// For each subject: its path if the call takes paths, and otherwise a pointer to its offset.
    pub pointers: [u8; 2],
    /// The offset of the data.
    pub offset: u8,
    /// Unused.
    pub padding: u8,
}

/// The agent's root folder, where paths begin. Under `chroot` it is not its namespace's.
#[repr(C)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub struct Root {
    /// The id of the mount that it is in.
    pub mount: u64,
    /// Its inode number, or zero if it is that mount's own root.
    pub inode: u64,
}

/// How a call names its subjects.
pub mod shape {
    /// It touches no file.
    pub const IGNORED: u8 = 0;
    /// By descriptor.
    pub const DESCRIPTORS: u8 = 1;
    /// By path.
    pub const PATHS: u8 = 2;
    /// By path, and it returns a descriptor.
    pub const OPENS: u8 = 3;
    /// It is `io_submit`.
    pub const SUBMITS: u8 = 4;
    /// It is `io_getevents`.
    pub const REAPS: u8 = 5;
}

/// What a call's second argument points to.
pub mod data {
    /// Nothing that is of interest.
    pub const NONE: u8 = 0;
    /// The data.
    pub const BUFFER: u8 = 1;
    /// As many `iovec`s as the third says.
    pub const VECTORS: u8 = 2;
    /// A `struct open_how`, from the third argument.
    pub const OPEN_HOW: u8 = 3;
}

/// The thread behind the [`Entered`] and [`Submitted`] records that follow in the same ring.
#[repr(C)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub struct Caller {
    /// The process's name, padded with zeros.
    pub name: [u64; 2],
    /// Its version 2 cgroup.
    pub cgroup: u64,
    /// The process.
    pub pid: u32,
    /// The thread.
    pub tid: u32,
}

/// A thread began a call.
#[repr(C)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub struct Entered {
    /// The call's number.
    pub call: u64,
    /// All but the first, which is a descriptor or a path in every call that is reported.
    pub arguments: [u64; 5],
}

/// A subject, as it was at that moment.
#[repr(C)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub struct File {
    /// The calling thread's id, or the key of asynchronous work.
    pub owner: u64,
    /// Its inode number.
    pub inode: u64,
    /// Its length.
    pub size: u64,
    /// Its offset; or, if it has just been opened, its folder's inode number.
    pub position: u64,
    /// Its file system's number, or on btrfs its subvolume's. A [`Superblock`] has announced it.
    ///
    /// [`Superblock`]: crate::mounts::Superblock
    pub device: u32,
    /// Tells it from earlier files of the same inode number.
    pub generation: u32,
    /// Those that it was opened with.
    pub flags: u32,
    /// 0 or 1 for that subject, or [`AFTERWARDS`].
    pub role: u16,
    /// Not zero if opening it created it.
    pub is_created: u8,
    /// Not zero if it is a folder.
    pub is_folder: u8,
}

/// The first subject once more, when the call is over.
pub const AFTERWARDS: u16 = 2;

/// Part of a subject's path. First comes what the caller wrote, if anything, and then the name of
/// each folder from where that starts up to the root.
#[repr(C)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub struct Text {
    /// The calling thread.
    pub tid: u32,
    /// 0 or 1 for that subject, or one of the paths of a [`Mounted`](crate::mounts::Mounted).
    pub role: u8,
    /// How many of `bytes` are in use.
    pub length: u8,
    /// Not zero if it begins a name, and does not continue one.
    pub begins_name: u16,
    /// The part.
    pub bytes: [u8; TEXT_BYTES],
}

/// A call is over.
#[repr(C)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub struct Exited {
    /// What it returns.
    pub result: i64,
    /// The bytes in its vectors, or the flags in its `open_how`.
    pub fetched: u64,
    /// The inode number of the folder where its first path starts.
    pub start: u64,
    /// The calling thread.
    pub tid: u32,
    /// The inode number of its mount namespace.
    pub namespace: u32,
    /// The file system of `start`.
    pub device: u32,
    /// Zero if some of its paths' records were dropped.
    pub is_whole: u32,
}

/// Work was handed to Linux AIO or `io_uring`.
#[repr(C)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub struct Submitted {
    /// Unlike any thread's id.
    pub key: u64,
    /// All ones for the file's own position.
    pub offset: u64,
    /// Its length.
    pub bytes: u64,
    /// Its `RWF_` flags.
    pub flags: u32,
    /// One of [`work`].
    pub work: u16,
    /// Its place in an `io_submit`, or [`IN_URING`].
    pub index: u16,
}

/// In place of an index.
pub const IN_URING: u16 = u16::MAX;

/// What can be submitted.
#[expect(missing_docs, reason = "each is named after its call")]
pub mod work {
    pub const READ: u16 = 0;
    pub const WRITE: u16 = 1;
    pub const FSYNC: u16 = 2;
    pub const FDATASYNC: u16 = 3;
    pub const SYNC_FILE_RANGE: u16 = 4;
    /// A major page fault, which has no [`Finished`](super::Finished).
    pub const FAULT: u16 = 5;
}

/// Submitted work is done.
#[repr(C)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub struct Finished {
    /// As it was submitted.
    pub key: u64,
    /// As a call would return it.
    pub result: i64,
}

impl Record for Caller {
    const KIND: u8 = 8;
}

impl Record for Entered {
    const KIND: u8 = 9;
}

impl Record for File {
    const KIND: u8 = 10;
}

impl Record for Text {
    const KIND: u8 = 11;
}

impl Record for Exited {
    const KIND: u8 = 12;
}

impl Record for Submitted {
    const KIND: u8 = 13;
}

impl Record for Finished {
    const KIND: u8 = 14;
}
