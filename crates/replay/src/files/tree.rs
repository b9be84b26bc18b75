//! The files and folders of a replay, as they stand after each event.
//!
//! Whatever an event needs and the tree lacks is *found*: it is noted as having been there from the
//! start. Every name on disk ends in a serial number, so no two can clash, whatever was lost.

use std::{hash::BuildHasher, sync::Arc};

use foldhash::{HashMap, quality::FixedState};
use iomold_events::{FileId, StreamId};
use iomold_executor::{Address, Found, Handle, Needed, NodeType};

/// Nodes are numbered from the replay's own folder, which is zero.
pub(super) type Serial = u64;
const TOP: Serial = 0;
/// What would lie deeper goes to the top of its stream instead.
const MAX_DEPTH: usize = 64;
/// Of a recorded name, so many bytes are kept.
const MAX_NAME: usize = 40;

/// A recorded name: its folder, and its hash.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct Key(Serial, u64);

#[derive(Debug)]
pub(super) struct Node {
    /// Where it is on disk, which is not always where its key says.
    pub(super) folder: Serial,
    name: Box<str>,
    key: Option<Key>,
    id: Option<(StreamId, FileId)>,
    /// Until an event shows it.
    pub(super) kind: Option<NodeType>,
    handle: Handle,
    pub(super) children: u32,
    pub(super) has_name: bool,
    pub(super) size: u64,
    /// Its size at the start can still be corrected, since it has not been cut.
    is_uncut: bool,
    /// What it has added to the space in use.
    growth: u64,
}

#[derive(Debug)]
pub(super) struct Tree {
    nodes: HashMap<Serial, Node>,
    names: HashMap<Key, Serial>,
    ids: HashMap<(StreamId, FileId), Serial>,
    roots: HashMap<StreamId, Serial>,
    last: Serial,
    growth: u64,
    made: u64,
    pub(super) needed: Needed,
}

impl Key {
    pub(super) fn new(folder: Serial, name: &[u8]) -> Self {
        Self(folder, FixedState::default().hash_one(name))
    }
}

impl Tree {
    pub(super) fn new() -> Self {
        let (mut nodes, names, ids, roots): (HashMap<_, _>, _, _, _) = Default::default();
        nodes.insert(TOP, Node::new(TOP, ".".into(), Some(NodeType::Folder), Handle::Found(0)));
        let found = vec![Found { folder: 0, name: ".".into(), kind: NodeType::Folder, size: 0 }];
        let needed = Needed { found, growth: 0, most_names: 1 };
        Self { nodes, names, ids, roots, last: TOP, growth: 0, made: 0, needed }
    }

    pub(super) fn node(&self, serial: Serial) -> &Node {
        &self.nodes[&serial]
    }

    fn node_mut(&mut self, serial: Serial) -> &mut Node {
        self.nodes.get_mut(&serial).expect("only living nodes are referred to")
    }

    pub(super) fn root(&mut self, stream: StreamId) -> Serial {
        let known = self.roots.get(&stream).copied();
        let root =
            known.unwrap_or_else(|| self.find(stream, TOP, b"stream", Some(NodeType::Folder)));
        *self.roots.entry(stream).or_insert(root)
    }

    /// It has a name, and is not the top of its stream.
    pub(super) fn is_movable(&self, serial: Serial) -> bool {
        self.node(serial).folder != TOP
    }

    pub(super) fn named(&self, key: Key) -> Option<Serial> {
        self.names.get(&key).copied()
    }

    pub(super) fn identified(&self, stream: StreamId, id: FileId) -> Option<Serial> {
        self.ids.get(&(stream, id)).copied()
    }

    /// Whatever had the key loses it, and stays on disk.
    pub(super) fn set_key(&mut self, serial: Serial, key: Option<Key>) {
        if let Some(old) = std::mem::replace(&mut self.node_mut(serial).key, key) {
            self.names.remove(&old);
        }
        if let Some(loser) = key.and_then(|key| self.names.insert(key, serial)) {
            self.node_mut(loser).key = None;
        }
    }

    /// Likewise.
    pub(super) fn set_id(&mut self, serial: Serial, id: Option<(StreamId, FileId)>) {
        if let Some(old) = std::mem::replace(&mut self.node_mut(serial).id, id) {
            self.ids.remove(&old);
        }
        if let Some(loser) = id.and_then(|id| self.ids.insert(id, serial)) {
            self.node_mut(loser).id = None;
        }
    }

    /// Returns whether it is of this kind, as it now is if that was open.
    pub(super) fn settle(&mut self, serial: Serial, kind: NodeType) -> bool {
        let node = self.node_mut(serial);
        let (was, handle) = (node.kind, node.handle.clone());
        node.kind.get_or_insert(kind);
        if let (None, Handle::Found(index)) = (was, handle) {
            self.needed.found[index as usize].kind = kind;
        }
        was.is_none_or(|was| was == kind)
    }

    /// Adds something that was there from the start.
    pub(super) fn find(
        &mut self,
        stream: StreamId,
        folder: Serial,
        name: &[u8],
        kind: Option<NodeType>,
    ) -> Serial {
        let is_fit = self.has_room(folder) && matches!(self.node(folder).handle, Handle::Found(_));
        let folder = if is_fit { folder } else { self.root(stream) };
        let index = self.needed.found.len() as u32;
        let serial = self.add(folder, name, kind, Handle::Found(index));
        let Handle::Found(folder) = self.node(folder).handle else {
            unreachable!("roots are found")
        };
        let (name, kind) = (self.node(serial).name.clone(), kind.unwrap_or(NodeType::File));
        self.needed.found.push(Found { folder, name, kind, size: 0 });
        self.needed.most_names += 1;
        serial
    }

    /// Adds something that an event makes, or a new name for `original`.
    pub(super) fn make(
        &mut self,
        stream: StreamId,
        folder: Serial,
        name: &[u8],
        kind: NodeType,
        original: Option<Serial>,
    ) -> Serial {
        let folder = if self.has_room(folder) { folder } else { self.root(stream) };
        let handle = original
            .map_or_else(|| Handle::Made(Arc::default()), |one| self.node(one).handle.clone());
        let serial = self.add(folder, name, Some(kind), handle);
        // The space of a file with several names is never taken to be freed.
        let inherited = original.map(|original| self.node_mut(original)).map(|original| {
            original.growth = 0;
            (original.size, original.is_uncut)
        });
        let node = self.node_mut(serial);
        (node.size, node.is_uncut) = inherited.unwrap_or_default();
        self.made += 1;
        let names = self.needed.found.len() as u64 + self.made;
        self.needed.most_names = self.needed.most_names.max(names);
        serial
    }

    fn add(
        &mut self,
        folder: Serial,
        name: &[u8],
        kind: Option<NodeType>,
        handle: Handle,
    ) -> Serial {
        let name = self.spell(name);
        self.node_mut(folder).children += 1;
        self.nodes.insert(self.last, Node::new(folder, name, kind, handle));
        self.last
    }

    /// A new name on disk, which is plain ASCII and is neither `.` nor `..`.
    fn spell(&mut self, name: &[u8]) -> Box<str> {
        self.last += 1;
        let plain = |byte: &u8| match byte {
            b'.' | b'-' => char::from(*byte),
            _ if byte.is_ascii_alphanumeric() => char::from(*byte),
            _ => '_',
        };
        format!("{}~{}", name.iter().take(MAX_NAME).map(plain).collect::<String>(), self.last)
            .into()
    }

    /// It, its folder and so on, without the replay's own.
    pub(super) fn lineage(&self, serial: Serial) -> impl Iterator<Item = Serial> {
        let all = std::iter::successors(Some(serial), |serial| Some(self.node(*serial).folder));
        all.take_while(|serial| *serial != TOP)
    }

    pub(super) fn has_room(&self, folder: Serial) -> bool {
        self.lineage(folder).nth(MAX_DEPTH).is_none()
    }

    /// Moves it to a new name in `folder`, or to the place of what it replaces.
    pub(super) fn rename(
        &mut self,
        serial: Serial,
        folder: Serial,
        name: &[u8],
        replaced: Option<Serial>,
    ) {
        let (folder, name) = match replaced.map(|replaced| self.node(replaced)) {
            Some(replaced) => (replaced.folder, replaced.name.clone()),
            None => (folder, self.spell(name)),
        };
        let old = self.node(serial).folder;
        self.node_mut(old).children -= 1;
        self.node_mut(folder).children += 1;
        let node = self.node_mut(serial);
        (node.folder, node.name) = (folder, name);
    }

    /// Takes its name away. It lives on, for whoever has it open, until it is forgotten.
    pub(super) fn unlink(&mut self, serial: Serial) {
        self.set_key(serial, None);
        let node = self.node_mut(serial);
        node.has_name = false;
        let folder = std::mem::replace(&mut node.folder, TOP);
        self.node_mut(folder).children -= 1;
    }

    pub(super) fn forget(&mut self, serial: Serial) {
        self.set_id(serial, None);
        if let Some(node) = self.nodes.remove(&serial) {
            self.growth = self.growth.saturating_sub(node.growth);
            self.made = self.made.saturating_sub(matches!(node.handle, Handle::Made(_)).into());
        }
    }

    /// The file is known to be at least so long, though no event has made it so.
    pub(super) fn observe_size(&mut self, serial: Serial, size: u64) {
        let node = self.node_mut(serial);
        if let (Handle::Found(index), Some(NodeType::File)) = (&node.handle, node.kind)
            && node.is_uncut
            && size > node.size
        {
            node.size = size;
            let index = *index as usize;
            self.needed.found[index].size = size.max(self.needed.found[index].size);
        }
    }

    /// Returns whether the file has become longer.
    pub(super) fn write(&mut self, serial: Serial, offset: u64, length: u64) -> bool {
        let node = self.nodes.get_mut(&serial).expect("only living nodes are referred to");
        let (was, first_size) = (
            node.size,
            match node.handle {
                Handle::Found(index) if node.is_uncut => self.needed.found[index as usize].size,
                _ => 0,
            },
        );
        node.size = node.size.max(offset + length);
        // Holes take no room, and neither does writing the same place again.
        let more =
            length.max(4096).min(node.size.saturating_sub(first_size).saturating_sub(node.growth));
        node.growth += more;
        self.growth = self.growth.saturating_add(more);
        self.needed.growth = self.needed.growth.max(self.growth);
        node.size > was
    }

    pub(super) fn truncate(&mut self, serial: Serial, size: u64) {
        let node = self.node_mut(serial);
        let freed = node.growth.saturating_sub(size);
        (node.size, node.is_uncut, node.growth) = (size, false, node.growth - freed);
        self.growth = self.growth.saturating_sub(freed);
    }

    pub(super) fn place(&self, serial: Serial, is_remote: bool) -> Address {
        let node = self.node(serial);
        Address {
            handle: Some(node.handle.clone()),
            ..self.place_in(node.folder, &node.name, is_remote)
        }
    }

    /// Of a name that is not in the tree.
    pub(super) fn place_in(&self, folder: Serial, name: &str, is_remote: bool) -> Address {
        // Renames can stack folders higher than any path reaches.
        let folders = self.lineage(folder).take(if is_remote { 0 } else { 4 * MAX_DEPTH });
        let mut names: Vec<&str> = folders.map(|folder| &*self.node(folder).name).collect();
        names.reverse();
        names.push(name);
        Address { path: names.join("/"), folder: self.node(folder).handle.clone(), handle: None }
    }
}

impl Node {
    fn new(folder: Serial, name: Box<str>, kind: Option<NodeType>, handle: Handle) -> Self {
        let (key, id, children, size, growth) = Default::default();
        Self {
            folder,
            name,
            key,
            id,
            kind,
            handle,
            children,
            has_name: true,
            size,
            is_uncut: true,
            growth,
        }
    }
}
