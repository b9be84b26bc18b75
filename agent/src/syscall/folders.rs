//! Finds where the paths that calls were given lead.
//!
//! No tracepoint shows the kernel's own lookup, so folders are looked up again here, a moment
//! later. That uses only what the kernel has cached: it never blocks and never causes I/O.

use std::{
    fs,
    os::{
        fd::{AsFd, AsRawFd},
        unix::fs::MetadataExt,
    },
    path::{Component, Path, PathBuf},
};

use foldhash::{HashMap, HashSet};
use rustix::fs::{AtFlags, CWD, Mode, OFlags, ResolveFlags, StatxFlags};

use super::{
    mount_table::MountTable,
    namespaces::{Namespaces, View},
};
use crate::device::DeviceNumber;

const MAX_CACHED: usize = 16_384;
const OPEN_FOLDER: OFlags = OFlags::PATH.union(OFlags::DIRECTORY).union(OFlags::CLOEXEC);

/// A folder, as far as it still exists.
#[derive(Clone, Debug)]
pub(super) struct Folder {
    pub(super) path: PathBuf,
    pub(super) inode: Option<u64>,
    /// Its file system, if the probes have said so.
    pub(super) device: Option<DeviceNumber>,
}

#[derive(Debug, Default)]
pub(super) struct Folders {
    cache: HashMap<(u32, PathBuf), Folder>,
    /// The cached folders and those above them, with links and without.
    passed_through: HashSet<PathBuf>,
}

impl Folders {
    /// For when a name has come to mean something else. Most names never led to a cached folder.
    pub(super) fn forget_below(&mut self, path: &Path) {
        if self.passed_through.contains(path) {
            self.forget();
        }
    }

    pub(super) fn forget(&mut self) {
        self.cache.clear();
        self.passed_through.clear();
    }

    /// Notes what the kernel said of a folder, which holds even if that has gone by now.
    pub(super) fn learn(&mut self, path: &Path, view: View, device: DeviceNumber, inode: u64) {
        let (key, inode, device) = ((view.namespace, path.to_owned()), Some(inode), Some(device));
        if self.cache.get(&key).is_none_or(|known| (known.inode, known.device) != (inode, device)) {
            self.remember(key, Folder { path: path.to_owned(), inode, device });
        }
    }

    /// The folder that holds the last name in `path`, and that path without links or dots.
    pub(super) fn locate(
        &mut self,
        path: &Path,
        view: View,
        namespaces: &Namespaces,
    ) -> (Folder, PathBuf) {
        if let (Some(parent), Some(name)) = (path.parent(), path.file_name()) {
            let folder = self.folder(parent, view, namespaces);
            let path = folder.path.join(name);
            return (folder, path);
        }
        let folder = self.folder(path, view, namespaces);
        let path = folder.path.clone();
        (Folder { inode: None, ..folder }, path)
    }

    fn folder(&mut self, path: &Path, view: View, namespaces: &Namespaces) -> Folder {
        let key = (view.namespace, path.to_owned());
        if let Some(folder) = self.cache.get(&key) {
            return folder.clone();
        }
        // What is gone is taken to have been no link.
        let found = path
            .ancestors()
            .find_map(|ancestor| Some((look_up(ancestor, view, namespaces)?, ancestor)));
        let nothing = Folder { path: "/".into(), inode: None, device: None };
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
}

fn look_up(path: &Path, view: View, namespaces: &Namespaces) -> Option<Folder> {
    if namespaces.is_own(view.namespace) {
        return look_up_from(CWD, path, ResolveFlags::empty());
    }
    if let Some(folder) = look_up_through_caller(path, view) {
        return Some(folder);
    }
    let (theirs, own) = (namespaces.table(view.namespace)?, namespaces.own_table()?);
    look_up_in_place(path, theirs, own).or_else(|| look_up_elsewhere(path, theirs, own))
}

/// The agent's own view will do wherever both namespaces show the same files.
fn look_up_in_place(path: &Path, theirs: &MountTable, own: &MountTable) -> Option<Folder> {
    let is_shared = |path: &Path| {
        theirs.mount_of(path).zip(own.mount_of(path)).is_some_and(|(one, other)| one.is_like(other))
    };
    is_shared(path).then_some(())?;
    look_up_from(CWD, path, ResolveFlags::empty()).filter(|folder| is_shared(&folder.path))
}

/// For a mount that the agent sees at another place, such as a container's volume. Only the links
/// that stay inside it mean the same from both places.
fn look_up_elsewhere(path: &Path, theirs: &MountTable, own: &MountTable) -> Option<Folder> {
    let mount = theirs.mount_of(path)?;
    let top = own.place_of(mount)?;
    let start =
        rustix::fs::openat2(CWD, &top, OPEN_FOLDER, Mode::empty(), ResolveFlags::CACHED).ok()?;
    let below = Path::new(".").join(path.strip_prefix(&mount.point).ok()?);
    let found = look_up_from(start, &below, ResolveFlags::BENEATH | ResolveFlags::NO_XDEV)?;
    let path = mount.point.join(found.path.strip_prefix(top).ok()?).components().collect();
    Some(Folder { path, ..found })
}

/// It needs the caller to be there still, and the right to trace it.
fn look_up_through_caller(path: &Path, View { namespace, pid }: View) -> Option<Folder> {
    let is_the_caller = fs::metadata(format!("/proc/{pid}/ns/mnt")).ok()?.ino() == namespace.into();
    let root = is_the_caller.then(|| format!("/proc/{pid}/root"))?;
    // The probes' paths begin above the root of a caller that is under `chroot`.
    let below_root = Path::new("/").join(path.strip_prefix(fs::read_link(&root).ok()?).ok()?);
    let root = rustix::fs::open(root, OPEN_FOLDER, Mode::empty()).ok()?;
    look_up_from(root, &below_root, ResolveFlags::IN_ROOT)
}

fn look_up_from(start: impl AsFd, path: &Path, how: ResolveFlags) -> Option<Folder> {
    let how = how | ResolveFlags::CACHED;
    let found = rustix::fs::openat2(start, path, OPEN_FOLDER, Mode::empty(), how).ok()?;
    let flags = AtFlags::EMPTY_PATH | AtFlags::STATX_DONT_SYNC;
    let inode = rustix::fs::statx(&found, "", flags, StatxFlags::INO).ok()?.stx_ino;
    let path = fs::read_link(format!("/proc/self/fd/{}", found.as_raw_fd())).ok()?;
    Some(Folder { path, inode: Some(inode), device: None })
}

/// Why no folder can be looked up, if none can. A seccomp filter may forbid the call.
pub(super) fn obstacle() -> Option<rustix::io::Errno> {
    rustix::fs::openat2(CWD, "/", OPEN_FOLDER, Mode::empty(), ResolveFlags::empty()).err()
}
