//! A path, put together from the parts in which the probes send it.

use std::{
    ffi::OsStr,
    os::unix::ffi::OsStrExt,
    path::{Path, PathBuf},
};

use iomold_ebpf::syscall::Text;

/// First what the caller wrote, and then each name from where that starts up to the root.
#[derive(Debug, Default)]
pub(super) struct Written(Vec<Vec<u8>>);

impl Written {
    pub(super) fn add(&mut self, text: &Text) {
        let part = &text.bytes[..text.length.into()];
        match self.0.last_mut() {
            Some(name) if text.begins_name == 0 => name.extend(part),
            _ => self.0.push(part.to_vec()),
        }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Empty if no part has come.
    pub(super) fn path(&self) -> PathBuf {
        if self.is_empty() { PathBuf::new() } else { assemble(&self.0) }
    }

    /// The folder that the caller's text starts from, unless that is the root.
    pub(super) fn start(&self) -> Option<PathBuf> {
        self.0.get(1..).filter(|above| !above.is_empty()).map(assemble)
    }
}

fn assemble(names: &[Vec<u8>]) -> PathBuf {
    let mut path = vec![b'/'];
    for name in names.iter().rev() {
        path.push(b'/');
        path.extend(name);
    }
    Path::new(OsStr::from_bytes(&path)).components().collect()
}
