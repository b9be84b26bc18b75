//! The mounts of one namespace, and which of them a path leads into.

use std::{
    ffi::OsString,
    fs,
    os::unix::ffi::OsStringExt,
    path::{Path, PathBuf},
};

use foldhash::HashMap;
use iomold_ebpf::syscall::Root;
use rustix::fs::{AtFlags, CWD, StatxAttributes, StatxFlags};

use crate::device::DeviceNumber;

/// The kernel shows its own state through these.
const PSEUDO_FILE_SYSTEMS: [&str; 17] = [
    "proc",
    "sysfs",
    "devtmpfs",
    "devpts",
    "cgroup",
    "cgroup2",
    "debugfs",
    "tracefs",
    "securityfs",
    "bpf",
    "configfs",
    "efivarfs",
    "selinuxfs",
    "mqueue",
    "binfmt_misc",
    "rpc_pipefs",
    "nfsd",
];

pub(super) fn is_pseudo(kind: &str) -> bool {
    PSEUDO_FILE_SYSTEMS.contains(&kind)
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Mount {
    pub(super) id: u32,
    pub(super) parent: u32,
    /// None for a pseudo file system.
    pub(super) device: Option<DeviceNumber>,
    /// Its file system's type, such as `ext4`.
    pub(super) kind: String,
    pub(super) point: PathBuf,
    /// The folder of its file system that it shows. NFS keeps that to itself.
    pub(super) folder: Option<PathBuf>,
}

impl Mount {
    /// Where in its file system a path at or below its point leads.
    pub(super) fn within(&self, path: &Path) -> Option<PathBuf> {
        Some(self.folder.as_ref()?.join(path.strip_prefix(&self.point).ok()?))
    }

    /// Whether a mount of another namespace shows the same files at the same place.
    pub(super) fn is_like(&self, other: &Self) -> bool {
        let folders = self.folder.as_ref().zip(other.folder.as_ref());
        (self.device, &self.point) == (other.device, &other.point)
            && folders.is_none_or(|(own, others)| own == others)
    }

    /// From a line of `/proc/PID/mountinfo`, whose paths need not be UTF-8.
    fn parse(line: &[u8]) -> Option<Self> {
        let fields: Vec<&[u8]> = line.split(|byte| *byte == b' ').collect();
        let text = |index: usize| str::from_utf8(fields.get(index)?).ok();
        let kind = text(fields.iter().position(|field| field == b"-")? + 1)?;
        Some(Self {
            id: text(0)?.parse().ok()?,
            parent: text(1)?.parse().ok()?,
            device: Some(text(2)?.parse().ok()?).filter(|_| !is_pseudo(kind)),
            folder: Some(unescape(fields.get(3)?)).filter(|_| !kind.starts_with("nfs")),
            point: unescape(fields.get(4)?),
            kind: kind.to_owned(),
        })
    }
}

/// Spaces, tabs, new lines and backslashes are written as a backslash and three octal digits.
fn unescape(field: &[u8]) -> PathBuf {
    let mut parts = field.split(|byte| *byte == b'\\');
    let mut path = parts.next().unwrap_or_default().to_vec();
    for part in parts {
        let (digits, rest) = part.split_at(part.len().min(3));
        path.push(digits.iter().fold(0, |byte: u8, digit| (byte << 3) | (digit & 7)));
        path.extend(rest);
    }
    OsString::from_vec(path).into()
}

#[derive(Debug, Default)]
pub(super) struct MountTable {
    /// The id of the mount where paths begin. Under `chroot` it may not be listed.
    top: u32,
    by_id: HashMap<u32, Mount>,
    /// For each mount, the ids of those that are mounted on it, by their points.
    children: HashMap<u32, HashMap<PathBuf, u32>>,
}

impl MountTable {
    pub(super) fn new(top: u32, mounts: impl IntoIterator<Item = Mount>) -> Self {
        let mut table = Self { top, ..Self::default() };
        for mount in mounts {
            if mount.id != mount.parent {
                table
                    .children
                    .entry(mount.parent)
                    .or_default()
                    .insert(mount.point.clone(), mount.id);
            }
            table.by_id.insert(mount.id, mount);
        }
        table
    }

    /// As a process sees them. `process` is its id, or `self`.
    pub(super) fn of_process(process: &str, top: u32) -> Option<Self> {
        let text = fs::read(format!("/proc/{process}/mountinfo")).ok()?;
        Some(Self::new(top, text.split(|byte| *byte == b'\n').filter_map(Mount::parse)))
    }

    /// Whether paths do begin at its top. They do not if it came from a process of another
    /// namespace, since ids are unique on the host, or from one under `chroot`.
    pub(super) fn has_its_top(&self) -> bool {
        self.by_id.get(&self.top).is_some_and(|top| top.point == Path::new("/"))
    }

    /// The mounts that a path without links passes through, from the top. As in the kernel, it
    /// takes one name at a time, so a mount that a later one has covered is never reached.
    pub(super) fn along(&self, path: &Path) -> Vec<&Mount> {
        let mut passed: Vec<&Mount> = self.by_id.get(&self.top).into_iter().collect();
        let (mut children, mut so_far) = (self.children.get(&self.top), PathBuf::new());
        for component in path.components() {
            so_far.push(component);
            // The bound ends a circle of mounts, which a read amid changes could show.
            while let Some(id) = children.and_then(|children| children.get(&so_far))
                && passed.len() < self.by_id.len()
            {
                passed.extend(self.by_id.get(id));
                children = self.children.get(id);
            }
            if children.is_none() {
                break;
            }
        }
        passed
    }

    pub(super) fn mounts(&self) -> impl Iterator<Item = &Mount> {
        self.by_id.values()
    }

    pub(super) fn mount_of(&self, path: &Path) -> Option<&Mount> {
        self.along(path).pop()
    }

    /// A path that leads here to the folder that a mount of another namespace shows.
    pub(super) fn place_of(&self, other: &Mount) -> Option<PathBuf> {
        let (device, folder) = other.device.zip(other.folder.as_ref())?;
        self.mounts().filter(|mount| mount.device == Some(device)).find_map(|mount| {
            let path = mount.point.join(folder.strip_prefix(mount.folder.as_ref()?).ok()?);
            (self.mount_of(&path)?.id == mount.id).then_some(path)
        })
    }

    /// The points of the mounts that only one of the two has.
    pub(super) fn differences(&self, other: &Self) -> Vec<PathBuf> {
        let mut points = Vec::new();
        for (one, another) in [(self, other), (other, self)] {
            for mount in one.by_id.values() {
                if !another.by_id.get(&mount.id).is_some_and(|same| same.is_like(mount)) {
                    points.push(mount.point.clone());
                }
            }
        }
        points
    }
}

/// The agent's own root folder.
pub(super) fn root() -> rustix::io::Result<Root> {
    let found =
        rustix::fs::statx(CWD, "/", AtFlags::empty(), StatxFlags::INO | StatxFlags::MNT_ID)?;
    let is_mounted = found.stx_attributes.contains(StatxAttributes::MOUNT_ROOT);
    Ok(Root { mount: found.stx_mnt_id, inode: if is_mounted { 0 } else { found.stx_ino } })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_path_leads_past_covered_mounts_to_the_one_on_top() {
        let lines: [&[u8]; 7] = [
            b"20 1 8:1 / / rw shared:1 - ext4 /dev/sda1 rw",
            b"21 20 8:2 / /srv/old rw - xfs /dev/sda2 rw",
            b"22 20 8:3 / /srv rw - xfs /dev/sda3 rw",
            b"23 22 8:4 /part /srv rw - xfs /dev/sda4 rw",
            b"24 23 0:40 / /srv/my\\040\xff rw - tmpfs none rw",
            b"25 20 0:5 / /dev rw - devtmpfs udev rw",
            b"26 20 0:41 / /home rw - nfs4 filer:/home rw",
        ];
        let table = MountTable::new(20, lines.map(|line| Mount::parse(line).unwrap()));
        let id =
            |path: &[u8]| table.mount_of(Path::new(&OsString::from_vec(path.into()))).unwrap().id;
        assert_eq!(
            [id(b"/"), id(b"/srv2"), id(b"/srv/old/a"), id(b"/srv/my \xff/a")],
            [20, 20, 23, 24]
        );

        let within = |path: &str| table.mount_of(path.as_ref()).unwrap().within(path.as_ref());
        assert_eq!((within("/srv/a"), within("/home/a")), (Some("/part/a".into()), None));
        assert_eq!(table.mount_of("/dev/null".as_ref()).unwrap().device, None);
        assert!(table.has_its_top());
    }
}
