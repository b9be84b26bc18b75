//! How a file event names its file. The model and the replayer both read names through this, so
//! they agree on what a path, or an NFS parent, means.

use crate::{FileDetails, FileEvent, FileId};

/// One of the two names that a file event may have.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Name<'a> {
    /// The folder that holds it.
    pub parent: Parent<'a>,
    /// Its last part, unless it has none or that is `.` or `..`.
    pub last: Option<&'a [u8]>,
}

/// How an event tells the folder that holds a name.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Parent<'a> {
    /// By the path that leads to it from the root, as a syscall does.
    Path(&'a [u8]),
    /// By its identity, as NFS does.
    Id(FileId),
}

impl<'a> Name<'a> {
    /// The name that an event is about.
    pub fn of(event: &FileEvent, details: &FileDetails<'a>) -> Self {
        Self::new(event.parent, details.path)
    }

    /// The new name of a `rename` or a `link`.
    pub fn other_of(event: &FileEvent, details: &FileDetails<'a>) -> Self {
        Self::new(event.other_parent, details.other_path)
    }

    fn new(parent: Option<u64>, path: &'a [u8]) -> Self {
        let start = path.iter().rposition(|byte| *byte == b'/').map_or(0, |slash| slash + 1);
        let (above, last) = path.split_at(start);
        let parent = match parent {
            Some(inode) if above.is_empty() => {
                Parent::Id(FileId { device: 0, inode, generation: 0 })
            }
            _ => Parent::Path(above),
        };
        Self { parent, last: Some(last).filter(|last| !matches!(*last, b"" | b"." | b"..")) }
    }
}

impl Parent<'_> {
    /// The names of the folders along `path`, from the root, with `.` and `..` worked out.
    pub fn folders(path: &[u8]) -> Vec<&[u8]> {
        let mut folders = Vec::new();
        for name in path.split(|byte| *byte == b'/') {
            match name {
                b"" | b"." => {}
                b".." => _ = folders.pop(),
                _ => folders.push(name),
            }
        }
        folders
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_whole_path_wins_over_a_parents_number() {
        let whole = Name::new(Some(7), b"/a/./b/../c/d");
        assert_eq!(whole, Name { parent: Parent::Path(b"/a/./b/../c/"), last: Some(b"d") });
        assert_eq!(Parent::folders(b"/a/./b/../c/"), [b"a", b"c"]);
        let parent = Parent::Id(FileId { device: 0, inode: 7, generation: 0 });
        assert_eq!(Name::new(Some(7), b".."), Name { parent, last: None });
    }
}
