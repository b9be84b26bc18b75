//! Opening a device or a file, if that is safe.

use std::{
    fs::{self, File, Metadata, OpenOptions},
    io::{ErrorKind, Seek, SeekFrom},
    os::unix::fs::{FileExt, FileTypeExt, MetadataExt, OpenOptionsExt},
    path::{Path, PathBuf},
};

use iomold_units::bytes;
use rustix::fs::{Access, AtFlags, OFlags, StatxFlags};

use crate::{
    Control, Error, Stage,
    data::Data,
    error::{Attempt, refuse},
    guard::{Guard, Identity},
    room,
};

/// A larger file is made only if its size is given.
const MAX_DEFAULT_SIZE: u64 = 16 << 30;

/// What a target is wanted for, and what the user allows.
#[derive(Clone, Copy, Debug)]
#[expect(clippy::struct_excessive_bools, reason = "they are independent flags")]
pub struct Use {
    /// Whether any request would change it.
    pub writes: bool,
    /// The size of a new file, unless `size` is given.
    pub wanted_bytes: u64,
    /// How much of it to use.
    pub size: Option<u64>,
    /// The user allows writing to what exists.
    pub overwrites: bool,
    /// Nothing is written or made, and a device that is in use will do.
    pub is_read_only: bool,
    /// Every check is made, but it is not opened for writing.
    pub is_dry_run: bool,
    /// Requests go through the page cache.
    pub is_buffered: bool,
}

/// A device or a file that takes block requests.
#[derive(Debug)]
pub struct Target {
    /// As it was given.
    pub path: PathBuf,
    /// For a file that is yet to be made, its folder.
    pub file: File,
    /// The bytes that may be used.
    pub size: u64,
    /// Offsets and sizes must be multiples of this.
    pub sector: u64,
    /// It is a block device, and not a file.
    pub is_device: bool,
    /// Absent for a file that is yet to be made.
    identity: Option<Identity>,
    is_buffered: bool,
    _guard: Guard,
}

impl Target {
    /// Writes nothing. A device stays claimed, so that nobody can mount it, until this is dropped.
    pub fn open(path: &Path, options: &Use) -> Result<Self, Error> {
        let shown = path.display();
        let found = match fs::metadata(path) {
            Err(error) if error.kind() == ErrorKind::NotFound && !options.is_read_only => {
                return Self::planned(path, options);
            }
            found => found.to(format_args!("open {shown}"))?,
        };
        let is_device = found.file_type().is_block_device();
        if !is_device && !found.is_file() {
            refuse!("{shown} is neither a block device nor a file");
        }
        let writes = !options.is_read_only && options.writes;
        let guard = if writes { Guard::take(path, &found)? } else { Guard::default() };
        let claims = if is_device && !options.is_read_only { libc::O_EXCL } else { 0 };
        let opened = OpenOptions::new()
            .read(true)
            .write(writes && options.overwrites && !options.is_dry_run)
            .custom_flags(claims)
            .open(path);
        let mut file = match opened {
            Err(error) if error.kind() == ErrorKind::ResourceBusy => refuse!(
                "{shown} is in use: it or a part of it is mounted, in a volume, or held by a \
                 program; only --read-only can run on it"
            ),
            opened => opened.to(format_args!("open {shown}"))?,
        };
        let identity = Identity::of(&file.metadata().to(format_args!("examine {shown}"))?);
        if identity != Identity::of(&found) {
            refuse!("{shown} was replaced while it was being examined");
        }
        if writes && !options.overwrites {
            refuse!(
                "the replay would destroy the data on {shown}; allow that with --overwrite, or \
                 leave out the writes with --read-only"
            );
        }
        if writes {
            rustix::fs::access(path, Access::WRITE_OK).to(format_args!("write to {shown}"))?;
        }
        let whole = file.seek(SeekFrom::End(0)).to(format_args!("measure {shown}"))?;
        let size = options.size.unwrap_or(whole);
        if size > whole {
            refuse!("--size is more than the {} of {shown}", bytes(whole));
        }
        let (path, identity) = (path.to_owned(), Some(identity));
        let mut target = Self {
            path,
            file,
            size,
            sector: 512,
            is_device,
            identity,
            is_buffered: options.is_buffered,
            _guard: guard,
        };
        target.bypass_cache()?;
        target.sector = target.sector(&found);
        Ok(target)
    }

    fn planned(path: &Path, options: &Use) -> Result<Self, Error> {
        let shown = path.display();
        let folder = room::folder_of(path).to(format_args!("make {shown}"))?;
        if room::holds_devices(&folder) {
            refuse!("there is no device {shown}");
        }
        let wanted = options.wanted_bytes;
        if options.size.is_none() && wanted > MAX_DEFAULT_SIZE {
            refuse!(
                "the workload spans {}; say with --size how large {shown} is to be",
                bytes(wanted)
            );
        }
        let (size, file) = (options.size.unwrap_or(wanted), File::open(&folder));
        let file = file.to(format_args!("make {shown}"))?;
        rustix::fs::access(&folder, Access::WRITE_OK).to(format_args!("make {shown}"))?;
        let space = rustix::fs::fstatvfs(&file).to(format_args!("make {shown}"))?;
        let free = space.f_bavail.saturating_mul(space.f_frsize);
        if !room::fits(size, free) {
            refuse!(
                "{shown} would take {}, and {} are free; try a smaller --size",
                bytes(size),
                bytes(free)
            );
        }
        Ok(Self {
            path: path.to_owned(),
            file,
            size,
            sector: sector_under(&folder),
            is_device: false,
            identity: None,
            is_buffered: options.is_buffered,
            _guard: Guard::default(),
        })
    }

    /// Whether they are one device or file, by whatever names.
    pub fn is_same_as(&self, other: &Self) -> bool {
        self.path == other.path || self.identity.is_some() && self.identity == other.identity
    }

    /// Makes a new file, in full, since reading a hole would not reach the disk.
    pub fn prepare(&mut self, data: &Data, control: &Control) -> Result<(), Error> {
        if self.identity.is_some() {
            return Ok(());
        }
        control.begin(Stage::Preparing(self.size));
        let action = format!("make {}", self.path.display());
        self.file = File::create_new(&self.path).to(&action)?;
        let made = self.bypass_cache().and_then(|()| {
            data.lay_out(self.size - self.size % self.sector, |offset, piece| {
                control.check()?;
                control.advance(piece.len() as u64);
                self.file.write_all_at(piece, offset).to(&action)
            })?;
            self.file.sync_all().to(&action)
        });
        made.inspect_err(|_| drop(fs::remove_file(&self.path)))
    }

    fn bypass_cache(&self) -> Result<(), Error> {
        if !self.is_buffered && rustix::fs::fcntl_setfl(&self.file, OFlags::DIRECT).is_err() {
            refuse!("{} does not take direct I/O; try --buffered", self.path.display());
        }
        // It saves time on every read, but only the owner may.
        let _ = rustix::fs::fcntl_getfl(&self.file)
            .and_then(|flags| rustix::fs::fcntl_setfl(&self.file, flags | OFlags::NOATIME));
        Ok(())
    }

    fn sector(&self, found: &Metadata) -> u64 {
        let of_file = || {
            let all = rustix::fs::statx(&self.file, "", AtFlags::EMPTY_PATH, StatxFlags::DIOALIGN);
            all.ok().map(|all| all.stx_dio_offset_align).filter(|alignment| *alignment > 0)
        };
        let known =
            if found.is_file() { of_file() } else { rustix::fs::ioctl_blksszget(&self.file).ok() };
        known.map_or_else(|| sector_under(&self.path), u64::from)
    }
}

/// Of the disk that holds `path`, or else the largest that is common.
fn sector_under(path: &Path) -> u64 {
    let device = fs::metadata(path).map_or(0, |found| found.dev());
    let folder = format!("/sys/dev/block/{}:{}", libc::major(device), libc::minor(device));
    let of =
        |disk: &str| fs::read_to_string(format!("{folder}/{disk}/queue/logical_block_size")).ok();
    of(".").or_else(|| of("..")).and_then(|size| size.trim().parse().ok()).unwrap_or(4096)
}
