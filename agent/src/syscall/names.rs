//! Gives a call its paths, and decides whether one that opened nothing is wanted.

use std::path::{Path, PathBuf};

use iomold_ebpf::{ring::UNKNOWN_DEVICE, syscall::Exited};
use iomold_events::{FileEvent, FileOp};

use super::{
    chosen::Chosen,
    folders::Folders,
    namespaces::{Namespaces, View},
    work::Work,
    written::Written,
};
use crate::{device::DeviceNumber, streams::Streams};

#[derive(Debug)]
pub(super) struct Names {
    pub(super) namespaces: Namespaces,
    folders: Folders,
    /// If empty, everything is wanted.
    chosen: Vec<Chosen>,
}

#[derive(Debug, Default)]
pub(super) struct Named {
    /// Each may be empty.
    pub(super) paths: [PathBuf; 2],
    /// The file system that the first one leads into.
    pub(super) device: Option<DeviceNumber>,
}

/// Why a call is left out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum LeftOut {
    Unwanted,
    /// Its namespace's mounts are unknown, and so is whether it is wanted.
    Unplaced,
}

impl Names {
    pub(super) fn new(cpus: usize, chosen: Vec<Chosen>) -> Self {
        Self { namespaces: Namespaces::new(cpus), folders: Folders::default(), chosen }
    }

    /// Links also change unseen.
    pub(super) fn forget(&mut self) {
        self.namespaces.read_own();
        self.namespaces.take_changed_points();
        self.folders.forget();
    }

    /// Also fills in the event's parent.
    pub(super) fn of(
        &mut self,
        work: &Work,
        exited: &Exited,
        event: &mut FileEvent,
        streams: &mut Streams,
    ) -> Result<Named, LeftOut> {
        let pid = work.submitter.pid.ok_or(LeftOut::Unwanted)?.get();
        let view = View { namespace: exited.namespace, pid };
        let mut paths = work.names.each_ref().map(Written::path);
        if let Some(file) = event.file.filter(|_| event.op == FileOp::Open) {
            // A mount's root is its own parent.
            event.parent = event.parent.filter(|parent| *parent != file.inode);
            if let Some((folder, inode)) = paths[0].parent().zip(event.parent) {
                self.folders.learn(folder, view, DeviceNumber(file.device), inode);
            }
            return Ok(Named { paths, device: None });
        }

        self.namespaces.catch_up(view, streams);
        for point in self.namespaces.take_changed_points() {
            self.folders.forget_below(&point);
        }
        if let Some(start) = work.names[0].start() {
            self.folders.learn(&start, view, DeviceNumber(exited.device), exited.start);
        }
        let [folder, _] = paths.each_mut().map(|path| {
            let (folder, located) = (!path.as_os_str().is_empty())
                .then(|| self.folders.locate(path, view, &self.namespaces))?;
            *path = located;
            Some(folder)
        });
        let changes_folders = matches!(
            event.op,
            FileOp::Rename | FileOp::Rmdir | FileOp::Mkdir | FileOp::Symlink | FileOp::Unlink
        );
        if changes_folders && event.error.is_none() {
            for path in &paths {
                self.folders.forget_below(path);
            }
        }
        if event.file.is_some() {
            return Ok(Named { paths, device: None });
        }

        let folder = folder.ok_or(LeftOut::Unwanted)?;
        event.parent = folder.inode;
        let Some(table) = self.namespaces.table(view.namespace) else {
            let device = folder.device.or(Some(DeviceNumber(UNKNOWN_DEVICE)));
            return if self.chosen.is_empty() {
                Ok(Named { paths, device })
            } else {
                Err(LeftOut::Unplaced)
            };
        };
        let device = match table.mount_of(&paths[0]) {
            Some(mount) => mount.device.ok_or(LeftOut::Unwanted)?,
            // The agent is under `chroot`, which hides the mount that its root is in.
            None => folder.device.unwrap_or(DeviceNumber(exited.device)),
        };
        let is_chosen = |path: &Path| {
            let mounts = table.along(path);
            self.chosen.iter().any(|chosen| chosen.covers(path, &mounts))
        };
        if self.chosen.is_empty()
            || paths.iter().any(|path| !path.as_os_str().is_empty() && is_chosen(path))
        {
            return Ok(Named { paths, device: Some(device) });
        }
        Err(LeftOut::Unwanted)
    }
}
