//! Works out which file an event is about, whether it goes by name or by identity, and learns the
//! tree on the way. It also notices what cannot have happened without an event that is missing.

use foldhash::HashMap;
use iomold_events::{FileDetails, FileEvent, FileFlags, FileId, FileOp, Name, Parent};
use iomold_locality::scramble;

use crate::Step;

pub(super) const ROOT: u32 = 0;
/// In place of a node, for a name that has been seen to go.
const GONE: u32 = u32::MAX;

#[derive(Debug, Default)]
pub(super) struct Node {
    /// Tells it from all other files, even after the node has been reused.
    key: u64,
    /// The alias of its identity, or zero.
    id: u64,
    /// The nearest folder above it that was there before, if it has been seen by name.
    pub(super) parent: Option<u32>,
    /// As first seen. For a folder, the files that were created in it.
    pub(super) amount: Option<u64>,
    pub(super) name: Box<[u8]>,
    pub(super) is_folder: bool,
    /// Also set for a node that is not in use.
    pub(super) is_new: bool,
}

#[derive(Debug)]
pub(super) struct Names {
    pub(super) nodes: Vec<Node>,
    /// From the hash of an identity, or of a folder and a name.
    aliases: HashMap<u64, u32>,
    free: Vec<u32>,
    last_folder: (Vec<u8>, Folder),
    created: u64,
    pub(super) budget: usize,
    pub(super) is_exact: bool,
    keeps_spelling: bool,
}

#[derive(Clone, Copy, Debug, Default)]
struct Folder {
    key: u64,
    /// Itself if it was there before, and otherwise the nearest above it that was.
    home: u32,
}

#[derive(Clone, Copy, Debug)]
struct FolderEntry<'a> {
    home: u32,
    name: &'a [u8],
    alias: u64,
}

/// What an event that succeeded is about.
#[derive(Clone, Copy, Debug)]
pub(super) struct Subject {
    pub(super) key: u64,
    pub(super) is_folder: bool,
    pub(super) is_created: bool,
    /// Its name was seen to go, and not to come back.
    pub(super) lacks_creation: bool,
    /// The key of a file that had the name that it creates, and was not seen to go.
    pub(super) lacks_removal: Option<u64>,
}

/// What the caller knows of an event and its files.
pub(super) struct Hints<F> {
    /// A file that is new to the table may be left out of it.
    pub(super) is_sampled_out: bool,
    /// Whether a key has been used lately, and if so whether its file was created.
    pub(super) is_recent: F,
}

pub(super) fn alias_of(FileId { device, inode, generation }: FileId) -> u64 {
    scramble(scramble(inode) ^ (u64::from(device) << 32 | u64::from(generation))) | 1
}

fn alias_in(folder: Folder, name: &[u8]) -> u64 {
    let word = |bytes: &[u8]| bytes.iter().fold(1, |word: u64, byte| word << 8 | u64::from(*byte));
    name.chunks(7).fold(scramble(folder.key), |hash, bytes| scramble(hash ^ word(bytes))) & !1
}

impl Names {
    pub(super) fn new(budget: usize, keeps_spelling: bool) -> Self {
        let nodes = vec![Node { is_folder: true, ..Node::default() }];
        let (aliases, free, last_folder) = Default::default();
        Self {
            nodes,
            aliases,
            free,
            last_folder,
            created: 0,
            budget,
            is_exact: true,
            keeps_spelling,
        }
    }

    /// Whether the table must see this event, even under sampling.
    pub(super) fn depends_on(event: &FileEvent, details: &FileDetails<'_>) -> bool {
        let changes = creates(event) || Step::is_removal(event.op) || event.op == FileOp::Rename;
        changes || event.file.is_some() && !details.path.is_empty()
    }

    pub(super) fn subject(
        &mut self,
        event: &FileEvent,
        details: &FileDetails<'_>,
        hints: &Hints<impl Fn(u64) -> Option<bool>>,
    ) -> Option<Subject> {
        let other_place = self.place(Name::other_of(event, details));
        let place = if event.op == FileOp::Link {
            other_place
        } else {
            self.place(Name::of(event, details))
        };
        let id = event.file.map(alias_of);
        let raw_key = place.map(|place| place.alias).or(id)?;
        let named = place.and_then(|place| self.aliases.get(&place.alias)).copied();
        let (by_name, by_id) =
            (named.filter(|node| *node != GONE), id.and_then(|id| self.live(id)));

        // NFS may be asked to create what is there, and say that it has.
        let is_there =
            event.op == FileOp::Create && by_name.is_some() && (id.is_none() || by_id == by_name);
        let is_created = creates(event) && !is_there;
        let lacks_creation = !is_created && named == Some(GONE) && by_id.is_none();
        let replaced = by_name.filter(|node| is_created && !self.nodes[*node as usize].is_folder);
        let lacks_removal = replaced.map(|node| self.nodes[node as usize].key);
        if let Some(node) = replaced {
            self.discard(node);
        }

        let is_new = is_created || lacks_creation;
        let (key, node) = match by_id.or(by_name).filter(|_| !is_new) {
            Some(node) => (self.nodes[node as usize].key, Some(node)),
            None if is_new => {
                self.created += 1;
                let key =
                    id.filter(|_| by_id.is_none()).unwrap_or(scramble(raw_key ^ self.created));
                (key, self.add(key, true))
            }
            None => {
                let key = id.filter(|id| (hints.is_recent)(*id).is_some()).unwrap_or(raw_key);
                let is_left_out = hints.is_sampled_out || (hints.is_recent)(key) == Some(true);
                let node = if is_left_out { None } else { self.add(key, false) };
                (id.filter(|_| node.is_none()).unwrap_or(key), node)
            }
        };
        let mut is_folder = event.flags.contains(FileFlags::FOLDER)
            || matches!(event.op, FileOp::Mkdir | FileOp::Rmdir);
        if let Some(node) = node {
            // The name was seen alone before, and turns out to be this file's.
            if let Some(other) = by_name.filter(|other| *other != node && !is_new) {
                self.merge(other);
            }
            is_folder |= self.nodes[node as usize].is_folder;
            self.describe(node, place, id, is_folder, event.file_size);
            let amount = &mut self.nodes[node as usize].amount;
            *amount = (*amount).max(least_size(event).filter(|_| !is_folder));
        }
        if let Some(place) = place.filter(|_| is_new && !is_folder) {
            *self.nodes[place.home as usize].amount.get_or_insert(0) += 1;
        }
        self.change_names(event.op, [place, other_place], node, is_folder);
        Some(Subject { key, is_folder, is_created, lacks_creation, lacks_removal })
    }

    fn change_names(
        &mut self,
        op: FileOp,
        [place, other]: [Option<FolderEntry<'_>>; 2],
        node: Option<u32>,
        is_folder: bool,
    ) {
        let Some(place) = place.filter(|_| Step::is_removal(op) || op == FileOp::Rename) else {
            return;
        };
        self.bind(place.alias, GONE);
        if is_folder {
            self.last_folder = Default::default();
        }
        match other.filter(|_| op == FileOp::Rename) {
            None => {
                if let Some(node) = node {
                    self.discard(node);
                }
            }
            Some(other) => {
                if let Some(old) = self.live(other.alias).filter(|old| Some(*old) != node) {
                    self.discard(old);
                }
                match node {
                    Some(node) => self.bind(other.alias, node),
                    None => _ = self.aliases.remove(&other.alias),
                }
            }
        }
    }

    fn place<'a>(&mut self, Name { parent, last }: Name<'a>) -> Option<FolderEntry<'a>> {
        let name = last?;
        let folder = match parent {
            Parent::Id(id) => self.folder(None, alias_of(id)),
            Parent::Path(path) => self.folder_at(path),
        };
        Some(FolderEntry { home: folder.home, name, alias: alias_in(folder, name) })
    }

    fn folder_at(&mut self, path: &[u8]) -> Folder {
        if self.last_folder.0 != path {
            let mut folder = Folder::default();
            for name in Parent::folders(path) {
                let place = FolderEntry { home: folder.home, name, alias: alias_in(folder, name) };
                folder = self.folder(Some(place), place.alias);
            }
            self.last_folder = (path.to_vec(), folder);
        }
        self.last_folder.1
    }

    fn folder(&mut self, place: Option<FolderEntry<'_>>, alias: u64) -> Folder {
        let Some(index) = self.live(alias).or_else(|| self.add(alias, false)) else {
            return Folder { key: alias, home: place.map_or(ROOT, |place| place.home) };
        };
        self.describe(index, place, place.is_none().then_some(alias), true, None);
        let node = &self.nodes[index as usize];
        Folder {
            key: node.key,
            home: if node.is_new { node.parent.unwrap_or(ROOT) } else { index },
        }
    }

    fn describe(
        &mut self,
        index: u32,
        place: Option<FolderEntry<'_>>,
        id: Option<u64>,
        is_folder: bool,
        size: Option<u64>,
    ) {
        let node = &mut self.nodes[index as usize];
        if is_folder && !std::mem::replace(&mut node.is_folder, true) {
            node.amount = None;
        }
        node.amount = node.amount.or(size.filter(|_| !is_folder));
        if let Some(place) = place.filter(|place| node.parent.is_none() && place.home != index) {
            node.parent = Some(place.home);
            node.name = if self.keeps_spelling && !node.is_new {
                place.name.into()
            } else {
                Box::default()
            };
        }
        if let Some(id) = id.filter(|id| *id != node.id) {
            let earlier = std::mem::replace(&mut node.id, id);
            self.unbind(earlier, index);
            self.bind(id, index);
        }
        if let Some(place) = place {
            self.bind(place.alias, index);
        }
    }

    fn live(&self, alias: u64) -> Option<u32> {
        self.aliases.get(&alias).copied().filter(|node| *node != GONE)
    }

    fn bind(&mut self, alias: u64, node: u32) {
        if self.aliases.len() >= 3 * self.budget && !self.aliases.contains_key(&alias) {
            self.aliases.retain(|_, node| *node != GONE);
            // Only hard links can fill it with live names.
            if self.aliases.len() >= 5 * self.budget / 2 {
                (self.aliases, self.is_exact) = (HashMap::default(), false);
            }
        }
        self.aliases.insert(alias, node);
    }

    fn unbind(&mut self, alias: u64, node: u32) {
        if self.aliases.get(&alias) == Some(&node) {
            self.aliases.remove(&alias);
        }
    }

    fn add(&mut self, key: u64, is_new: bool) -> Option<u32> {
        let has_room = self.nodes.len() < self.budget;
        let index = self.free.pop().or(has_room.then_some(self.nodes.len() as u32));
        self.is_exact &= index.is_some();
        self.nodes.resize_with(self.nodes.len().max(index? as usize + 1), Node::default);
        self.nodes[index? as usize] = Node { key, is_new, ..Node::default() };
        index
    }

    /// A file that came and went takes no room.
    fn discard(&mut self, index: u32) {
        let node = &mut self.nodes[index as usize];
        if node.is_new && !node.is_folder && node.key != 0 {
            let id = std::mem::replace(node, Node { is_new: true, ..Node::default() }).id;
            self.unbind(id, index);
            self.free.push(index);
        }
    }

    fn merge(&mut self, index: u32) {
        let node = &mut self.nodes[index as usize];
        node.is_new |= !node.is_folder && node.id == 0;
        self.discard(index);
    }
}

/// What a read shows of a file whose size it does not give.
pub(super) fn least_size(event: &FileEvent) -> Option<u64> {
    let length = event.transferred.filter(|length| *length > 0 && event.op.is_read())?;
    event.offset.filter(|_| event.file_size.is_none())?.checked_add(length)
}

fn creates(event: &FileEvent) -> bool {
    use FileOp::{Create, Link, Mkdir, Mknod, Symlink};
    event.flags.contains(FileFlags::CREATED)
        || matches!(event.op, Create | Mkdir | Mknod | Symlink | Link)
}
