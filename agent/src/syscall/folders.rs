//! Finds where the paths that calls were given lead.
//!
//! No tracepoint shows the kernel's own lookup, so folders are looked up again here, a moment
//! later. That uses only what the kernel has cached: it never blocks and never causes I/O.

use std::{
    fs,
    os::{
        fd::{AsRawFd, OwnedFd},
        unix::fs::MetadataExt,
    },
    path::{Component, Path, PathBuf},
};

use foldhash::{HashMap, HashSet};
use iomold_ebpf::syscall::Root;
use rustix::fs::{AtFlags, CWD, Mode, OFlags, ResolveFlags, StatxAttributes, StatxFlags};

use crate::{block::DeviceNumber, host};

const MAX_CACHED: usize = 16_384;

/// A folder, as far as it still exists.
#[derive(Clone, Debug)]
pub(super) struct Folder {
    pub(super) path: PathBuf,
    pub(super) inode: Option<u64>,
    pub(super) device: Option<DeviceNumber>,
    pub(super) is_pseudo: bool,
}

/// Whose view of the mounts a path is in.
#[derive(Clone, Copy, Debug)]
pub(super) struct View {
    pub(super) namespace: u32,
    pub(super) pid: u32,
}

#[derive(Debug)]
pub(super) struct Folders {
    own_namespace: u32,
    cache: HashMap<(u32, PathBuf), Folder>,
    /// The cached folders and those above them, with links and without.
    passed_through: HashSet<PathBuf>,
    /// Each mount's file system, and whether that is a pseudo one. `stat` would misname btrfs.
    mounts: HashMap<u64, (DeviceNumber, bool)>,
}

impl Folders {
    pub(super) fn new() -> Self {
        let own_namespace = fs::metadata("/proc/self/ns/mnt").map_or(0, |found| found.ino() as u32);
        Self {
            own_namespace,
            cache: HashMap::default(),
            passed_through: HashSet::default(),
            mounts: HashMap::default(),
        }
    }

    /// For when a name has come to mean something else. Most names never led to a cached folder.
    pub(super) fn forget_below(&mut self, path: &Path) {
        if self.passed_through.contains(path) {
            self.forget();
        }
    }

    fn forget(&mut self) {
        self.cache.clear();
        self.passed_through.clear();
    }

    pub(super) fn forget_mounts(&mut self) {
        self.forget();
        self.mounts.clear();
    }

    /// Notes what the kernel said of a folder, which holds even if that has gone by now.
    pub(super) fn learn(&mut self, path: &Path, view: View, device: DeviceNumber, inode: u64) {
        let (key, inode, device) = ((view.namespace, path.to_owned()), Some(inode), Some(device));
        if self.cache.get(&key).is_none_or(|known| (known.inode, known.device) != (inode, device)) {
            self.remember(key, Folder { path: path.to_owned(), inode, device, is_pseudo: false });
        }
    }

    /// The folder that holds the last name in `path`, and that path without links or dots.
    pub(super) fn locate(&mut self, path: &Path, view: View) -> (Folder, PathBuf) {
        if let (Some(parent), Some(name)) = (path.parent(), path.file_name()) {
            let folder = self.folder(parent, view);
            let path = folder.path.join(name);
            return (folder, path);
        }
        let folder = self.folder(path, view);
        let path = folder.path.clone();
        (Folder { inode: None, ..folder }, path)
    }

    fn folder(&mut self, path: &Path, view: View) -> Folder {
        let key = (view.namespace, path.to_owned());
        if let Some(folder) = self.cache.get(&key) {
            return folder.clone();
        }
        // What is gone is taken to have been no link.
        let found =
            path.ancestors().find_map(|ancestor| Some((self.look_up(ancestor, view)?, ancestor)));
        let nothing = Folder { path: "/".into(), inode: None, device: None, is_pseudo: false };
        let (mut folder, ancestor) = found.unwrap_or((nothing, Path::new("/")));
        for component in path.strip_prefix(ancestor).unwrap_or(path).components() {
            folder.inode = None;
            match component {
                Component::ParentDir => _ = folder.path.pop(),
                Component::Normal(name) => folder.path.push(name),
                _ => {}
            }
        }
        self.remember(key, folder.clone());
        folder
    }

    fn remember(&mut self, key: (u32, PathBuf), folder: Folder) {
        if self.cache.len().max(self.passed_through.len()) >= MAX_CACHED {
            self.forget();
        }
        for path in [&key.1, &folder.path] {
            let new = path.ancestors().take_while(|above| !self.passed_through.contains(*above));
            let new: Vec<_> = new.map(Path::to_owned).collect();
            self.passed_through.extend(new);
        }
        self.cache.insert(key, folder);
    }

    fn look_up(&mut self, path: &Path, View { namespace, pid }: View) -> Option<Folder> {
        let flags = OFlags::PATH | OFlags::DIRECTORY | OFlags::CLOEXEC;
        let is_own = namespace == self.own_namespace;
        let found: OwnedFd = if is_own {
            rustix::fs::openat2(CWD, path, flags, Mode::empty(), ResolveFlags::CACHED).ok()?
        } else {
            let root = rustix::fs::open(format!("/proc/{pid}/root"), flags, Mode::empty()).ok()?;
            rustix::fs::openat2(
                root,
                path,
                flags,
                Mode::empty(),
                ResolveFlags::CACHED | ResolveFlags::IN_ROOT,
            )
            .ok()?
        };
        let (mount, inode, device) = identify(&found)?;
        if is_own && !self.mounts.contains_key(&mount) {
            self.mounts = mounts();
        }
        let (device, is_pseudo) = self.mounts.get(&mount).copied().unwrap_or((device, false));
        let path = fs::read_link(format!("/proc/self/fd/{}", found.as_raw_fd())).ok()?;
        Some(Folder { path, inode: Some(inode), device: Some(device), is_pseudo })
    }
}

/// The mount's id, the inode number, and the device as `stat` has it.
fn identify(file: &OwnedFd) -> Option<(u64, u64, DeviceNumber)> {
    let flags = AtFlags::EMPTY_PATH | AtFlags::STATX_DONT_SYNC;
    let found = rustix::fs::statx(file, "", flags, StatxFlags::INO | StatxFlags::MNT_ID).ok()?;
    let device = rustix::fs::makedev(found.stx_dev_major, found.stx_dev_minor);
    Some((found.stx_mnt_id, found.stx_ino, DeviceNumber::from_user(device)))
}

pub(super) fn root() -> rustix::io::Result<Root> {
    let found =
        rustix::fs::statx(CWD, "/", AtFlags::empty(), StatxFlags::INO | StatxFlags::MNT_ID)?;
    let is_mounted = found.stx_attributes.contains(StatxAttributes::MOUNT_ROOT);
    Ok(Root { mount: found.stx_mnt_id, inode: if is_mounted { 0 } else { found.stx_ino } })
}

/// A chosen path without links, with its file system as the kernel numbers it and its inode number.
pub(crate) fn resolve(path: &Path) -> std::io::Result<(PathBuf, DeviceNumber, u64)> {
    let path = fs::canonicalize(path)?;
    let found = rustix::fs::open(&path, OFlags::PATH | OFlags::CLOEXEC, Mode::empty())?;
    let (mount, inode, device) = identify(&found).ok_or(std::io::ErrorKind::Unsupported)?;
    match mounts().get(&mount).copied().unwrap_or((device, false)) {
        (_, true) => Err(std::io::Error::other("it is on a pseudo file system")),
        (device, false) => Ok((path, device, inode)),
    }
}

fn mounts() -> HashMap<u64, (DeviceNumber, bool)> {
    const PSEUDO: &str = "proc sysfs devtmpfs devpts cgroup cgroup2 debugfs tracefs securityfs bpf configfs efivarfs selinuxfs mqueue binfmt_misc rpc_pipefs nfsd";
    let describe = |mount: procfs::process::MountInfo| {
        let is_pseudo = PSEUDO.split(' ').any(|kind| kind == mount.fs_type);
        Some((mount.mnt_id as u64, (mount.majmin.parse().ok()?, is_pseudo)))
    };
    host::mounts().into_iter().filter_map(describe).collect()
}
