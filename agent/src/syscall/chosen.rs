//! The paths that a capture is narrowed to.

use std::{
    fs, io,
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
};

use iomold_ebpf::filter::folder_key;

use super::mount_table::{self, Mount, MountTable};
use crate::device::DeviceNumber;

/// A file, or a folder with all that is below it.
#[derive(Clone, Debug)]
pub(crate) struct Chosen {
    /// Without links.
    pub(crate) path: PathBuf,
    /// Its file system, as the kernel numbers it.
    pub(crate) device: DeviceNumber,
    /// What the probes know it by.
    pub(crate) key: u64,
    pub(super) is_on_btrfs: bool,
    /// Its path from the root of its file system, which holds in every namespace.
    within: Option<PathBuf>,
    /// It is not if the agent is under `chroot`, which may hide the mount that its root is in.
    is_mount_known: bool,
}

impl Chosen {
    pub(crate) fn new(path: &Path) -> io::Result<Self> {
        const BTRFS: u32 = 0x9123_683e;
        let path = fs::canonicalize(path)?;
        let metadata = fs::metadata(&path)?;
        let is_on_btrfs = rustix::fs::statfs(&path)?.f_type as u32 == BTRFS;
        let table = MountTable::of_process("self", mount_table::root()?.mount as u32);
        let mount = table.as_ref().and_then(|table| table.mount_of(&path));
        // `stat` gives the subvolume on btrfs, and may give a layer on overlayfs.
        let by_stat = DeviceNumber::from_user(metadata.dev());
        let device = mount.map_or(Some(by_stat), |mount| mount.device);
        let device = device.ok_or_else(|| io::Error::other("it is on a pseudo file system"))?;
        Ok(Self {
            key: folder_key(if is_on_btrfs { by_stat.0 } else { device.0 }, metadata.ino()),
            within: mount.and_then(|mount| mount.within(&path)),
            is_mount_known: mount.is_some(),
            path,
            device,
            is_on_btrfs,
        })
    }

    /// Whether `path`, which passes through `mounts`, leads to it or below it. As in the probes, it
    /// does if the way passes it under any name, or if it holds what the last mount shows.
    pub(super) fn covers(&self, path: &Path, mounts: &[&Mount]) -> bool {
        if !self.is_mount_known {
            return path.starts_with(&self.path);
        }
        let mut end = path;
        for (mounts_below, mount) in mounts.iter().rev().enumerate() {
            if mount.device == Some(self.device) && self.is_passed(mount, end, mounts_below == 0) {
                return true;
            }
            end = &mount.point;
        }
        false
    }

    fn is_passed(&self, mount: &Mount, end: &Path, is_last: bool) -> bool {
        match (&self.within, &mount.folder, mount.within(end)) {
            (Some(own), Some(shown), Some(end)) => {
                end.starts_with(own) && (is_last || own.starts_with(shown))
            }
            _ => end.starts_with(&self.path),
        }
    }
}
