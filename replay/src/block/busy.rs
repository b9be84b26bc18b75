//! Finds the users of a device or file that an exclusive open does not notice.

use std::{
    fs::{self, Metadata},
    os::unix::fs::{FileTypeExt, MetadataExt},
    path::Path,
};

use iomold_analysis::units::printable;
use procfs::process::{FDPermissions, FDTarget, Process};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Identity {
    Device(u64),
    File { device: u64, inode: u64 },
}

impl Identity {
    pub(super) fn of(found: &Metadata) -> Self {
        if found.file_type().is_block_device() {
            Self::Device(found.rdev())
        } else {
            Self::File { device: found.dev(), inode: found.ino() }
        }
    }

    fn is_at(self, path: impl AsRef<Path>) -> bool {
        // The cached attributes will do, and a dead NFS server is not waited for.
        let (flags, mask) = (rustix::fs::AtFlags::STATX_DONT_SYNC, rustix::fs::StatxFlags::INO);
        rustix::fs::statx(rustix::fs::CWD, path.as_ref(), flags, mask).is_ok_and(|all| match self {
            Self::Device(number) => {
                u32::from(all.stx_mode) & libc::S_IFMT == libc::S_IFBLK
                    && libc::makedev(all.stx_rdev_major, all.stx_rdev_minor) == number
            }
            Self::File { device, inode } => {
                (libc::makedev(all.stx_dev_major, all.stx_dev_minor), all.stx_ino)
                    == (device, inode)
            }
        })
    }
}

/// A loop device that lies on any of it, or a process that has any of it open for writing, such as a
/// virtual machine. Only root sees other users' processes.
pub(super) fn user_of(target: Identity) -> Option<String> {
    let (mut overlapping, mut own_disk) = (vec![target], None);
    if let Identity::Device(number) = target
        && let Ok(folder) = fs::canonicalize(format!(
            "/sys/dev/block/{}:{}",
            libc::major(number),
            libc::minor(number)
        ))
    {
        let disk = if folder.join("partition").exists() { folder.parent()? } else { &folder };
        let partitions =
            fs::read_dir(&folder).into_iter().flatten().flatten().map(|entry| entry.path());
        let partitions = partitions.filter(|entry| entry.join("partition").exists());
        overlapping.extend(partitions.chain([disk.to_owned()]).filter_map(|one| device_in(&one)));
        own_disk = Some(disk.to_owned());
    }
    let own_backing =
        own_disk.as_deref().and_then(backing_of).and_then(|path| fs::metadata(path).ok());
    let own_backing = own_backing.as_ref().map(Identity::of);

    let disks = fs::read_dir("/sys/block").into_iter().flatten().flatten();
    let mut others =
        disks.filter(|disk| own_disk.as_ref().is_none_or(|own| !own.ends_with(disk.file_name())));
    let looped = others.find(|disk| {
        backing_of(&disk.path())
            .is_some_and(|path| overlapping.iter().chain(&own_backing).any(|one| one.is_at(&path)))
    });
    looped.map(|disk| format!("/dev/{}", disk.file_name().display())).or_else(|| {
        let mut others = procfs::process::all_processes().ok()?.flatten();
        let writer = others.find(|process| writes_to(process, &overlapping))?;
        let name = writer.stat().map(|stat| printable(&stat.comm)).unwrap_or_default();
        Some(format!("process {} ({name})", writer.pid))
    })
}

/// These two take a device's folder in sysfs.
fn device_in(folder: &Path) -> Option<Identity> {
    let number = fs::read_to_string(folder.join("dev")).ok()?;
    let (major, minor) = number.trim().split_once(':')?;
    Some(Identity::Device(libc::makedev(major.parse().ok()?, minor.parse().ok()?)))
}

fn backing_of(folder: &Path) -> Option<String> {
    Some(
        fs::read_to_string(folder.join("loop/backing_file"))
            .ok()?
            .trim_end_matches('\n')
            .to_owned(),
    )
}

fn writes_to(process: &Process, targets: &[Identity]) -> bool {
    process.pid.cast_unsigned() != std::process::id()
        && process.fd().into_iter().flatten().flatten().any(|open| {
            open.mode().contains(FDPermissions::WRITE)
                && matches!(open.target, FDTarget::Path(_))
                && targets
                    .iter()
                    .any(|one| one.is_at(format!("/proc/{}/fd/{}", process.pid, open.fd)))
        })
}
