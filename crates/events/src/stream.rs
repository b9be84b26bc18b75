//! What events belong to: a device, a file system, or a pair of NFS peers.

use crate::Setting;

/// Numbers a source's streams from zero.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct StreamId(pub u16);

impl StreamId {
    /// For tables that hold something for each stream.
    pub fn index(self) -> usize {
        self.0.into()
    }
}

/// Where events are recorded. The numbers are those stored in files.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Layer {
    /// Its events are [`BlockRequest`]s.
    #[default]
    Block = 0,
    /// Its events are [`FileEvent`]s.
    Syscall = 1,
    /// Likewise.
    Nfs = 2,
}

impl Layer {
    /// In the order of their numbers.
    pub const ALL: &[Self] = &[Self::Block, Self::Syscall, Self::Nfs];

    /// Its name in JSON and CSV.
    pub const fn name(self) -> &'static str {
        match self {
            Self::Block => "block",
            Self::Syscall => "syscall",
            Self::Nfs => "nfs",
        }
    }
}

/// Introduces a stream before its first event, or brings its setting up to date.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Stream {
    /// What its events call it.
    pub id: StreamId,
    /// What people call it, such as `db1/nvme0n1`.
    pub name: String,
    /// Where it was recorded.
    pub setting: Setting,
    /// At which layer.
    pub layer: Layer,
}

impl Stream {
    /// A block stream with these fields.
    pub fn new(id: StreamId, name: String, setting: Setting) -> Self {
        Self { id, name, setting, layer: Layer::Block }
    }

    /// The same at another layer.
    #[must_use]
    pub fn at(self, layer: Layer) -> Self {
        Self { layer, ..self }
    }
}
