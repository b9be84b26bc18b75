//! Where sealed segments are kept: immutable objects, by kind, host and date.

mod cloud;
mod name;
mod open;

use std::{fmt, path::PathBuf, sync::Arc};

use bytes::Bytes;
use iomold_model::{FileError, Model};
use iomold_rpc::{HostName, explain};
use jiff::civil::Date;
use object_store::{ObjectStore, ObjectStoreExt, PutMode, path::Path};

pub(crate) use self::name::{Collection, Name, ObjectKind, date_of};

/// Why a store cannot be used.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum StoreError {
    /// The URL names no store. It is not repeated, since it may hold a password.
    #[error("a store is a folder, or a URL such as file:///var/lib/iomold or s3://bucket/prefix")]
    BadUrl,
    /// This build leaves out that cloud.
    #[error("this iomold was built without the feature {0:?}")]
    NotBuilt(&'static str),
    /// The environment has no keys.
    #[error("{0} is not set; set the keys, or pass --cloud-credentials to use this machine's role")]
    NoCredentials(&'static str),
    /// An object is not there.
    #[error("{0} does not exist")]
    Missing(String),
    /// An object is not what was written.
    #[error("cannot read {place}: {cause}")]
    Damaged {
        /// Which object.
        place: String,
        /// What is wrong with it.
        cause: String,
    },
    /// Anything else.
    #[error("cannot {action} {place}: {cause}")]
    Failed {
        /// What was tried.
        action: &'static str,
        /// On which object or folder.
        place: String,
        /// What went wrong.
        cause: String,
    },
}

/// A folder or a bucket.
#[derive(Clone, Debug)]
pub struct Store {
    objects: Arc<dyn ObjectStore>,
    /// The same, with more time for each request.
    patient: Arc<dyn ObjectStore>,
    /// For messages.
    root: String,
    local: Option<PathBuf>,
}

/// One host's objects of one kind and date.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Folder {
    pub(crate) collection: Collection,
    pub(crate) host: HostName,
    pub(crate) date: Date,
}

impl Folder {
    pub(crate) fn on(&self, collection: Collection) -> Self {
        Self { collection, ..self.clone() }
    }

    pub(crate) fn key(&self, name: &Name) -> Path {
        // Query engines must not see a staged table.
        let extension =
            if name.kind == ObjectKind::Staged { "tmp" } else { self.collection.extension() };
        format!("{self}/{name}.{extension}").into()
    }
}

impl fmt::Display for Folder {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}/host={}/date={}", self.collection.path(), self.host, self.date)
    }
}

impl Store {
    /// Finds out whether objects can be made and deleted.
    pub async fn check(&self) -> Result<(), StoreError> {
        let key = Path::from(format!("check-{:016x}", iomold_rpc::new_run()));
        self.create(&key, Bytes::new()).await?;
        self.delete(&key).await
    }

    pub(crate) fn place(&self, key: impl fmt::Display) -> String {
        format!("{}/{key}", self.root)
    }

    /// Makes an object durable. One of that name stays: it stands for the same events.
    pub(crate) async fn create(&self, key: &Path, content: Bytes) -> Result<(), StoreError> {
        let client = self.client_for(content.len() as u64);
        match client.put_opts(key, content.clone().into(), PutMode::Create.into()).await {
            Ok(_) => Ok(()),
            // Renaming is as atomic. It may replace a rival's object, but only by its equal.
            Err(error) if self.local.is_some() && lacks_hard_links(&error) => {
                if self.objects.head(key).await.is_ok() {
                    return self.sync_folder_of(key).await;
                }
                let renamed = client.put(key, content.into()).await;
                renamed.map(drop).map_err(|error| self.failure("write", key, &error))
            }
            // That is also the answer while another writer is at work, which may yet fail.
            Err(object_store::Error::AlreadyExists { .. }) => {
                self.objects.head(key).await.map_err(|error| self.failure("write", key, &error))?;
                self.sync_folder_of(key).await
            }
            Err(error) => Err(self.failure("write", key, &error)),
        }
    }

    fn client_for(&self, bytes: u64) -> &dyn ObjectStore {
        if bytes > cloud::SMALL_BYTES { &*self.patient } else { &*self.objects }
    }

    /// A writer that was killed may have left a name that is not on the disk yet.
    pub(crate) async fn sync_folder_of(&self, key: &Path) -> Result<(), StoreError> {
        let Some(mut folder) = self.local.as_ref().map(|root| root.join(key.as_ref())) else {
            return Ok(());
        };
        folder.pop();
        let synced = crate::compute(move || std::fs::File::open(folder)?.sync_all()).await;
        synced.map_err(|error| self.failed("sync", key, &error))
    }

    pub(crate) async fn get(&self, key: &Path) -> Result<Bytes, StoreError> {
        /// More than any model can have.
        const MAX_BYTES: u64 = 257 << 20;

        let unreadable = |error: object_store::Error| self.failure("read", key, &error);
        let mut found = self.objects.get(key).await.map_err(unreadable)?;
        if found.meta.size > MAX_BYTES {
            return Err(self.failed("read", key, &std::io::Error::other("it is over 256 MiB")));
        }
        if found.meta.size > cloud::SMALL_BYTES {
            found = self.patient.get(key).await.map_err(unreadable)?;
        }
        found.bytes().await.map_err(unreadable)
    }

    pub(crate) async fn model(&self, folder: &Folder, name: &Name) -> Result<Model, StoreError> {
        let key = folder.key(name);
        let file = self.get(&key).await?;
        let model = crate::compute(move || Model::read(&file[..])).await;
        model.map_err(|error| match error {
            FileError::Newer(_) => self.failed("read", &key, &error),
            _ => StoreError::Damaged { place: self.place(&key), cause: explain(&error) },
        })
    }

    /// Keeps a copy of a damaged object where no reader looks, for its owner to examine.
    pub(crate) async fn set_aside(&self, key: &Path) -> Result<String, StoreError> {
        let copy = Path::from(format!("damaged/{key}"));
        self.create(&copy, self.get(key).await?).await?;
        Ok(self.place(copy))
    }

    pub(crate) async fn delete(&self, key: &Path) -> Result<(), StoreError> {
        match self.objects.delete(key).await {
            Ok(()) | Err(object_store::Error::NotFound { .. }) => Ok(()),
            Err(error) => Err(self.failure("delete", key, &error)),
        }
    }

    /// In order.
    pub(crate) async fn hosts(&self, collection: Collection) -> Result<Vec<HostName>, StoreError> {
        self.partitions(collection.path(), "host=").await
    }

    /// In order of date.
    pub(crate) async fn folders(
        &self,
        collection: Collection,
        host: &HostName,
    ) -> Result<Vec<Folder>, StoreError> {
        let dates = self.partitions(&format!("{}/host={host}", collection.path()), "date=").await?;
        Ok(dates.into_iter().map(|date| Folder { collection, host: host.clone(), date }).collect())
    }

    /// The objects that a collector has made, in order of time.
    pub(crate) async fn names(&self, folder: &Folder) -> Result<Vec<Name>, StoreError> {
        let objects = self.list(&folder.to_string()).await?.objects;
        let named = objects.iter().filter_map(|object| {
            let name = Name::parse(object.location.filename()?.rsplit_once('.')?.0)?;
            (folder.key(&name) == object.location).then_some(name)
        });
        let mut names: Vec<Name> = named.collect();
        names.sort();
        Ok(names)
    }

    /// Removes what killed writers have left half written in a local folder, and the folder if empty.
    pub(crate) async fn sweep(&self, folder: &Folder) {
        const AGE: std::time::Duration = std::time::Duration::from_hours(1);

        let Some(path) = self.local.as_ref().map(|root| root.join(folder.to_string())) else {
            return;
        };
        let is_stale = |path: &std::path::Path| {
            let modified = path.metadata().and_then(|found| found.modified());
            modified.is_ok_and(|time| time.elapsed().is_ok_and(|age| age > AGE))
        };
        let is_staged = |name: &str| {
            let stem = name.split_once('#').and_then(|(name, _)| name.rsplit_once('.'));
            stem.is_some_and(|(stem, _)| Name::parse(stem).is_some())
        };
        crate::compute(move || {
            // Whatever fails is tried again by the next sweep.
            for entry in std::fs::read_dir(&path).into_iter().flatten().flatten() {
                if is_staged(&entry.file_name().to_string_lossy()) && is_stale(&entry.path()) {
                    let _ = std::fs::remove_file(entry.path());
                }
            }
            let _ = is_stale(&path) && std::fs::remove_dir(&path).is_ok();
        })
        .await;
    }

    async fn partitions<T: std::str::FromStr + Ord>(
        &self,
        parent: &str,
        label: &str,
    ) -> Result<Vec<T>, StoreError> {
        let folders = self.list(parent).await?.common_prefixes;
        let values = folders
            .iter()
            .filter_map(|folder| folder.filename()?.strip_prefix(label)?.parse().ok());
        let mut values: Vec<T> = values.collect();
        values.sort();
        Ok(values)
    }

    async fn list(&self, folder: &str) -> Result<object_store::ListResult, StoreError> {
        let folder = Path::from(folder);
        let listed = self.objects.list_with_delimiter(Some(&folder)).await;
        listed.map_err(|error| self.failure("list", &folder, &error))
    }

    fn failure(&self, action: &'static str, key: &Path, error: &object_store::Error) -> StoreError {
        match error {
            object_store::Error::NotFound { .. } if action == "read" => {
                StoreError::Missing(self.place(key))
            }
            // On a disk, the system's own words say it all.
            _ if self.local.is_some() => {
                let first: &(dyn std::error::Error + 'static) = error;
                let last = std::iter::successors(Some(first), |error| error.source()).last();
                self.failed(action, key, last.unwrap_or(first))
            }
            _ => self.failed(action, key, error),
        }
    }

    pub(crate) fn failed(
        &self,
        action: &'static str,
        key: &Path,
        cause: &(dyn std::error::Error + 'static),
    ) -> StoreError {
        StoreError::Failed { action, place: self.place(key), cause: explain(cause) }
    }
}

/// As FAT, many FUSE file systems and some SMB shares do.
fn lacks_hard_links(error: &(dyn std::error::Error + 'static)) -> bool {
    use std::io::ErrorKind::{PermissionDenied, Unsupported};
    std::iter::successors(Some(error), |error| error.source())
        .filter_map(|error| error.downcast_ref::<std::io::Error>())
        .any(|error| matches!(error.kind(), PermissionDenied | Unsupported))
}
