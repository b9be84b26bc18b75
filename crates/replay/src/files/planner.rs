//! Turns each event into an action that can succeed on the tree as it then stands.

use foldhash::HashSet;
use iomold_events::{Batch, FileDetails, FileEvent, FileFlags, Layer, Name, StreamId};
use iomold_executor::{Action, Address, Call, Needed, NodeType};
use iomold_units::count;

use super::{
    descriptors::Descriptors,
    names::Mention,
    order::{Touched, Use},
    tree::{Key, Serial, Tree},
};
use crate::{Error, error::refuse, measure::Change};

/// That are there at once.
const MAX_NAMES: u64 = 1 << 22;
/// No node has this serial number.
const MISSING: &str = "missing~0";

#[derive(Debug)]
pub(crate) struct Planner {
    is_remote: bool,
    /// Their events have handles, which need no open file.
    nfs_streams: HashSet<StreamId>,
    tree: Tree,
    descriptors: Descriptors,
    /// By the last action.
    pub(super) touched: Touched,
}

impl Planner {
    pub(super) fn new(is_remote: bool) -> Self {
        let (nfs_streams, touched) = Default::default();
        Self { is_remote, nfs_streams, tree: Tree::new(), descriptors: Descriptors::new(), touched }
    }

    /// Follows the events only to learn what they need.
    pub(crate) fn rehearse(&mut self, batch: &Batch) -> Result<(), Error> {
        self.meet(batch);
        for event in &batch.file_events {
            let _ = self.plan(event, batch.details_of(event));
        }
        if self.tree.needed.most_names > MAX_NAMES {
            refuse!(
                "the workload has over {} files at once; take a part with --until",
                count(MAX_NAMES)
            );
        }
        Ok(())
    }

    pub(crate) fn into_needed(self) -> Needed {
        self.tree.needed
    }

    pub(super) fn meet(&mut self, batch: &Batch) {
        let streams = batch.streams.iter().filter(|stream| stream.layer == Layer::Nfs);
        self.nfs_streams.extend(streams.map(|stream| stream.id));
    }

    /// An error says why the event is left out.
    pub(super) fn plan(
        &mut self,
        event: &FileEvent,
        details: FileDetails<'_>,
    ) -> Result<Action, Change> {
        self.touched.uses.clear();
        (self.touched.is_barrier, self.touched.may_fail) = (false, event.error.is_some());
        while let Some(closed) = self.descriptors.evict() {
            self.release(closed);
        }
        let call = Call::of(event)
            .filter(|call| call.is_possible(self.is_remote))
            .ok_or(Change::NoCall)?;
        let name = Mention {
            stream: event.stream,
            name: Name::of(event, &details),
            file: event.file,
            has_path: !details.path.is_empty(),
        };
        let other = Mention { name: Name::other_of(event, &details), ..name };
        let mut action = match call {
            _ if event.error.is_some() => self.fail(call, event, name)?,
            _ if call.makes_name() => self.make(call, event, name),
            Call::Remove | Call::RemoveFolder => self.remove(call, event, name)?,
            Call::Rename => self.rename(event, name, other)?,
            Call::Link => self.link(event, name, other)?,
            Call::Close => self.close(event)?,
            _ => self.visit(call, event, name)?,
        };
        if matches!(call, Call::Write { .. }) {
            action.hashes = details.hashes.into();
        }
        Ok(action)
    }

    /// What failed fails again, and changes nothing.
    fn fail(&mut self, call: Call, event: &FileEvent, name: Mention<'_>) -> Result<Action, Change> {
        let is_by_name = call.makes_name()
            || matches!(call, Call::Remove | Call::RemoveFolder | Call::Rename | Call::Link);
        match call {
            Call::Write { .. } | Call::Truncate(_) | Call::Allocate { .. } | Call::Close => {
                return Err(Change::Impossible);
            }
            _ if !name.has_path && !is_by_name => return self.visit(call, event, name),
            _ => {}
        }
        let (folder, _) = self.tree.locate(name, false);
        self.touched.uses.push((folder, Use::Visits));
        let place = |name: &str| self.tree.place_in(folder, name, self.is_remote);
        let subject = place(if call.makes_name() { "." } else { MISSING });
        Ok(Action { other: Some(place(MISSING)), ..Action::new(call, subject) })
    }

    fn make(&mut self, call: Call, event: &FileEvent, name: Mention<'_>) -> Action {
        let kind = match call {
            Call::MakeFolder => NodeType::Folder,
            Call::MakeSymlink => NodeType::Symlink,
            Call::MakePipe => NodeType::Pipe,
            _ => NodeType::File,
        };
        let made = self.add_name(name, kind, None);
        self.tree.set_id(made, event.file.map(|id| (event.stream, id)));
        let mut action = Action::new(call, self.place(made));
        if call == Call::Create && !self.is_remote {
            let is_direct = event.flags.contains(FileFlags::DIRECT);
            action.descriptor = Some(self.descriptors.open(made, is_direct, false, true));
        }
        action
    }

    fn link(
        &mut self,
        event: &FileEvent,
        name: Mention<'_>,
        other: Mention<'_>,
    ) -> Result<Action, Change> {
        let original = self.tree.subject(name, Some(NodeType::File));
        if !self.tree.node(original).has_name {
            return Err(Change::Impossible);
        }
        self.touched.uses.push((original, Use::Changes));
        let link = self.add_name(other, NodeType::File, Some(original));
        // The old name is often removed next, and the identity must outlast it.
        self.tree.set_id(link, event.file.map(|id| (event.stream, id)));
        Ok(Action {
            other: Some(self.place(link)),
            ..Action::new(Call::Link, self.place(original))
        })
    }

    fn add_name(&mut self, name: Mention<'_>, kind: NodeType, original: Option<Serial>) -> Serial {
        let (folder, last) = self.tree.locate(name, true);
        let made = self.tree.make(name.stream, folder, last.unwrap_or_default(), kind, original);
        self.tree.set_key(made, last.map(|last| Key::new(folder, last)));
        self.touch_with_folder(made);
        made
    }

    fn remove(
        &mut self,
        call: Call,
        event: &FileEvent,
        name: Mention<'_>,
    ) -> Result<Action, Change> {
        let is_folder = call == Call::RemoveFolder || event.flags.contains(FileFlags::FOLDER);
        let removed = self.movable(name, is_folder)?;
        self.touch_with_folder(removed);
        self.tree.settle(removed, NodeType::File);
        let (node, place) = (self.tree.node(removed), self.place(removed));
        let call =
            if node.kind == Some(NodeType::Folder) { Call::RemoveFolder } else { Call::Remove };
        // The removal of something in it was lost.
        if node.children > 0 {
            self.touched.may_fail = true;
            self.tree.set_key(removed, None);
        } else {
            self.unlink(removed);
        }
        Ok(Action::new(call, place))
    }

    fn rename(
        &mut self,
        event: &FileEvent,
        name: Mention<'_>,
        other: Mention<'_>,
    ) -> Result<Action, Change> {
        let is_folder = event.flags.contains(FileFlags::FOLDER);
        let moved = self.movable(name, is_folder)?;
        let (folder, last) = self.tree.locate(other, true);
        let last = last.ok_or(Change::Impossible)?;
        let key = Key::new(folder, last);
        let replaced = self.tree.named(key).filter(|replaced| {
            let is_plain = |tree: &mut Tree, serial| tree.settle(serial, NodeType::File);
            *replaced != moved
                && is_plain(&mut self.tree, *replaced)
                && is_plain(&mut self.tree, moved)
        });
        if !self.tree.has_room(folder) || self.tree.lineage(folder).any(|above| above == moved) {
            return Err(Change::Impossible);
        }
        let subject = self.place(moved);
        self.touch_with_folder(moved);
        self.touched.is_barrier =
            matches!(self.tree.node(moved).kind, None | Some(NodeType::Folder));
        self.tree.rename(moved, folder, last, replaced);
        self.touched.uses.push((self.tree.node(moved).folder, Use::Visits));
        if let Some(replaced) = replaced {
            self.touched.uses.push((replaced, Use::Changes));
            self.unlink(replaced);
        }
        self.tree.set_key(moved, Some(key));
        Ok(Action { other: Some(self.place(moved)), ..Action::new(Call::Rename, subject) })
    }

    fn close(&mut self, event: &FileEvent) -> Result<Action, Change> {
        let file = event
            .file
            .and_then(|id| self.tree.identified(event.stream, id))
            .ok_or(Change::NotOpen)?;
        let descriptor = self.descriptors.close(file).ok_or(Change::NotOpen)?;
        let action =
            Action { descriptor: Some(descriptor), ..Action::new(Call::Close, self.place(file)) };
        self.touched.uses.push((file, Use::Visits));
        self.release(file);
        Ok(action)
    }

    /// Everything that leaves the names as they are.
    fn visit(
        &mut self,
        call: Call,
        event: &FileEvent,
        name: Mention<'_>,
    ) -> Result<Action, Change> {
        let is_open = matches!(call, Call::Open { .. });
        let needs_descriptor = match call {
            Call::Stat | Call::Touch => !name.has_path && !self.nfs_streams.contains(&name.stream),
            _ => call.needs_open_file(),
        };
        let kind = match call {
            Call::Open { truncates: true }
            | Call::Map
            | Call::Truncate(_)
            | Call::Read { .. }
            | Call::Write { .. }
            | Call::Allocate { .. } => Some(NodeType::File),
            Call::List { .. } => Some(NodeType::Folder),
            Call::ReadLink => Some(NodeType::Symlink),
            _ => event.flags.contains(FileFlags::FOLDER).then_some(NodeType::Folder),
        };
        let mut subject = self.tree.subject(name, kind);
        if needs_descriptor
            && !self.tree.settle(subject, NodeType::File)
            && self.tree.node(subject).kind != Some(NodeType::Folder)
        {
            subject = self.tree.subject(name, Some(NodeType::File));
        }
        let call = match call {
            // NFS 3 can only set the length.
            Call::Allocate { offset, size }
                if self.is_remote && offset + size > self.tree.node(subject).size =>
            {
                Call::Truncate(offset + size)
            }
            _ => call,
        };
        self.touched.is_barrier = call == Call::SyncAll;
        let how = self.resize(subject, call, event);
        self.touched.uses.push((subject, how));

        let (node, mut action) = (self.tree.node(subject), Action::new(call, self.place(subject)));
        let (is_folder, is_direct) =
            (node.kind == Some(NodeType::Folder), event.flags.contains(FileFlags::DIRECT));
        if !node.has_name {
            // Only its descriptors still lead to it.
            if is_open || !needs_descriptor && !matches!(call, Call::Stat | Call::Touch) {
                return Err(Change::Impossible);
            }
            action.descriptor = self.descriptors.of(subject, None);
        } else if needs_descriptor && !self.is_remote {
            let known = self
                .descriptors
                .of(subject, call.moves_data().then_some(is_direct))
                .filter(|_| !is_open);
            let open =
                || self.descriptors.open(subject, is_direct && !is_folder, is_folder, is_open);
            action.descriptor = Some(known.unwrap_or_else(open));
        }
        Ok(action)
    }

    fn resize(&mut self, file: Serial, call: Call, event: &FileEvent) -> Use {
        // These give the length that they leave.
        let is_after = matches!(call, Call::Truncate(_) | Call::Allocate { .. })
            || matches!(call, Call::Write { .. }) && event.flags.contains(FileFlags::URING);
        self.tree.observe_size(file, event.file_size.filter(|_| !is_after).unwrap_or(0));
        match call {
            Call::Read { offset, size } => {
                let read = event.transferred.unwrap_or(if event.file_size.is_some() {
                    0
                } else {
                    size.into()
                });
                self.tree
                    .observe_size(file, if read > 0 { offset.saturating_add(read) } else { 0 });
                Use::Reads
            }
            Call::Write { offset, size, .. } => {
                Use::Writes { lengthens: self.tree.write(file, offset, size.into()) }
            }
            Call::Allocate { offset, size } => {
                Use::Writes { lengthens: self.tree.write(file, offset, size) }
            }
            Call::Truncate(_) | Call::Open { truncates: true } => {
                self.tree.truncate(file, if let Call::Truncate(size) = call { size } else { 0 });
                Use::Changes
            }
            Call::Sync { .. } | Call::SyncRange { .. } => Use::Syncs,
            _ => Use::Visits,
        }
    }

    fn movable(&mut self, name: Mention<'_>, is_folder: bool) -> Result<Serial, Change> {
        let subject = self.tree.subject(name, is_folder.then_some(NodeType::Folder));
        self.tree.is_movable(subject).then_some(subject).ok_or(Change::Impossible)
    }

    fn touch_with_folder(&mut self, serial: Serial) {
        self.touched
            .uses
            .extend([(serial, Use::Changes), (self.tree.node(serial).folder, Use::Visits)]);
    }

    fn unlink(&mut self, serial: Serial) {
        if self.tree.node(serial).kind == Some(NodeType::Folder) {
            self.descriptors.close_all(serial);
        }
        self.tree.unlink(serial);
        self.release(serial);
    }

    /// Forgets it, if neither a name nor a descriptor leads to it.
    fn release(&mut self, serial: Serial) {
        if !self.tree.node(serial).has_name && !self.descriptors.is_open(serial) {
            self.tree.forget(serial);
        }
    }

    fn place(&self, serial: Serial) -> Address {
        self.tree.place(serial, self.is_remote)
    }
}
