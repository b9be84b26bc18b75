//! The synthetic tree: hands out files that were there before, makes new ones, and spells their names.

use std::io::Write;

use fastrand::Rng;

use crate::{FileGroup, FileWorkload, Role, synth::fenwick::Fenwick};

/// Of those that are made on the way.
const MAX_FOLDERS: usize = 1 << 16;

/// A file or a folder.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Entry<'a> {
    pub(super) id: u64,
    /// A place among the folders.
    pub(super) parent: u32,
    /// If it is empty, the name is made from `serial`.
    name: &'a [u8],
    serial: u64,
    pub(super) is_folder: bool,
    pub(super) size: u64,
    /// Where its last read or write ended.
    pub(super) cursor: u64,
}

#[derive(Debug)]
pub(super) struct Namespace<'a> {
    folders: Vec<Entry<'a>>,
    /// By size.
    groups: Vec<(usize, &'a FileGroup)>,
    unused: Fenwick,
    /// Once every file of the tree has been handed out, its likes are.
    is_exhausted: bool,
    creations: Fenwick,
    /// Folders that stay empty, to be removed.
    empty: Vec<Entry<'a>>,
    lasting_share: f64,
    /// The last lasting folder that was made takes so many more of the new files.
    filling: (u32, u64),
    files_per_folder: u64,
    serial: u64,
    tenant: Option<u64>,
}

impl<'a> Namespace<'a> {
    /// Different tenants have no name or identity in common.
    pub(super) fn new(workload: &'a FileWorkload, tenant: Option<u64>) -> Self {
        let (tree, steps) = (&workload.tree, workload.steps());
        let count = |role: Role, removes: bool| {
            steps
                .iter()
                .filter(|(step, _)| (step.role, step.removes()) == (role, removes))
                .map(|found| found.1)
                .sum::<u64>()
        };
        let (made, removed) = (count(Role::NewFolder, false), count(Role::Folder, true));
        let mut groups: Vec<_> = tree.groups().collect();
        groups.sort_by_key(|(_, group)| group.size);
        let mut namespace = Self {
            folders: Vec::new(),
            unused: groups.iter().map(|(_, group)| group.count).collect(),
            groups,
            is_exhausted: false,
            creations: tree.folders.iter().map(|folder| folder.creations).collect(),
            empty: Vec::new(),
            lasting_share: 1.0 - removed as f64 / made.max(1) as f64,
            filling: (0, 0),
            files_per_folder: count(Role::NewFile, false) / made.saturating_sub(removed).max(1) / 2,
            serial: 0,
            tenant,
        };
        for folder in &tree.folders {
            let entry =
                Entry { name: &folder.name, is_folder: true, ..namespace.unnamed(folder.parent) };
            namespace.folders.push(entry);
        }
        namespace
    }

    /// A file whose name and identity have never been used.
    pub(super) fn unnamed(&mut self, parent: u32) -> Entry<'a> {
        self.serial += 1;
        Entry {
            id: self.tenant.unwrap_or(0) << 52 | self.serial,
            parent,
            serial: self.serial,
            ..Entry::default()
        }
    }

    pub(super) fn folder(&self, place: u32) -> Entry<'a> {
        self.folders[place as usize]
    }

    pub(super) fn is_used_up(&self) -> bool {
        self.is_exhausted || self.unused.total() == 0
    }

    /// One that was there before and has not been used yet, of about this size if there is one.
    pub(super) fn found(&mut self, random: &mut Rng, size: u64) -> Entry<'a> {
        if self.unused.total() == 0 {
            (self.unused, self.is_exhausted) =
                (self.groups.iter().map(|(_, group)| group.count).collect(), true);
        }
        let Some(place) = self.nearest(random, size) else {
            return Entry { size, ..self.unnamed(0) };
        };
        self.unused.subtract(place, 1);
        let (parent, group) = self.groups[place];
        // A joined model has only one of its parts' trees.
        if group.size < size / 16 {
            return Entry { size, ..self.unnamed(parent as u32) };
        }
        Entry {
            name: if self.is_exhausted { &[] } else { &group.name },
            size: group.size,
            ..self.unnamed(parent as u32)
        }
    }

    /// Of the unused groups: any within a factor of two, or else the closest.
    fn nearest(&self, random: &mut Rng, size: u64) -> Option<usize> {
        let from = |size: u64| match self.groups.partition_point(|(_, group)| group.size < size) {
            0 => self.unused.total(),
            smaller => self.unused.after(smaller - 1),
        };
        let (larger, not_smaller) =
            (from(size.saturating_mul(2).saturating_add(1)), from(size / 2));
        if larger < not_smaller {
            return Some(self.unused.find(random.u64(larger..not_smaller)));
        }
        let neighbours = larger
            .checked_sub(1)
            .into_iter()
            .chain((larger < self.unused.total()).then_some(larger));
        let misfit =
            |place: &usize| (self.groups[*place].1.size | 1).ilog2().abs_diff((size | 1).ilog2());
        neighbours.map(|later| self.unused.find(later)).min_by_key(misfit)
    }

    pub(super) fn new_file(&mut self, random: &mut Rng) -> Entry<'a> {
        let (last, room) = self.filling;
        self.filling.1 = room.saturating_sub(1);
        let parent = if room > 0 { last } else { self.any_folder(random) };
        self.unnamed(parent)
    }

    pub(super) fn new_folder(&mut self, random: &mut Rng) -> Entry<'a> {
        let parent = self.any_folder(random);
        let folder = Entry { is_folder: true, ..self.unnamed(parent) };
        if random.f64() >= self.lasting_share {
            self.put_empty(folder);
        } else if self.folders.len() < MAX_FOLDERS {
            self.filling = (self.folders.len() as u32, self.files_per_folder);
            self.folders.push(folder);
        }
        folder
    }

    /// One that was made for this, or else one that was there before.
    pub(super) fn take_empty(&mut self, random: &mut Rng) -> Entry<'a> {
        let parent = self.any_folder(random);
        self.empty.pop().unwrap_or_else(|| Entry { is_folder: true, ..self.unnamed(parent) })
    }

    pub(super) fn put_empty(&mut self, folder: Entry<'a>) {
        if self.empty.len() < MAX_FOLDERS {
            self.empty.push(folder);
        }
    }

    pub(super) fn renamed(&mut self, entry: Entry<'a>) -> Entry<'a> {
        Entry { name: &[], serial: self.unnamed(0).serial, ..entry }
    }

    /// Of the model's own, by the files that are created in them.
    fn any_folder(&self, random: &mut Rng) -> u32 {
        if self.creations.total() == 0 {
            0
        } else {
            self.creations.find(random.u64(..self.creations.total())) as u32
        }
    }

    fn is_root(&self, entry: &Entry<'_>) -> bool {
        entry.id == self.folders[0].id
    }

    pub(super) fn write_name(&self, entry: &Entry<'_>, out: &mut Vec<u8>) {
        match entry.name {
            _ if self.is_root(entry) => out.push(b'.'),
            // The tilde keeps it from meeting a name that was kept.
            [] => _ = write!(out, "{}~{}", if entry.is_folder { 'd' } else { 'f' }, entry.serial),
            name => out.extend_from_slice(name),
        }
    }

    pub(super) fn write_path(&self, entry: &Entry<'_>, out: &mut Vec<u8>) {
        if self.is_root(entry) {
            let _ = self.tenant.map_or(Ok(()), |tenant| write!(out, "/t~{tenant}"));
            if out.is_empty() {
                out.push(b'/');
            }
            return;
        }
        self.write_path(&self.folders[entry.parent as usize], out);
        if !out.ends_with(b"/") {
            out.push(b'/');
        }
        self.write_name(entry, out);
    }
}
