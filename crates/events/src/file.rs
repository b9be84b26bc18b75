//! File-layer events.

use std::num::NonZero;

use crate::{FileOp, StreamId, Submitter, Wait};

bitflags::bitflags! {
    /// How a call is to be carried out, and how it was made. The bits are those stored in files.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
    pub struct FileFlags: u32 {
        /// `O_SYNC`, `RWF_SYNC`, or NFS's `FILE_SYNC`.
        const SYNC = 1;
        /// `O_DSYNC`, `RWF_DSYNC`, or NFS's `DATA_SYNC`; on an `fsync`, that it is `fdatasync`.
        const DSYNC = 1 << 1;
        /// `O_DIRECT`.
        const DIRECT = 1 << 2;
        /// `O_APPEND` or `RWF_APPEND`.
        const APPEND = 1 << 3;
        /// `RWF_NOWAIT`.
        const NOWAIT = 1 << 4;
        /// `RWF_HIPRI`.
        const HIPRI = 1 << 5;
        /// It made the file: for syscalls, only `open` says so.
        const CREATED = 1 << 6;
        /// `O_TRUNC`.
        const TRUNCATE = 1 << 7;
        /// One side of `sendfile`, `splice` or `copy_file_range`.
        const SPLICED = 1 << 8;
        /// It went through Linux AIO.
        const AIO = 1 << 9;
        /// It went through `io_uring`.
        const URING = 1 << 10;
        /// It took too long to be kept in order, so its time is later than its start.
        const LATE = 1 << 11;
        /// Its file is known to be a folder.
        const FOLDER = 1 << 12;
        /// It is the first or only operation of an RPC call.
        const CALL = 1 << 13;
        /// Its call was retransmitted.
        const RESENT = 1 << 14;
    }
}

impl FileFlags {
    /// Every flag with its name in JSON and CSV, in the order of their bits.
    pub const NAMED: &[(Self, &str)] = &[
        (Self::SYNC, "sync"),
        (Self::DSYNC, "dsync"),
        (Self::DIRECT, "direct"),
        (Self::APPEND, "append"),
        (Self::NOWAIT, "nowait"),
        (Self::HIPRI, "hipri"),
        (Self::CREATED, "created"),
        (Self::TRUNCATE, "truncate"),
        (Self::SPLICED, "spliced"),
        (Self::AIO, "aio"),
        (Self::URING, "uring"),
        (Self::LATE, "late"),
        (Self::FOLDER, "folder"),
        (Self::CALL, "call"),
        (Self::RESENT, "resent"),
    ];
}

/// Tells a file from all others on its host, past and present. For NFS, `inode` is a hash of the
/// file handle and the rest is zero.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct FileId {
    /// Its file system's number: the major times 2^20, plus the minor.
    pub device: u32,
    /// Its inode number.
    pub inode: u64,
    /// Zero on a file system that keeps none.
    pub generation: u32,
}

/// One operation on a file or a name. What the source does not know is `None`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct FileEvent {
    /// The file system, or the client and server.
    pub stream: StreamId,
    /// When it began.
    pub issued_ns: u64,
    /// What it asks.
    pub op: FileOp,
    /// How.
    pub flags: FileFlags,
    /// Unknown for a call that goes by name and opens nothing.
    pub file: Option<FileId>,
    /// The inode number of the folder that holds the name.
    pub parent: Option<u64>,
    /// The same for the other name, in NFS.
    pub other_parent: Option<u64>,
    /// Where in the file it really began. For `truncate`, the new length.
    pub offset: Option<u64>,
    /// The bytes that it asked for.
    pub size: Option<u64>,
    /// The bytes that it read or wrote.
    pub transferred: Option<u64>,
    /// The file's length before it; for `open`, `io_uring` and faults, after it.
    pub file_size: Option<u64>,
    /// How long it took.
    pub latency_ns: Option<u64>,
    /// The errno that it failed with.
    pub error: Option<NonZero<u16>>,
    /// Who asked for it.
    pub submitter: Submitter,
    /// The earlier operation that it waited for.
    pub wait: Option<Wait>,
    /// The first of its hashes in its batch, and their number.
    pub(crate) hashes: (u32, u32),
    /// The first byte of its paths in its batch, and the length of each.
    pub(crate) paths: (u32, u32, u32),
}

/// The parts of a [`FileEvent`] that have no fixed size. Each may be empty.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct FileDetails<'a> {
    /// For a syscall, the whole path. For NFS, the name in its parent.
    pub path: &'a [u8],
    /// The new name, for `rename` and `link`.
    pub other_path: &'a [u8],
    /// A hash for each whole 4 KiB of the file that was read or written.
    pub hashes: &'a [u64],
}

impl FileEvent {
    /// An event of which only the essentials are known.
    pub fn new(stream: StreamId, issued_ns: u64, op: FileOp) -> Self {
        Self {
            stream,
            issued_ns,
            op,
            flags: FileFlags::empty(),
            file: None,
            parent: None,
            other_parent: None,
            offset: None,
            size: None,
            transferred: None,
            file_size: None,
            latency_ns: None,
            error: None,
            submitter: Submitter::default(),
            wait: None,
            hashes: (0, 0),
            paths: (0, 0, 0),
        }
    }

    /// Whether earlier writes to its file must be on stable media before it completes.
    pub fn is_barrier(&self) -> bool {
        matches!(self.op, FileOp::Fsync | FileOp::Sync | FileOp::Commit)
    }
}
