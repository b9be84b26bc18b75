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

/// A loop device that lies on it, or a process that has it open for writing, such as a virtual machine.
pub(super) fn user_of(target: Identity) -> Option<String> {
    let mut disks = fs::read_dir("/sys/block").into_iter().flatten().flatten();
    let looped = disks.find(|disk| {
        let backing = fs::read_to_string(disk.path().join("loop/backing_file"));
        backing.is_ok_and(|backing| target.is_at(backing.trim_end_matches('\n')))
    });
    looped.map(|disk| format!("/dev/{}", disk.file_name().display())).or_else(|| {
        let mut others = procfs::process::all_processes().ok()?.flatten();
        let writer = others.find(|process| writes_to(process, target))?;
        let name = writer.stat().map(|stat| printable(&stat.comm)).unwrap_or_default();
        Some(format!("process {} ({name})", writer.pid))
    })
}

fn writes_to(process: &Process, target: Identity) -> bool {
    process.pid.cast_unsigned() != std::process::id()
        && process.fd().into_iter().flatten().flatten().any(|open| {
            open.mode().contains(FDPermissions::WRITE)
                && matches!(open.target, FDTarget::Path(_))
                && target.is_at(format!("/proc/{}/fd/{}", process.pid, open.fd))
        })
}
