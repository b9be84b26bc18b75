//! From a URL to a store.

use std::{
    ffi::OsString,
    fs::{self, File},
    io,
    os::unix::ffi::OsStringExt,
    path::{Path, PathBuf},
    sync::Arc,
};

use object_store::{local::LocalFileSystem, prefix::PrefixStore};
use percent_encoding::percent_decode_str;

use super::{Store, StoreError, cloud::Cloud};

impl Store {
    /// Opens a folder or a `file://`, `s3://`, `gs://` or `az://` URL. A cloud's settings and keys
    /// come from its usual environment variables. Only if `asks_platform` may credentials also
    /// come from a metadata service.
    pub fn open(url: &str, asks_platform: bool) -> Result<Self, StoreError> {
        if let Some(folder) = folder_of(url) {
            return Self::in_folder(&folder);
        }
        let (scheme, rest) = url.split_once("://").ok_or(StoreError::BadUrl)?;
        let (bucket, prefix) = rest.split_once('/').unwrap_or((rest, ""));
        let prefix = object_store::path::Path::from_url_path(prefix).or(Err(StoreError::BadUrl))?;
        if bucket.is_empty() || rest.contains(['@', '?', '#']) {
            return Err(StoreError::BadUrl);
        }
        let root = url.trim_end_matches('/').to_owned();
        let cloud = Cloud::of_scheme(scheme)?;
        if !asks_platform {
            cloud.require_credentials(|variable| std::env::var_os(variable).is_some())?;
        }
        let [objects, patient] = cloud
            .clients(bucket, &[])
            .map_err(|error| unusable(&root, &error))?
            .map(|client| Arc::new(PrefixStore::new(client, prefix.clone())));
        Ok(Self { objects, patient, root, local: None })
    }

    /// The same, but a folder is made if it is missing.
    pub fn open_to_write(url: &str, asks_platform: bool) -> Result<Self, StoreError> {
        if let Some(folder) = folder_of(url) {
            let created = std::path::absolute(&folder).and_then(|folder| create_durably(&folder));
            created.map_err(|error| unusable(&folder.display().to_string(), &error))?;
        }
        Self::open(url, asks_platform)
    }

    fn in_folder(folder: &Path) -> Result<Self, StoreError> {
        let found = fs::read_dir(folder).and_then(|_| folder.canonicalize());
        let folder = found.map_err(|error| unusable(&folder.display().to_string(), &error))?;
        let root = folder.display().to_string();
        let objects =
            LocalFileSystem::new_with_prefix(&folder).map_err(|error| unusable(&root, &error))?;
        let objects = Arc::new(objects.with_fsync(true));
        Ok(Self { patient: objects.clone(), objects, root, local: Some(folder) })
    }
}

fn unusable(place: &str, cause: &(dyn std::error::Error + 'static)) -> StoreError {
    StoreError::Failed {
        action: "open the store",
        place: place.to_owned(),
        cause: iomold_rpc::explain(cause),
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
    fn a_url_with_a_secret_or_a_way_out_is_refused() {
        for url in ["s3://key:secret@bucket", "s3://bucket/../other", "s3:///prefix", "ftp://host"]
        {
            assert!(matches!(Store::open(url, false), Err(StoreError::BadUrl)), "{url}");
        }
    }
}
