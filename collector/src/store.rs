//! Where sealed models are kept: immutable files, by host and date.

use std::{
    ffi::OsString,
    fs::{self, File},
    io,
    os::unix::ffi::OsStringExt,
    path::{Path, PathBuf},
};

use iomold_model::{FileError, Model};
use iomold_trace::AtomicFile;
use jiff::Timestamp;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};

/// Escaped in a host's name, so that it stays one folder's name.
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.');

/// Why a store cannot be used.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum StoreError {
    /// The URL names no place that iomold can write to.
    #[error("cannot use {0:?} as a store; give a folder, or a URL such as file:///var/lib/iomold")]
    BadUrl(String),
    /// The file system refused.
    #[error("cannot write to {}", path.display())]
    Write {
        /// What was to be written.
        path: PathBuf,
        /// What went wrong.
        source: io::Error,
    },
    /// The model has no stored form.
    #[error("cannot encode the model")]
    Encode(#[from] FileError),
}

/// A folder of models.
#[derive(Clone, Debug)]
pub struct Store {
    root: PathBuf,
}

impl Store {
    /// Opens a `file://` URL or a path, creating the folder, and checks that it can be written to.
    pub fn open(url: &str) -> Result<Self, StoreError> {
        let root = folder_of(url).and_then(|folder| std::path::absolute(folder).ok());
        let root = root.ok_or_else(|| StoreError::BadUrl(url.to_owned()))?;
        match create_durably(&root).and_then(|()| AtomicFile::check(&root.join("check"))) {
            Ok(()) => Ok(Self { root }),
            Err(source) => Err(StoreError::Write { path: root, source }),
        }
    }

    /// Adds a model, durably, and returns its path.
    pub(crate) fn put(&self, host: &str, model: &Model) -> Result<PathBuf, StoreError> {
        let start = model.start_unix_ns.and_then(|ns| Timestamp::from_nanosecond(ns.into()).ok());
        let start = start.unwrap_or_else(Timestamp::now);
        let host = utf8_percent_encode(host, ESCAPED);
        let folder = self.root.join(format!("models/host={host}/date={}", start.strftime("%F")));
        let path = folder.join(format!("{}.iom", start.strftime("%Y%m%dT%H%M%S%.9fZ")));
        let bytes = model.to_bytes()?;
        match create_durably(&folder).and_then(|()| AtomicFile::write(&path, &bytes)) {
            Ok(()) => Ok(path),
            Err(source) => Err(StoreError::Write { path, source }),
        }
    }
}

fn folder_of(url: &str) -> Option<PathBuf> {
    match url.split_once("://") {
        None => Some(url.into()),
        Some(("file", rest)) => {
            let path = rest.strip_prefix("localhost").unwrap_or(rest);
            path.starts_with('/')
                .then(|| OsString::from_vec(percent_decode_str(path).collect()).into())
        }
        Some(_) => None,
    }
}

/// A new folder survives a loss of power only once its parent has been synced.
fn create_durably(folder: &Path) -> io::Result<()> {
    let Some(parent) = folder.parent().filter(|_| !folder.is_dir()) else { return Ok(()) };
    create_durably(parent)?;
    fs::create_dir_all(folder)?;
    File::open(parent)?.sync_all()
}

#[cfg(test)]
mod tests {
    use iomold_model::Builder;

    use super::*;

    #[test]
    fn urls_and_paths_name_folders() {
        assert_eq!(folder_of("file:///a/b%20c"), Some("/a/b c".into()));
        assert_eq!(folder_of("file://localhost/a"), Some("/a".into()));
        assert_eq!(folder_of("a/b%20c"), Some("a/b%20c".into()));
        assert_eq!(folder_of("file://relative/a"), None);
        assert_eq!(folder_of("ftp://host/a"), None);
    }

    #[test]
    fn a_host_name_cannot_leave_the_store() {
        let root = tempfile::tempdir().unwrap();
        let store = Store::open(root.path().to_str().unwrap()).unwrap();
        let model =
            Builder::new(iomold_trace::Timebase::at(Some(86_400_000_000_123)), <_>::default())
                .seal(1);
        let expected = "models/host=..%2F..%2Fx/date=1970-01-02/19700102T000000.000000123Z.iom";
        assert_eq!(store.put("../../x", &model).unwrap(), root.path().join(expected));
    }
}
