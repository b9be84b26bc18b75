//! Outputs that appear whole or not at all.

use std::{
    fs::{self, File, OpenOptions, Permissions},
    io::{self, Write},
    os::{
        fd::{AsFd, BorrowedFd},
        unix::fs::{FileTypeExt, PermissionsExt},
    },
    path::{Path, PathBuf},
};

use tempfile::NamedTempFile;

/// A file that takes its name only on [`commit`](Self::commit). Dropped before that, it leaves
/// nothing behind.
#[derive(Debug)]
pub struct AtomicFile(Destination);

#[derive(Debug)]
enum Destination {
    Staged {
        file: NamedTempFile,
        path: PathBuf,
    },
    /// It has its name already.
    Published {
        file: File,
        path: PathBuf,
    },
    /// A pipe or a character device such as `/dev/null`, which a rename would destroy.
    Stream(File),
}

impl AtomicFile {
    /// Starts a file that is to replace `path`, or what `path` links to.
    pub fn create(path: &Path) -> io::Result<Self> {
        let mut permissions = None;
        let path = match fs::metadata(path) {
            Ok(old) if old.is_file() => {
                permissions = Some(old.permissions());
                path.canonicalize()?
            }
            Ok(old) if old.file_type().is_block_device() => {
                return Err(io::Error::other("it is a block device"));
            }
            Ok(_) => {
                return Ok(Self(Destination::Stream(OpenOptions::new().write(true).open(path)?)));
            }
            Err(error) if error.kind() == io::ErrorKind::NotFound => std::path::absolute(path)?,
            Err(error) => return Err(error),
        };
        let folder = folder_of(&path);
        // Looked at first, so that the error does not name a temporary file.
        fs::metadata(folder)?;
        let file = tempfile::Builder::new()
            .prefix(".iomold-")
            .permissions(Permissions::from_mode(0o666))
            .tempfile_in(folder)
            .map_err(|error| io::Error::from(error.kind()))?;
        if let Some(permissions) = permissions {
            file.as_file().set_permissions(permissions)?;
        }
        Ok(Self(Destination::Staged { file, path }))
    }

    /// Finds out whether `path` could be written, and leaves it as it is.
    pub fn check(path: &Path) -> io::Result<()> {
        // Opening and closing a pipe would tell its reader that the output has ended.
        let is_pipe = fs::metadata(path).is_ok_and(|found| found.file_type().is_fifo());
        if is_pipe { Ok(()) } else { Self::create(path).map(drop) }
    }

    /// Gives the file its name now, for a format that is valid while it grows.
    pub fn publish_early(self) -> io::Result<Self> {
        Ok(Self(match self.0 {
            Destination::Staged { file, path } => {
                Destination::Published { file: file.persist(&path)?, path }
            }
            other => other,
        }))
    }

    /// Gives the file its name. On return, both survive a loss of power.
    pub fn commit(self) -> io::Result<()> {
        if !matches!(self.0, Destination::Stream(_)) {
            self.file().sync_all()?;
        }
        match self.publish_early()?.0 {
            Destination::Published { path, .. } => File::open(folder_of(&path))?.sync_all(),
            _ => Ok(()),
        }
    }

    fn file(&self) -> &File {
        match &self.0 {
            Destination::Staged { file, .. } => file.as_file(),
            Destination::Published { file, .. } | Destination::Stream(file) => file,
        }
    }

    /// Creates, fills and commits a file.
    pub fn write(path: &Path, content: &[u8]) -> io::Result<()> {
        let mut file = Self::create(path)?;
        file.write_all(content)?;
        file.commit()
    }
}

impl Write for AtomicFile {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.file().write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl AsFd for AtomicFile {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.file().as_fd()
    }
}

fn folder_of(path: &Path) -> &Path {
    path.parent().unwrap_or(path)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_old_content_stays_until_the_commit() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("out");
        fs::write(&path, "old").unwrap();

        let mut abandoned = AtomicFile::create(&path).unwrap();
        abandoned.write_all(b"half").unwrap();
        drop(abandoned);
        assert_eq!(fs::read(&path).unwrap(), b"old");
        assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 1);

        AtomicFile::write(&path, b"new").unwrap();
        assert_eq!(fs::read(&path).unwrap(), b"new");
    }

    #[test]
    fn a_link_and_the_old_permissions_are_kept() {
        let folder = tempfile::tempdir().unwrap();
        let (real, link) = (folder.path().join("real"), folder.path().join("link"));
        fs::write(&real, "old").unwrap();
        fs::set_permissions(&real, Permissions::from_mode(0o600)).unwrap();
        std::os::unix::fs::symlink(&real, &link).unwrap();

        AtomicFile::write(&link, b"new").unwrap();
        assert!(link.is_symlink());
        assert_eq!(fs::read(&real).unwrap(), b"new");
        assert_eq!(fs::metadata(&real).unwrap().permissions().mode() & 0o777, 0o600);
    }

    #[test]
    fn a_folder_is_refused() {
        let folder = tempfile::tempdir().unwrap();
        let error = AtomicFile::create(folder.path()).unwrap_err();
        assert_eq!(error.kind(), io::ErrorKind::IsADirectory);
    }
}
