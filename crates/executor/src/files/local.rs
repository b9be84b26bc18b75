//! A folder of this host, reached through syscalls.

use std::{
    fs::{self, File, Permissions},
    io::{self, IoSlice},
    mem::MaybeUninit,
    os::{
        fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd},
        unix::fs::{FileExt, PermissionsExt},
    },
    path::{Path, PathBuf},
    sync::atomic::{AtomicU64, Ordering::Relaxed},
};

use rustix::{
    fs as sys,
    fs::{
        Access, Advice, AtFlags, FallocateFlags, FileType, Mode, OFlags, RawDir, Timespec,
        Timestamps,
    },
    io::{Errno, ReadWriteFlags, pread, pwritev2},
    mm::{MapFlags, ProtFlags, mmap, munmap},
};

use super::{
    action::{Action, Call, Descriptor, Stability},
    site::{Found, Needed, NodeType, Site},
};
use crate::{
    Control, Error,
    clock::{Clock, Outcome},
    data::{Buffer, Data},
    error::{Attempt, refuse},
    room,
};

/// Where every symbolic link points. No name is like it.
pub(super) const NOWHERE: &str = "nowhere";
const NO_FOLLOW: AtFlags = AtFlags::SYMLINK_NOFOLLOW;

/// A folder of this host.
#[derive(Debug)]
pub struct Folder {
    /// The target, and once it is made, the replay's own folder in that.
    path: PathBuf,
    /// The target, or the folder that it is to be made in.
    existing: PathBuf,
    own: Option<File>,
    buffered: AtomicU64,
}

impl Folder {
    /// Makes nothing yet. `path` may be yet to be made.
    pub fn open(path: &Path) -> Result<Self, Error> {
        let existing = if path.exists() { fs::canonicalize(path) } else { room::folder_of(path) };
        let existing = existing.to(format_args!("make {}", path.display()))?;
        if room::holds_devices(&existing) {
            refuse!(
                "file operations need a folder or an nfs:// URL, and {} is neither",
                path.display()
            );
        }
        Ok(Self { path: path.to_owned(), existing, own: None, buffered: AtomicU64::new(0) })
    }
}

impl Site for Folder {
    fn free(&mut self) -> Result<(u64, Option<u64>), Error> {
        let all = sys::statvfs(&self.existing).to(format_args!("examine {}", self.describe()))?;
        Ok((all.f_bavail.saturating_mul(all.f_frsize), (all.f_files > 0).then_some(all.f_favail)))
    }

    fn build(&mut self, needed: &Needed, data: &Data, control: &Control) -> Result<(), Error> {
        let action = format!("make files in {}", self.describe());
        fs::create_dir_all(&self.path).to(&action)?;
        let mut builder = tempfile::Builder::new();
        let own = builder
            .prefix("iomold-")
            .permissions(Permissions::from_mode(0o700))
            .tempdir_in(&self.path);
        self.path = own.to(&action)?.keep();
        let flags = OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        let own =
            &*self.own.insert(sys::open(&self.path, flags, Mode::empty()).to(&action)?.into());

        let paths = || needed.found.iter().skip(1).map(|found| (found, path_of(found, needed)));
        for (found, path) in paths() {
            control.check()?;
            match found.kind {
                NodeType::Folder => sys::mkdirat(own, path, Mode::RWXU).to(&action)?,
                NodeType::Symlink => sys::symlinkat(NOWHERE, own, path).to(&action)?,
                NodeType::File | NodeType::Pipe => {
                    let file = File::from(
                        open(own, &path, OFlags::RDWR | OFlags::CREATE | OFlags::EXCL)
                            .to(&action)?,
                    );
                    data.lay_out(found.size, |offset, piece| {
                        control.check()?;
                        control.advance(piece.len() as u64);
                        file.write_all_at(piece, offset).to(&action)
                    })?;
                }
            }
        }
        // So that the replay starts with its data on disk, and not in the page cache.
        sys::syncfs(own).to(&action)?;
        for (_, path) in paths().filter(|(found, _)| found.size > 0) {
            let _ = open(own, &path, OFlags::RDONLY)
                .and_then(|file| sys::fadvise(file, 0, None, Advice::DontNeed));
        }
        Ok(())
    }

    fn describe(&self) -> String {
        self.path.display().to_string()
    }

    fn worker(&self, data: &Data) -> impl FnMut(Box<Action>, Clock) -> Outcome {
        move |mut action, clock| {
            let mut buffer = match action.call {
                Call::Read { size, .. } => data.for_read(size),
                Call::Write { offset, size, .. } => data.for_write(offset, size, &action.hashes),
                _ => Buffer::default(),
            };
            let outcome = clock.time(|| {
                let own = self.own.as_ref().ok_or(io::ErrorKind::NotFound)?;
                Performer { own, buffered: &self.buffered }.perform(&mut action, &mut buffer)
            });
            data.give_back(buffer);
            outcome
        }
    }

    fn adjusted(&self) -> u64 {
        self.buffered.load(Relaxed)
    }

    fn clear(&mut self) -> Result<(), Error> {
        let removed = self.own.take().map(|_| fs::remove_dir_all(&self.path));
        removed.unwrap_or(Ok(())).to(format_args!("remove {}", self.describe()))
    }
}

fn path_of(found: &Found, needed: &Needed) -> String {
    let lineage = std::iter::successors(Some(found), |one| {
        (one.folder > 0).then(|| &needed.found[one.folder as usize])
    });
    let mut names: Vec<&str> = lineage.map(|one| &*one.name).collect();
    names.reverse();
    names.join("/")
}

fn open(own: &File, path: &str, flags: OFlags) -> rustix::io::Result<OwnedFd> {
    sys::openat(own, path, flags | OFlags::NOFOLLOW | OFlags::CLOEXEC, Mode::RUSR | Mode::WUSR)
}

struct Performer<'a> {
    own: &'a File,
    buffered: &'a AtomicU64,
}

impl Performer<'_> {
    fn perform(&self, action: &mut Action, buffer: &mut [u8]) -> io::Result<u64> {
        let (own, path) = (self.own, action.subject.path.as_str());
        let other = action.other.as_ref().map_or(NOWHERE, |other| &other.path);
        match (action.call, action.descriptor.take()) {
            (Call::Close, descriptor) => drop(descriptor),
            (Call::Create, descriptor) => {
                self.open(path, descriptor.as_deref(), OFlags::CREATE | OFlags::EXCL)?;
            }
            (Call::Open { truncates }, descriptor) => self.open(
                path,
                descriptor.as_deref(),
                if truncates { OFlags::TRUNC } else { OFlags::empty() },
            )?,
            (call, Some(descriptor)) => return self.on_descriptor(call, path, &descriptor, buffer),
            (Call::Access, None) => sys::accessat(own, path, Access::EXISTS, NO_FOLLOW)?,
            (Call::Touch, None) => sys::utimensat(own, path, &now(), NO_FOLLOW)?,
            (Call::MakeFolder, None) => sys::mkdirat(own, path, Mode::RWXU)?,
            (Call::MakeSymlink, None) => sys::symlinkat(NOWHERE, own, path)?,
            (Call::MakePipe, None) => sys::mknodat(own, path, FileType::Fifo, Mode::RUSR, 0)?,
            (Call::ReadLink, None) => _ = sys::readlinkat(own, path, Vec::new())?,
            (Call::Remove, None) => sys::unlinkat(own, path, AtFlags::empty())?,
            (Call::RemoveFolder, None) => sys::unlinkat(own, path, AtFlags::REMOVEDIR)?,
            (Call::Rename, None) => sys::renameat(own, path, own, other)?,
            (Call::Link, None) => sys::linkat(own, path, own, other, AtFlags::empty())?,
            (Call::SyncAll, None) => sys::syncfs(own)?,
            (Call::Space | Call::Limits | Call::NameLimits, None) => _ = sys::fstatfs(own)?,
            (_, None) => _ = sys::statat(own, path, NO_FOLLOW)?,
        }
        Ok(0)
    }

    fn open(&self, path: &str, descriptor: Option<&Descriptor>, more: OFlags) -> io::Result<()> {
        let is_folder = descriptor.is_some_and(|descriptor| descriptor.is_folder);
        let file =
            open(self.own, path, more | if is_folder { OFlags::DIRECTORY } else { OFlags::RDWR })?;
        if let Some(descriptor) = descriptor {
            // Apart from the opening, which would otherwise fail only after it had made the file.
            if descriptor.is_direct && sys::fcntl_setfl(&file, OFlags::DIRECT).is_err() {
                self.buffered.fetch_add(1, Relaxed);
            }
            let _ = descriptor.file.set(file);
        }
        Ok(())
    }

    fn on_descriptor(
        &self,
        call: Call,
        path: &str,
        descriptor: &Descriptor,
        buffer: &mut [u8],
    ) -> io::Result<u64> {
        if descriptor.file.get().is_none() {
            self.open(path, Some(descriptor), OFlags::empty())?;
        }
        let file = descriptor.file.get().ok_or(Errno::BADF)?.as_fd();
        match on_file(call, file, buffer) {
            // This disk has larger sectors, or the model has not kept the alignment.
            Err(error) if descriptor.is_direct && error.kind() == io::ErrorKind::InvalidInput => {
                self.buffered.fetch_add(1, Relaxed);
                let again = File::options()
                    .read(true)
                    .write(true)
                    .open(format!("/proc/self/fd/{}", file.as_raw_fd()))?;
                on_file(call, again.as_fd(), buffer)
            }
            result => result,
        }
    }
}

fn on_file(call: Call, file: BorrowedFd<'_>, buffer: &mut [u8]) -> io::Result<u64> {
    match call {
        Call::Read { offset, .. } => return Ok(pread(file, buffer, offset)? as u64),
        Call::Write { offset, stability, .. } => {
            let flags = match stability {
                Stability::Unstable => ReadWriteFlags::empty(),
                Stability::Data => ReadWriteFlags::DSYNC,
                Stability::File => ReadWriteFlags::SYNC,
            };
            return Ok(pwritev2(file, &[IoSlice::new(buffer)], offset, flags)? as u64);
        }
        Call::Sync { is_data_only: true } => sys::fdatasync(file)?,
        Call::Sync { is_data_only: false } => sys::fsync(file)?,
        Call::SyncRange { offset, size } => start_writeback(file, offset, size)?,
        Call::Truncate(size) => sys::ftruncate(file, size)?,
        Call::Allocate { offset, size } => {
            sys::fallocate(file, FallocateFlags::empty(), offset, size)?;
        }
        Call::Touch => sys::futimens(file, &now())?,
        Call::Map => map(file)?,
        Call::List { is_from_start, .. } => {
            if is_from_start {
                sys::seek(file, sys::SeekFrom::Start(0))?;
            }
            // The first entry costs one whole `getdents`.
            RawDir::new(file, &mut vec![MaybeUninit::uninit(); 32 << 10]).next().transpose()?;
        }
        _ => _ = sys::fstat(file)?,
    }
    Ok(0)
}

fn now() -> Timestamps {
    let now = Timespec { tv_sec: 0, tv_nsec: sys::UTIME_NOW };
    Timestamps { last_access: now, last_modification: now }
}

fn start_writeback(file: BorrowedFd<'_>, offset: u64, size: u64) -> io::Result<()> {
    let (offset, size) = (offset.cast_signed(), size.cast_signed());
    // SAFETY: the call takes only numbers, and the descriptor is open.
    let status = unsafe {
        libc::sync_file_range(file.as_raw_fd(), offset, size, libc::SYNC_FILE_RANGE_WRITE)
    };
    if status == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
}

/// Its faults are events of their own.
fn map(file: BorrowedFd<'_>) -> rustix::io::Result<()> {
    // SAFETY: the kernel picks an unused address, and the mapping is removed without being touched.
    unsafe { munmap(mmap(std::ptr::null_mut(), 1, ProtFlags::READ, MapFlags::SHARED, file, 0)?, 1) }
}
