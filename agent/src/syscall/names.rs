//! Gives a call its paths, and decides whether one that opened nothing is wanted.

use std::{
    ffi::OsStr,
    os::unix::ffi::OsStrExt,
    path::{Path, PathBuf},
};

use iomold_ebpf::syscall::Exited;
use iomold_trace::{FileEvent, FileOp};

use super::{
    folders::{Folders, View},
    work::Work,
};
use crate::block::DeviceNumber;

#[derive(Debug)]
pub(super) struct Names {
    folders: Folders,
    /// Without links, and with their file systems. If empty, everything is wanted.
    chosen: Vec<(PathBuf, DeviceNumber)>,
}

#[derive(Debug, Default)]
pub(super) struct Named {
    /// Each may be empty.
    pub(super) paths: [PathBuf; 2],
    /// The file system of the first one's folder.
    pub(super) device: Option<DeviceNumber>,
}

impl Names {
    pub(super) fn new(chosen: Vec<(PathBuf, DeviceNumber)>) -> Self {
        Self { folders: Folders::new(), chosen }
    }

    /// Links and mounts also change unseen.
    pub(super) fn forget(&mut self) {
        self.folders.forget_mounts();
    }

    /// Also fills in the event's parent. Returns nothing if the call is not wanted.
    pub(super) fn of(
        &mut self,
        work: &Work,
        exited: &Exited,
        event: &mut FileEvent,
    ) -> Option<Named> {
        let view = View { namespace: exited.namespace, pid: work.submitter.pid?.get() };
        let mut paths = work.names.each_ref().map(|names| assemble(names));
        if let Some(file) = event.file.filter(|_| event.op == FileOp::Open) {
            // A mount's root is its own parent.
            event.parent = event.parent.filter(|parent| *parent != file.inode);
            if let Some((folder, inode)) = paths[0].parent().zip(event.parent) {
                self.folders.learn(folder, view, DeviceNumber(file.device), inode);
            }
            return Some(Named { paths, device: None });
        }

        let start = DeviceNumber(exited.device);
        if let Some(above) = work.names[0].get(1..).filter(|above| !above.is_empty()) {
            self.folders.learn(&assemble(above), view, start, exited.start);
        }
        let [folder, _] = paths.each_mut().map(|path| {
            let (folder, located) =
                (!path.as_os_str().is_empty()).then(|| self.folders.locate(path, view))?;
            *path = located;
            Some(folder)
        });
        let changes_folders = matches!(
            event.op,
            FileOp::Rename | FileOp::Rmdir | FileOp::Mkdir | FileOp::Symlink | FileOp::Unlink
        );
        if changes_folders && event.error.is_none() {
            paths.iter().for_each(|path| self.folders.forget_below(path));
        }
        if event.file.is_some() {
            return Some(Named { paths, device: None });
        }
        let folder = folder.filter(|folder| !folder.is_pseudo && self.wants_any(&paths))?;
        event.parent = folder.inode;
        // A chosen path is often a mount point, whose parent is on another file system.
        let own = self.chosen.iter().find(|(chosen, _)| *chosen == paths[0]).map(|found| found.1);
        Some(Named { paths, device: own.or(folder.device).or(Some(start)) })
    }

    fn wants_any(&self, paths: &[PathBuf]) -> bool {
        let is_below =
            |(chosen, _): &(PathBuf, _)| paths.iter().any(|path| path.starts_with(chosen));
        self.chosen.is_empty() || self.chosen.iter().any(is_below)
    }
}

/// Puts together what a caller wrote and the names from where that starts up to the root.
fn assemble(names: &[Vec<u8>]) -> PathBuf {
    if names.is_empty() {
        return PathBuf::new();
    }
    let mut path = vec![b'/'];
    for name in names.iter().rev() {
        path.push(b'/');
        path.extend(name);
    }
    Path::new(OsStr::from_bytes(&path)).components().collect()
}
