//! What is checked before anything is made, be it a file for block requests or a tree of files.

use std::{
    fs, io,
    path::{Path, PathBuf},
};

/// The folder that `path` would be made in, without links.
pub(crate) fn folder_of(path: &Path) -> io::Result<PathBuf> {
    fs::canonicalize(path.parent().filter(|folder| *folder != "").unwrap_or(Path::new(".")))
}

/// Whether a new name in this folder is more likely a mistyped device.
pub(crate) fn holds_devices(folder: &Path) -> bool {
    folder.starts_with("/dev") && !folder.starts_with("/dev/shm")
}

/// The last twentieth of what is free is left to others.
pub(crate) fn fits(bytes: u64, free_bytes: u64) -> bool {
    bytes <= free_bytes - free_bytes / 20
}
