//! What tells a device or a file from all others, whatever it is called.

use std::{
    fs::Metadata,
    os::unix::fs::{FileTypeExt, MetadataExt},
    path::Path,
};

use rustix::fs::{AtFlags, CWD, FileType, StatxFlags};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Identity {
    Device(u64),
    File { device: u64, inode: u64 },
}

impl Identity {
    pub(crate) fn of(found: &Metadata) -> Self {
        if found.file_type().is_block_device() {
            Self::Device(found.rdev())
        } else {
            Self::File { device: found.dev(), inode: found.ino() }
        }
    }

    /// From cached attributes, so that a dead NFS server is not waited for.
    pub(crate) fn at(path: &str) -> Option<Self> {
        let wanted = StatxFlags::INO | StatxFlags::TYPE;
        let found = rustix::fs::statx(CWD, path, AtFlags::STATX_DONT_SYNC, wanted).ok()?;
        if FileType::from_raw_mode(found.stx_mode.into()) == FileType::BlockDevice {
            return Some(Self::Device(libc::makedev(found.stx_rdev_major, found.stx_rdev_minor)));
        }
        let device = libc::makedev(found.stx_dev_major, found.stx_dev_minor);
        Some(Self::File { device, inode: found.stx_ino })
    }
}

/// The devices and files that share bytes with a target.
#[derive(Debug)]
pub(crate) struct Overlap {
    /// The target comes first.
    members: Vec<Identity>,
    /// An overlay shows a file of another file system under a device number of its own. Only the
    /// inode number is the same on both sides.
    inode_on_any_device: Option<u64>,
}

impl Overlap {
    pub(crate) fn of(path: &Path, target: Identity) -> Self {
        let inode_on_any_device = match target {
            Identity::File { inode, .. } if is_on_overlay(path) => Some(inode),
            _ => None,
        };
        Self { members: vec![target], inode_on_any_device }
    }

    pub(crate) fn add(&mut self, member: Identity) {
        self.members.push(member);
    }

    /// Whether a member is the file under a target that is a loop device.
    pub(crate) fn is_file_under_target(&self, member: Identity) -> bool {
        matches!((self.members[0], member), (Identity::Device(_), Identity::File { .. }))
    }

    pub(crate) fn has(&self, other: Identity) -> bool {
        self.members.contains(&other)
            || matches!(other, Identity::File { inode, .. } if Some(inode) == self.inode_on_any_device)
    }
}

pub(crate) fn is_on_overlay(path: &Path) -> bool {
    rustix::fs::statfs(path).is_ok_and(|found| found.f_type == libc::OVERLAYFS_SUPER_MAGIC)
}
