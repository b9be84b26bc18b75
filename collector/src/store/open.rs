//! From a URL to a store.

use std::{
    ffi::OsString,
    fs::{self, File},
    io,
    os::unix::ffi::OsStringExt,
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use object_store::{
    ObjectStore, RetryConfig, aws::AmazonS3Builder, local::LocalFileSystem, prefix::PrefixStore,
};
use percent_encoding::percent_decode_str;

use super::{Store, StoreError};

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
        let needs = |variable: &'static str| {
            let is_met = asks_platform || std::env::var_os(variable).is_some();
            is_met.then_some(()).ok_or(StoreError::NoCredentials(variable))
        };
        // Callers retry, and say so.
        let retry = RetryConfig {
            max_retries: 3,
            retry_timeout: Duration::from_secs(20),
            ..RetryConfig::default()
        };
        let built: object_store::Result<Arc<dyn ObjectStore>> = match scheme {
            "s3" => {
                needs("AWS_ACCESS_KEY_ID")?;
                let builder =
                    AmazonS3Builder::from_env().with_bucket_name(bucket).with_retry(retry);
                builder.build().map(|store| Arc::new(store) as _)
            }
            #[cfg(feature = "gcp")]
            "gs" => {
                needs("GOOGLE_SERVICE_ACCOUNT")?;
                let builder = object_store::gcp::GoogleCloudStorageBuilder::from_env();
                builder
                    .with_bucket_name(bucket)
                    .with_retry(retry)
                    .build()
                    .map(|store| Arc::new(store) as _)
            }
            #[cfg(not(feature = "gcp"))]
            "gs" => return Err(StoreError::NotBuilt("gcp")),
            #[cfg(feature = "azure")]
            "az" => {
                needs("AZURE_STORAGE_ACCOUNT_KEY")?;
                let builder = object_store::azure::MicrosoftAzureBuilder::from_env();
                builder
                    .with_container_name(bucket)
                    .with_retry(retry)
                    .build()
                    .map(|store| Arc::new(store) as _)
            }
            #[cfg(not(feature = "azure"))]
            "az" => return Err(StoreError::NotBuilt("azure")),
            _ => return Err(StoreError::BadUrl),
        };
        let root = url.trim_end_matches('/').to_owned();
        let objects = built.map_err(|error| unusable(&root, &error))?;
        Ok(Self { objects: Arc::new(PrefixStore::new(objects, prefix)), root, local: None })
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
        Ok(Self { objects: Arc::new(objects.with_fsync(true)), root, local: Some(folder) })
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
