//! The system calls that touch files, by their numbers on this architecture.

use iomold_ebpf::syscall::{CALLS, Call, data, shape};
use iomold_events::{Cause, FileOp};

#[allow(clippy::wildcard_imports, reason = "it names most of the calls")]
use libc::*;

/// What a call means, and where it has what. An argument is named by its place from 1.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Meaning {
    pub(crate) op: FileOp,
    pub(crate) layout: Call,
    pub(crate) size: u8,
    pub(crate) flags: Flags,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Flags {
    None,
    /// The sixth argument has `RWF_` flags.
    Transfer,
    DataOnly,
    /// This argument has those of `open`.
    Open(u8),
    /// It is `creat`.
    #[cfg_attr(not(target_arch = "x86_64"), expect(dead_code, reason = "it has no `creat`"))]
    Truncating,
    /// The third argument says whether it is `rmdir`.
    Removal,
    /// The fourth says whether there is a file at all.
    Mapping,
}

/// Newer than the `libc` crate's tables, and the same everywhere.
const FCHMODAT2: c_long = 452;
const IO_PGETEVENTS: c_long = if cfg!(target_arch = "x86_64") { 333 } else { 292 };
const SYNC_FILE_RANGE: c_long = if cfg!(target_arch = "x86_64") { 277 } else { 84 };
const SENDFILE: c_long = if cfg!(target_arch = "x86_64") { 40 } else { 71 };
const FADVISE: c_long = if cfg!(target_arch = "x86_64") { 221 } else { 223 };

const fn call(op: FileOp, shape: u8, descriptors: [u8; 2], pointers: [u8; 2]) -> Meaning {
    let layout = Call { shape, data: data::NONE, descriptors, pointers, offset: 0, padding: 0 };
    Meaning { op, layout, size: 0, flags: Flags::None }
}

const fn on_descriptor(op: FileOp) -> Meaning {
    call(op, shape::DESCRIPTORS, [1, 0], [0, 0])
}

const fn on_path(op: FileOp) -> Meaning {
    call(op, shape::PATHS, [0, 0], [1, 0])
}

const fn on_path_at(op: FileOp) -> Meaning {
    call(op, shape::PATHS, [1, 0], [2, 0])
}

const fn transfer(op: FileOp, data: u8, offset: u8) -> Meaning {
    let mut meaning = on_descriptor(op).over(offset, 3);
    meaning.layout.data = data;
    meaning
}

impl Meaning {
    const fn over(mut self, offset: u8, size: u8) -> Self {
        (self.layout.offset, self.size) = (offset, size);
        self
    }

    const fn with(self, flags: Flags) -> Self {
        Self { flags, ..self }
    }
}

#[expect(non_upper_case_globals, reason = "it reads as a table")]
pub(crate) fn meaning(number: c_long) -> Option<Meaning> {
    #[allow(clippy::enum_glob_use, reason = "it names most of them")]
    use FileOp::*;
    Some(match number {
        SYS_read => transfer(Read, data::BUFFER, 0),
        SYS_pread64 => transfer(Read, data::BUFFER, 4),
        SYS_readv => transfer(Read, data::VECTORS, 0),
        SYS_preadv => transfer(Read, data::VECTORS, 4),
        SYS_preadv2 => transfer(Read, data::VECTORS, 4).with(Flags::Transfer),
        SYS_write => transfer(Write, data::BUFFER, 0),
        SYS_pwrite64 => transfer(Write, data::BUFFER, 4),
        SYS_writev => transfer(Write, data::VECTORS, 0),
        SYS_pwritev => transfer(Write, data::VECTORS, 4),
        SYS_pwritev2 => transfer(Write, data::VECTORS, 4).with(Flags::Transfer),
        // These read their first subject and write their second.
        SENDFILE => call(Read, shape::DESCRIPTORS, [2, 1], [3, 0]).over(0, 4),
        SYS_splice | SYS_copy_file_range => {
            call(Read, shape::DESCRIPTORS, [1, 3], [2, 4]).over(0, 5)
        }

        SYS_close => on_descriptor(Close),
        SYS_fsync => on_descriptor(Fsync),
        SYS_fdatasync => on_descriptor(Fsync).with(Flags::DataOnly),
        SYNC_FILE_RANGE => on_descriptor(SyncRange).over(2, 3),
        SYS_syncfs => on_descriptor(Sync),
        SYS_ftruncate => on_descriptor(Truncate).over(2, 0),
        SYS_fallocate => on_descriptor(Fallocate).over(3, 4),
        SYS_fstat => on_descriptor(Stat),
        SYS_getdents64 => on_descriptor(Readdir),
        SYS_fchmod | SYS_fchown | SYS_fsetxattr | SYS_fremovexattr => on_descriptor(SetAttr),
        SYS_mmap => call(Mmap, shape::DESCRIPTORS, [5, 0], [0, 0]).over(6, 2).with(Flags::Mapping),

        SYS_openat => call(Open, shape::OPENS, [1, 0], [2, 0]).with(Flags::Open(3)),
        SYS_openat2 => {
            let mut meaning = call(Open, shape::OPENS, [1, 0], [2, 0]).with(Flags::Open(0));
            meaning.layout.data = data::OPEN_HOW;
            meaning
        }
        SYS_truncate => on_path(Truncate).over(2, 0),
        SYS_newfstatat | SYS_statx => on_path_at(Stat),
        SYS_faccessat | SYS_faccessat2 => on_path_at(Access),
        SYS_mkdirat => on_path_at(Mkdir),
        SYS_unlinkat => on_path_at(Unlink).with(Flags::Removal),
        SYS_readlinkat => on_path_at(Readlink),
        SYS_renameat2 => call(Rename, shape::PATHS, [1, 3], [2, 4]),
        SYS_linkat => call(Link, shape::PATHS, [1, 3], [2, 4]),
        SYS_symlinkat => call(Symlink, shape::PATHS, [2, 0], [3, 0]),
        SYS_fchmodat | FCHMODAT2 | SYS_fchownat | SYS_utimensat => on_path_at(SetAttr),
        SYS_setxattr | SYS_lsetxattr | SYS_removexattr | SYS_lremovexattr => on_path(SetAttr),

        SYS_io_submit => call(Read, shape::SUBMITS, [0, 0], [0, 0]),
        SYS_io_getevents | IO_PGETEVENTS => call(Read, shape::REAPS, [0, 0], [0, 0]),
        _ => return older(number),
    })
}

/// Those that later architectures have only in their `at` forms.
#[cfg(target_arch = "x86_64")]
#[expect(non_upper_case_globals, reason = "it reads as a table")]
fn older(number: c_long) -> Option<Meaning> {
    #[allow(clippy::enum_glob_use, reason = "it names most of them")]
    use FileOp::*;
    Some(match number {
        SYS_open => call(Open, shape::OPENS, [0, 0], [1, 0]).with(Flags::Open(2)),
        SYS_creat => call(Open, shape::OPENS, [0, 0], [1, 0]).with(Flags::Truncating),
        SYS_stat | SYS_lstat => on_path(Stat),
        SYS_access => on_path(Access),
        SYS_getdents => on_descriptor(Readdir),
        SYS_mkdir => on_path(Mkdir),
        SYS_rmdir => on_path(Rmdir),
        SYS_unlink => on_path(Unlink),
        SYS_readlink => on_path(Readlink),
        SYS_rename => call(Rename, shape::PATHS, [0, 0], [1, 2]),
        SYS_renameat => call(Rename, shape::PATHS, [1, 3], [2, 4]),
        SYS_link => call(Link, shape::PATHS, [0, 0], [1, 2]),
        SYS_symlink => call(Symlink, shape::PATHS, [0, 0], [2, 0]),
        SYS_chmod | SYS_chown | SYS_lchown | SYS_utime | SYS_utimes => on_path(SetAttr),
        SYS_futimesat => on_path_at(SetAttr),
        _ => return None,
    })
}

#[cfg(not(target_arch = "x86_64"))]
fn older(number: c_long) -> Option<Meaning> {
    const RENAMEAT: c_long = 38;
    (number == RENAMEAT).then(|| call(FileOp::Rename, shape::PATHS, [1, 3], [2, 4]))
}

/// What the probes are told.
pub(crate) fn table() -> [Call; CALLS] {
    std::array::from_fn(|number| {
        meaning(c_long::from(number as u16))
            .map_or_else(bytemuck::Zeroable::zeroed, |found| found.layout)
    })
}

/// Why a thread that is in this call would make a block request.
#[expect(non_upper_case_globals, reason = "those are the calls' names")]
pub(crate) fn cause(number: c_long) -> Option<Cause> {
    match number {
        SYS_io_submit | SYS_io_getevents | SYS_io_uring_enter => Some(Cause::Submit),
        SYS_readahead | FADVISE => Some(Cause::Readahead),
        SYS_sync | SYS_msync => Some(Cause::Call(FileOp::Sync)),
        // A copy may read or write.
        _ => meaning(number)
            .filter(|found| found.op != FileOp::Read || found.layout.data != data::NONE)
            .map(|found| Cause::Call(found.op)),
    }
}
