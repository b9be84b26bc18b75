//! Finds what an event's names and identities refer to, and adds to the tree what it lacks.

use iomold_events::{FileId, Name, Parent, StreamId};
use iomold_executor::NodeType;

use super::tree::{Key, Serial, Tree};

/// One of an event's two names, with what else the event says of the file.
#[derive(Clone, Copy)]
pub(super) struct Mention<'a> {
    pub(super) stream: StreamId,
    pub(super) name: Name<'a>,
    pub(super) file: Option<FileId>,
    /// The event has a path at all, and does not go by a descriptor or a handle alone.
    pub(super) has_path: bool,
}

impl Tree {
    /// What an event acts on: by its name, or else by its identity, or else newly found.
    pub(super) fn subject(&mut self, name: Mention<'_>, kind: Option<NodeType>) -> Serial {
        let (stream, (folder, last)) = (name.stream, self.locate(name, true));
        if last.is_none() && name.file.is_none() && kind.is_none_or(|kind| kind == NodeType::Folder)
        {
            return folder;
        }
        let key = last.map(|last| Key::new(folder, last));
        // Events that say nothing of their files share one of each kind.
        let nameless =
            FileId { device: u32::MAX, inode: kind.map_or(0, |kind| kind as u64), generation: 0 };
        let id = name.file.or(key.is_none().then_some(nameless));
        let identified = id.and_then(|id| self.identified(stream, id));
        let identified = identified.filter(|serial| key.is_none() || self.is_movable(*serial));
        let mut known = key.and_then(|key| self.named(key)).into_iter().chain(identified);
        let known = known.find(|serial| kind.is_none_or(|kind| self.settle(*serial, kind)));
        let subject =
            known.unwrap_or_else(|| self.find(stream, folder, last.unwrap_or(b"file"), kind));
        if key.is_some() {
            self.set_key(subject, key);
        }
        if let Some(id) = id {
            self.set_id(subject, Some((stream, id)));
        }
        subject
    }

    /// The folder that holds a name, and the name's last part. Unless `finds`, it goes only as far
    /// as the folders are known.
    pub(super) fn locate<'a>(
        &mut self,
        mention: Mention<'a>,
        finds: bool,
    ) -> (Serial, Option<&'a [u8]>) {
        let Mention { stream, name: Name { parent, last }, .. } = mention;
        let mut folder = self.root(stream);
        let path = match parent {
            Parent::Path(path) => path,
            Parent::Id(id) => {
                let known = self.identified(stream, id).filter(|known| self.is_folder(*known));
                let folder = known.unwrap_or_else(|| {
                    self.find(stream, folder, b"folder", Some(NodeType::Folder))
                });
                self.set_id(folder, Some((stream, id)));
                return (folder, last);
            }
        };
        for part in Parent::folders(path) {
            let key = Key::new(folder, part);
            match self.named(key).filter(|known| self.is_folder(*known)) {
                Some(known) => folder = known,
                None if finds => {
                    folder = self.find(stream, folder, part, Some(NodeType::Folder));
                    self.set_key(folder, Some(key));
                }
                None => break,
            }
        }
        (folder, last)
    }

    fn is_folder(&mut self, serial: Serial) -> bool {
        self.node(serial).has_name && self.settle(serial, NodeType::Folder)
    }
}
