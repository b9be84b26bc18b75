//! An operation as a folder or a server gets it.

use std::{
    os::fd::OwnedFd,
    sync::{Arc, OnceLock},
};

use iomold_events::{FileEvent, FileFlags, FileOp};

use crate::data::MAX_TRANSFER;

/// An operation, with all that it needs.
#[derive(Debug)]
pub struct Action {
    /// What to do.
    pub call: Call,
    /// To which file or name.
    pub subject: Address,
    /// The new name, for a rename or a link.
    pub other: Option<Address>,
    /// The open file that it goes through, in a folder.
    pub descriptor: Option<Arc<Descriptor>>,
    /// The content of a write.
    pub hashes: Box<[u64]>,
}

/// What syscalls and NFS operations come down to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[expect(missing_docs, reason = "each is named after its call")]
pub enum Call {
    Open { truncates: bool },
    Create,
    Close,
    Read { offset: u64, size: u32 },
    Write { offset: u64, size: u32, stability: Stability },
    Sync { is_data_only: bool },
    SyncRange { offset: u64, size: u64 },
    SyncAll,
    Truncate(u64),
    Allocate { offset: u64, size: u64 },
    Map,
    Stat,
    Lookup,
    Access,
    Touch,
    List { has_attributes: bool, is_from_start: bool },
    MakeFolder,
    MakeSymlink,
    MakePipe,
    ReadLink,
    Remove,
    RemoveFolder,
    Rename,
    Link,
    Space,
    Limits,
    NameLimits,
    Null,
}

/// How much of a write must be on disk when it returns. The numbers are NFS's.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[expect(missing_docs, reason = "RFC 1813 describes them")]
pub enum Stability {
    Unstable = 0,
    Data = 1,
    File = 2,
}

/// How a folder or a server finds a name.
#[derive(Clone, Debug)]
pub struct Address {
    /// From the replay's own folder. For a server, only the name.
    pub path: String,
    /// The folder that holds it.
    pub folder: Handle,
    /// Absent for a name that is meant not to be there.
    pub handle: Option<Handle>,
}

/// Leads to an NFS file handle.
#[derive(Clone, Debug)]
pub enum Handle {
    /// Among those that were there at the start.
    Found(u32),
    /// Set by the action that makes it.
    Made(Arc<OnceLock<Vec<u8>>>),
}

/// An open file, which is closed when the last action that uses it is done. If its `open` was not
/// recorded, the first such action opens it.
#[derive(Debug)]
pub struct Descriptor {
    /// Set by the first action that needs it.
    pub file: OnceLock<OwnedFd>,
    /// It bypasses the page cache.
    pub is_direct: bool,
    /// It is a folder's.
    pub is_folder: bool,
}

impl Action {
    /// One that needs nothing but its subject.
    pub fn new(call: Call, subject: Address) -> Self {
        Self { call, subject, other: None, descriptor: None, hashes: Box::default() }
    }
}

impl Call {
    /// `None` for what is only a protocol's bookkeeping.
    pub fn of(event: &FileEvent) -> Option<Self> {
        /// Beyond this, offsets are negative to the kernel.
        const MAX_OFFSET: u64 = 1 << 62;

        let (flags, is_folder) = (event.flags, event.flags.contains(FileFlags::FOLDER));
        let (offset, size) = (
            event.offset.unwrap_or(0).min(MAX_OFFSET),
            event.size.unwrap_or(0).min(MAX_OFFSET - 1),
        );
        let transfer = |size: Option<u64>| size.unwrap_or(0).min(MAX_TRANSFER.into()) as u32;
        let stability = match (flags.contains(FileFlags::SYNC), flags.contains(FileFlags::DSYNC)) {
            (true, _) => Stability::File,
            (false, true) => Stability::Data,
            (false, false) => Stability::Unstable,
        };
        Some(match event.op {
            FileOp::Open if flags.contains(FileFlags::CREATED) => Self::Create,
            FileOp::Open => {
                Self::Open { truncates: flags.contains(FileFlags::TRUNCATE) && !is_folder }
            }
            FileOp::Create if is_folder => Self::MakeFolder,
            FileOp::Create => Self::Create,
            FileOp::Close => Self::Close,
            FileOp::Read | FileOp::ReadPlus => {
                Self::Read { offset, size: transfer(event.size.or(event.transferred)) }
            }
            FileOp::Fault => Self::Read { offset, size: 4096 },
            FileOp::Write => {
                Self::Write { offset, size: transfer(event.transferred.or(event.size)), stability }
            }
            FileOp::Fsync | FileOp::Commit => {
                Self::Sync { is_data_only: stability == Stability::Data }
            }
            FileOp::SyncRange => Self::SyncRange { offset, size },
            FileOp::Sync => Self::SyncAll,
            FileOp::Truncate => Self::Truncate(offset),
            FileOp::SetAttr if event.offset.is_some() && !is_folder => Self::Truncate(offset),
            FileOp::SetAttr | FileOp::SetXattr | FileOp::RemoveXattr => Self::Touch,
            FileOp::Fallocate | FileOp::Allocate => Self::Allocate { offset, size: size.max(1) },
            FileOp::Mmap => Self::Map,
            FileOp::Stat | FileOp::GetAttr => Self::Stat,
            FileOp::Lookup | FileOp::LookupP => Self::Lookup,
            FileOp::Access => Self::Access,
            FileOp::Readdir | FileOp::ReaddirPlus => Self::List {
                has_attributes: event.op == FileOp::ReaddirPlus,
                is_from_start: offset == 0,
            },
            FileOp::Mkdir => Self::MakeFolder,
            FileOp::Symlink => Self::MakeSymlink,
            FileOp::Mknod => Self::MakePipe,
            FileOp::Readlink => Self::ReadLink,
            FileOp::Unlink | FileOp::Remove => Self::Remove,
            FileOp::Rmdir => Self::RemoveFolder,
            FileOp::Rename => Self::Rename,
            FileOp::Link => Self::Link,
            FileOp::FsStat | FileOp::StatFs => Self::Space,
            FileOp::FsInfo => Self::Limits,
            FileOp::PathConf => Self::NameLimits,
            FileOp::Null => Self::Null,
            _ => return None,
        })
    }

    /// Whether it reads or writes.
    pub fn moves_data(self) -> bool {
        matches!(self, Self::Read { .. } | Self::Write { .. })
    }

    /// Whether it makes a new file, folder, link or pipe.
    pub fn makes_name(self) -> bool {
        matches!(self, Self::Create | Self::MakeFolder | Self::MakeSymlink | Self::MakePipe)
    }

    /// Of those that change no name.
    pub fn needs_open_file(self) -> bool {
        let goes_by_name =
            matches!(self, Self::Stat | Self::Touch | Self::Lookup | Self::Access | Self::ReadLink);
        let needs_no_file = matches!(
            self,
            Self::SyncAll | Self::Space | Self::Limits | Self::NameLimits | Self::Null
        );
        !goes_by_name && !needs_no_file
    }

    /// Whether a server, or else a folder, has such a call.
    pub fn is_possible(self, is_remote: bool) -> bool {
        match self {
            Self::Close | Self::Map | Self::SyncAll => !is_remote,
            Self::Null => is_remote,
            _ => true,
        }
    }
}
