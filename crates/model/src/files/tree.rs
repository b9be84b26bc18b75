//! The folders and files that a workload found.

/// Deeper folders count as the one above.
pub(crate) const MAX_DEPTH: usize = 64;
pub(crate) const MAX_NAME: usize = 255;

/// What was used and was there before. What the workload did not touch is not known.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Tree {
    /// The root comes first, and each folder after its parent. The root also holds whatever was
    /// never seen by name.
    pub folders: Vec<Folder>,
}

/// A folder.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Folder {
    /// A place in [`Tree::folders`].
    pub parent: u32,
    /// Empty unless names are kept.
    pub name: Vec<u8>,
    /// The files that the workload creates in it, or in new folders below it.
    pub creations: u64,
    /// The files in it.
    pub files: Vec<FileGroup>,
}

/// One file, or several of about one size.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct FileGroup {
    /// Never zero.
    pub count: u64,
    /// Their mean size. Zero if unknown.
    pub size: u64,
    /// Empty unless names are kept and it is one file.
    pub name: Vec<u8>,
}

impl Tree {
    /// Every group, with its folder's place.
    pub fn groups(&self) -> impl Iterator<Item = (usize, &FileGroup)> + Clone {
        let folders = self.folders.iter().enumerate();
        folders.flat_map(|(place, folder)| folder.files.iter().map(move |group| (place, group)))
    }

    /// How many files it has.
    pub fn files(&self) -> u64 {
        self.groups().fold(0, |files, (_, group)| files.saturating_add(group.count))
    }

    /// Their total size.
    pub fn bytes(&self) -> u64 {
        self.groups().fold(0, |bytes, (_, group)| {
            bytes.saturating_add(group.count.saturating_mul(group.size))
        })
    }

    /// How many folders lie between the root and each.
    pub fn depths(&self) -> Vec<usize> {
        let mut depths = Vec::with_capacity(self.folders.len());
        for folder in &self.folders {
            depths.push(depths.get(folder.parent as usize).map_or(0, |depth| depth + 1));
        }
        depths
    }
}
