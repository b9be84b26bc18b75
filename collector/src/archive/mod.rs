//! Puts segments into the store, so that each batch counts once however often it is put.

mod upkeep;

use bytes::Bytes;
use futures_util::future::try_join_all;
use object_store::path::Path;
use prometheus_client::registry::Registry;

pub use self::upkeep::Upkeep;
pub(crate) use self::upkeep::unix_now_ns;
use crate::{
    Store, StoreError,
    metrics::StoreMetrics,
    segment::Segment,
    store::{Collection, Folder, Name, ObjectKind, date_of},
    tables,
};

/// A store that is written to.
#[derive(Clone, Debug)]
pub struct Archive {
    pub(crate) store: Store,
    upkeep: Upkeep,
    metrics: StoreMetrics,
}

/// A segment as the objects that it is stored in.
#[derive(Debug)]
pub(crate) struct Encoded {
    /// That of its model.
    folder: Folder,
    pub(crate) name: Name,
    model: Bytes,
    others: Vec<(Path, Bytes)>,
}

impl Encoded {
    pub(crate) fn new(segment: &Segment) -> Result<Self, StoreError> {
        let name = segment.name;
        let folder = |collection, name: &Name| Folder {
            collection,
            host: segment.host.clone(),
            date: date_of(name.start_unix_ns),
        };
        let failure =
            |cause: String| StoreError::Failed { action: "encode", place: name.to_string(), cause };
        let tables = tables::encode(segment).map_err(|error| failure(error.to_string()))?;
        let tables = tables
            .into_iter()
            .map(|(collection, file)| (folder(collection, &name).key(&name), file.into()));
        let traces = segment.excerpts.iter().map(|excerpt| {
            let name = Name {
                start_unix_ns: excerpt.start_unix_ns,
                duration_ns: excerpt.duration_ns,
                ..name
            };
            (folder(Collection::Traces, &name).key(&name), excerpt.file.clone())
        });
        Ok(Self {
            folder: folder(Collection::Models, &name),
            name,
            model: segment.model.to_bytes().map_err(|error| failure(error.to_string()))?.into(),
            others: tables.chain(traces).collect(),
        })
    }
}

impl Archive {
    /// It is kept up only by a [`Server`](crate::Server) or an [`Embedded`](crate::Embedded) collector.
    pub fn new(store: Store, upkeep: Upkeep) -> Self {
        Self { store, upkeep, metrics: StoreMetrics::default() }
    }

    /// Adds its metrics to `registry`.
    pub fn register(&self, registry: &mut Registry) {
        self.metrics.register(registry);
    }

    pub(crate) fn place(&self, segment: &Encoded) -> String {
        self.store.place(segment.folder.key(&segment.name))
    }

    /// On success the segment is durable. If it `may_have_rival`s, other collectors may have stored
    /// more or less of it, or be about to.
    pub(crate) async fn put(
        &self,
        segment: &Encoded,
        may_have_rival: bool,
    ) -> Result<(), StoreError> {
        let outcome = self.try_put(segment, may_have_rival).await;
        if outcome.is_ok() { &self.metrics.segments } else { &self.metrics.failures }.inc();
        outcome
    }

    async fn try_put(&self, segment: &Encoded, may_have_rival: bool) -> Result<(), StoreError> {
        let Encoded { folder, name, model, others } = segment;
        let key = folder.key(name);
        if may_have_rival && self.store.names(folder).await?.iter().any(|found| found.covers(name))
        {
            self.store.sync_folder_of(&key).await?;
        } else {
            try_join_all(others.iter().map(|(key, file)| self.store.create(key, file.clone())))
                .await?;
            // The model comes last, so that whoever sees it knows that the rest is there.
            self.store.create(&key, model.clone()).await?;
            self.metrics
                .bytes
                .inc_by(others.iter().fold(model.len(), |sum, (_, file)| sum + file.len()) as u64);
        }
        // Each rival writes and then looks, so at least one of two sees both.
        if may_have_rival { self.tidy(folder).await } else { Ok(()) }
    }

    /// Deletes the objects of a host and date that others have made redundant.
    async fn tidy(&self, folder: &Folder) -> Result<(), StoreError> {
        let (models, _) = Name::sift(self.store.names(&folder.on(Collection::Models)).await?);
        for collection in
            [Collection::Traces].into_iter().chain(Collection::TABLES).chain([Collection::Models])
        {
            let folder = folder.on(collection);
            let is_redundant = |name: &&Name| {
                let supersedes = |model: &Name| match collection {
                    // Traces are not compacted, and are named by their own times.
                    Collection::Traces => name.kind == ObjectKind::Part && !name.covers(model),
                    _ => model != *name,
                };
                models.iter().any(|model| model.covers(name) && supersedes(model))
            };
            for name in self.store.names(&folder).await?.iter().filter(is_redundant) {
                self.store.delete(&folder.key(name)).await?;
            }
        }
        Ok(())
    }
}
