//! Keeps the mount table of each namespace that calls come from.
//!
//! The probes say when a table has changed, and list it if it is small. A large one is read from
//! `/proc`, which needs no privilege but does need a process that is still there.

use std::{fs, os::unix::fs::MetadataExt, path::PathBuf};

use foldhash::HashMap;
use iomold_ebpf::{
    mounts::{MAX_NAMESPACES, MOUNT_POINT, Mounted, MountsListed},
    syscall::Text,
};

use super::{
    mount_table::{self, Mount, MountTable},
    written::Written,
};
use crate::{device::DeviceNumber, file_systems::FileSystems, streams::Streams};

/// Whose view of the mounts a path is in.
#[derive(Clone, Copy, Debug)]
pub(super) struct View {
    pub(super) namespace: u32,
    pub(super) pid: u32,
}

#[derive(Debug)]
pub(super) struct Namespaces {
    own_number: u32,
    own_top: u32,
    known: HashMap<u32, Namespace>,
    /// For each CPU, the listing that it is sending.
    listings: Vec<Vec<Listed>>,
    /// Where something has been mounted or unmounted, until that is taken.
    changed_points: Vec<PathBuf>,
}

#[derive(Debug, Default)]
struct Namespace {
    table: MountTable,
    /// Unless `table` is current: what is needed to read the one that is.
    awaited: Option<Awaited>,
}

#[derive(Debug)]
struct Awaited {
    top: u32,
    /// The process that was last asked in vain.
    asked: Option<u32>,
}

#[derive(Debug)]
struct Listed {
    mounted: Mounted,
    point: Written,
    folder: Written,
}

impl Namespaces {
    pub(super) fn new(cpus: usize) -> Self {
        let mut namespaces = Self {
            own_number: fs::metadata("/proc/self/ns/mnt").map_or(0, |found| found.ino() as u32),
            own_top: mount_table::root().map_or(0, |root| root.mount as u32),
            known: HashMap::default(),
            listings: (0..cpus).map(|_| Vec::new()).collect(),
            changed_points: Vec::new(),
        };
        namespaces.read_own();
        namespaces
    }

    pub(super) fn accept_mount(&mut self, cpu: usize, mounted: Mounted) {
        // What is there beyond this place is left from a listing that broke off.
        self.listings[cpu].truncate(mounted.index as usize);
        self.listings[cpu].push(Listed {
            mounted,
            point: Written::default(),
            folder: Written::default(),
        });
    }

    pub(super) fn accept_text(&mut self, cpu: usize, text: &Text) {
        match self.listings[cpu].last_mut() {
            Some(listed) if text.role == MOUNT_POINT => listed.point.add(text),
            Some(listed) => listed.folder.add(text),
            None => {}
        }
    }

    pub(super) fn accept_end(&mut self, cpu: usize, end: MountsListed, file_systems: &FileSystems) {
        let listing = std::mem::take(&mut self.listings[cpu]);
        let top = if self.is_own(end.namespace) { self.own_top } else { end.top };
        if end.is_complete == 0 {
            self.entry(end.namespace).awaited = Some(Awaited { top, asked: None });
            return;
        }
        let mounts = listing.into_iter().map(|Listed { mounted, point, folder }| {
            let device = DeviceNumber(mounted.device);
            let kind = file_systems.kind(device);
            Mount {
                id: mounted.id,
                parent: mounted.parent,
                device: kind.filter(|kind| !mount_table::is_pseudo(kind)).map(|_| device),
                kind: kind.unwrap_or_default().to_owned(),
                point: point.path(),
                folder: Some(folder.path()),
            }
        });
        self.replace(end.namespace, MountTable::new(top, mounts));
    }

    /// Reads the table of a caller's namespace if that is still to be done.
    pub(super) fn catch_up(&mut self, view: View, streams: &mut Streams) {
        let Some(Awaited { top, asked }) =
            self.known.get_mut(&view.namespace).and_then(|known| known.awaited.as_mut())
        else {
            return;
        };
        let read = |process: String| MountTable::of_process(&process, *top);
        let table = if view.namespace == self.own_number {
            read("self".to_owned())
        } else {
            // Under a service's sandbox the host is another namespace, and its first process stays.
            let candidates = match asked.replace(view.pid) {
                None => vec![view.pid, 1],
                Some(pid) if pid == view.pid => return,
                Some(_) => vec![view.pid],
            };
            candidates.iter().map(u32::to_string).filter_map(read).find(MountTable::has_its_top)
        };
        let Some(table) = table else { return };
        for mount in table.mounts() {
            if let Some(device) = mount.device {
                streams.accept_mounted(device, &mount.kind);
            }
        }
        self.replace(view.namespace, table);
    }

    /// The probes tell of a change in the agent's own namespace only if a call comes from there.
    pub(super) fn read_own(&mut self) {
        if let Some(table) = MountTable::of_process("self", self.own_top) {
            self.replace(self.own_number, table);
        }
    }

    pub(super) fn is_own(&self, namespace: u32) -> bool {
        namespace == self.own_number
    }

    /// Nothing if it could not be learnt.
    pub(super) fn table(&self, namespace: u32) -> Option<&MountTable> {
        self.known.get(&namespace).filter(|known| known.awaited.is_none()).map(|known| &known.table)
    }

    pub(super) fn own_table(&self) -> Option<&MountTable> {
        self.known.get(&self.own_number).map(|known| &known.table)
    }

    pub(super) fn take_changed_points(&mut self) -> Vec<PathBuf> {
        std::mem::take(&mut self.changed_points)
    }

    fn replace(&mut self, namespace: u32, table: MountTable) {
        let old = std::mem::replace(self.entry(namespace), Namespace { table, awaited: None });
        if old.table.has_its_top() || self.is_own(namespace) {
            self.changed_points.extend(old.table.differences(&self.known[&namespace].table));
        }
    }

    /// The kernel hands out the lowest free number, so the highest is the likeliest to be unused.
    fn entry(&mut self, namespace: u32) -> &mut Namespace {
        if self.known.len() >= MAX_NAMESPACES as usize && !self.known.contains_key(&namespace) {
            let others = self.known.keys().copied().filter(|other| !self.is_own(*other));
            if let Some(highest) = others.max() {
                self.known.remove(&highest);
            }
        }
        self.known.entry(namespace).or_default()
    }
}
