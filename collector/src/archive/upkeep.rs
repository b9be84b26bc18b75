//! Compaction and retention. Any number of collectors may do both at once, or die half way.

use std::{
    collections::BTreeSet,
    time::{Duration, Instant},
};

use iomold_model::Model;
use iomold_rpc::HostName;
use jiff::{Timestamp, civil::Date};

use super::Archive;
use crate::{
    StoreError,
    join::HostJoiner,
    pull::stretch_of,
    store::{Collection, Folder, Name, ObjectKind, date_of},
    tables,
};

/// Segments are joined by their numbers, so every collector makes the same groups.
const GROUP: u64 = 12;
const LONGEST_PAUSE: Duration = Duration::from_hours(1);
/// Most passes look only at the dates that can have changed. One in so many looks at all, for what
/// agents have delivered late.
const PASSES_PER_FULL_ONE: u32 = 24;

/// How an archive ages.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Upkeep {
    /// Segments that ended this long ago are joined, twelve into one.
    pub compact_after: Option<Duration>,
    /// Models and tables that ended this long ago are deleted.
    pub retention: Option<Duration>,
    /// Likewise for traces.
    pub trace_retention: Option<Duration>,
}

impl Archive {
    /// Keeps up the objects of `host`, or of all hosts, for ever.
    pub(crate) async fn keep_up(&self, host: Option<&HostName>) -> ! {
        let Upkeep { compact_after, retention, trace_retention } = self.upkeep;
        let Some(shortest) =
            [compact_after, retention, trace_retention].into_iter().flatten().min()
        else {
            match std::future::pending::<std::convert::Infallible>().await {}
        };
        let (started, started_unix_ns) = (Instant::now(), unix_now_ns());
        let mut passes = 0;
        loop {
            // A clock that steps forward must not empty the archive.
            let steady_ns = started_unix_ns.saturating_add(started.elapsed().as_nanos() as i64);
            let outcome = self.pass(host, steady_ns.min(unix_now_ns()), passes == 0).await;
            passes = (passes + 1) % PASSES_PER_FULL_ONE;
            if let Err(error) = outcome {
                tracing::warn!("the archive's upkeep is put off: {error}");
            }
            tokio::time::sleep(shortest.clamp(Duration::from_secs(1), LONGEST_PAUSE)).await;
        }
    }

    pub(crate) async fn pass(
        &self,
        host: Option<&HostName>,
        now_ns: i64,
        is_full: bool,
    ) -> Result<(), StoreError> {
        let ago =
            |age: Duration| now_ns.saturating_sub(age.as_nanos().try_into().unwrap_or(i64::MAX));
        let Upkeep { compact_after, retention, trace_retention } = self.upkeep;
        let mut hosts = BTreeSet::from_iter(host.cloned());
        if hosts.is_empty() {
            hosts.extend(self.store.hosts(Collection::Models).await?);
            hosts.extend(self.store.hosts(Collection::Traces).await?);
        }
        // One bad object must not keep the others from their turn.
        let mut outcome = Ok(());
        for host in &hosts {
            // Models go last: an expired host is found by them.
            let ages = [(Collection::Traces, trace_retention)].into_iter();
            for (collection, age) in ages.chain(
                Collection::TABLES
                    .into_iter()
                    .chain([Collection::Models])
                    .map(|collection| (collection, retention)),
            ) {
                if let Some(age) = age {
                    outcome = outcome.and(self.expire(collection, host, ago(age)).await);
                }
            }
            if let Some(before_ns) = compact_after.map(ago) {
                let last = date_of(before_ns);
                let first = last.yesterday().ok().filter(|_| !is_full).unwrap_or(Date::MIN);
                for folder in self.store.folders(Collection::Models, host).await? {
                    if (first..=last).contains(&folder.date) {
                        outcome = outcome.and(self.compact(&folder, before_ns).await);
                    }
                }
            }
        }
        outcome
    }

    async fn expire(
        &self,
        collection: Collection,
        host: &HostName,
        before_ns: i64,
    ) -> Result<(), StoreError> {
        let folders = self.store.folders(collection, host).await?;
        for folder in folders.iter().take_while(|folder| folder.date <= date_of(before_ns)) {
            for name in
                self.store.names(folder).await?.iter().filter(|name| name.end_unix_ns() < before_ns)
            {
                self.store.delete(&folder.key(name)).await?;
                self.metrics.expired.inc();
            }
            self.store.sweep(folder).await;
        }
        Ok(())
    }

    async fn compact(&self, folder: &Folder, before_ns: i64) -> Result<(), StoreError> {
        let (names, redundant) = Name::sift(self.store.names(folder).await?);
        let (mut is_untidy, mut outcome) = (!redundant.is_empty(), Ok(()));
        for group in names.chunk_by(|a, b| (a.run, a.segment / GROUP) == (b.run, b.segment / GROUP))
        {
            let is_ripe =
                |name: &Name| name.kind == ObjectKind::Segment && name.end_unix_ns() < before_ns;
            // Segments on either side of a step of the clock stay apart.
            let adjoins = |pair: &[Name]| pair[0].end_unix_ns() == pair[1].start_unix_ns;
            if group.len() as u64 == GROUP
                && group.iter().all(is_ripe)
                && group.windows(2).all(adjoins)
            {
                is_untidy = true;
                match self.join(folder, group).await {
                    // Another collector has got further with it.
                    Err(StoreError::Missing(_)) => {}
                    joined => outcome = outcome.and(joined),
                }
            }
        }
        if is_untidy {
            self.tidy(folder).await?;
            for collection in
                Collection::TABLES.into_iter().chain([Collection::Models, Collection::Traces])
            {
                self.store.sweep(&folder.on(collection)).await;
            }
        }
        outcome
    }

    async fn join(&self, folder: &Folder, group: &[Name]) -> Result<(), StoreError> {
        let [first, .., last] = group else { return Ok(()) };
        let duration_ns = last.end_unix_ns().abs_diff(first.start_unix_ns);
        let name =
            Name { kind: ObjectKind::Group, duration_ns, last_batch: last.last_batch, ..*first };
        let (key, mut models, mut notes) = (folder.key(&name), Vec::<Model>::new(), Vec::new());
        for part in group {
            match self.store.model(folder, part).await {
                Err(error @ StoreError::Damaged { .. }) => {
                    let copy = self.store.set_aside(&folder.key(part)).await?;
                    tracing::warn!(
                        "{error}; compaction goes on without it, and it is kept as {copy}"
                    );
                    let stretch = stretch_of(&folder.host, part);
                    notes.push(format!("{stretch} is left out, because its segment was damaged"));
                }
                model => models.push(model?),
            }
        }
        let joined = crate::compute(move || {
            let mut joiner = HostJoiner::new(name.start_unix_ns);
            for model in models {
                joiner.add(model)?;
            }
            let (mut model, _) = joiner.finish()?;
            model.duration_ns = model.duration_ns.max(duration_ns);
            model.edits.append(&mut notes);
            Ok(model.to_bytes()?)
        })
        .await;
        let joined = joined.map_err(|error: Box<dyn std::error::Error + Send + Sync>| {
            self.store.failed("make", &key, &*error)
        })?;
        for collection in Collection::TABLES {
            self.join_tables(&folder.on(collection), group, name).await?;
        }
        self.store.create(&key, joined.into()).await?;
        self.metrics.compacted.inc_by(GROUP);
        Ok(())
    }

    /// A query engine reads every file that it sees, so the parts go before the whole appears. A
    /// staged copy carries their rows in between.
    async fn join_tables(
        &self,
        folder: &Folder,
        group: &[Name],
        name: Name,
    ) -> Result<(), StoreError> {
        let (staged, present) =
            (Name { kind: ObjectKind::Staged, ..name }, self.store.names(folder).await?);
        if present.contains(&name) {
            return self.store.delete(&folder.key(&staged)).await;
        }
        let table = if present.contains(&staged) {
            self.store.get(&folder.key(&staged)).await?
        } else {
            let mut parts = Vec::new();
            for part in group {
                let (key, table) = (folder.key(part), self.store.get(&folder.key(part)).await?);
                if tables::is_whole(&table) {
                    parts.push(table);
                } else {
                    let (place, copy) = (self.store.place(&key), self.store.set_aside(&key).await?);
                    tracing::warn!(
                        "{place} is damaged; compaction goes on without it, and it is kept as {copy}"
                    );
                }
            }
            let table = crate::compute(move || tables::concatenate(&parts)).await;
            let table: bytes::Bytes = table
                .map_err(|error| self.store.failed("make", &folder.key(&name), &error))?
                .into();
            self.store.create(&folder.key(&staged), table.clone()).await?;
            table
        };
        for part in group {
            self.store.delete(&folder.key(part)).await?;
        }
        self.store.create(&folder.key(&name), table).await?;
        self.store.delete(&folder.key(&staged)).await
    }
}

pub(crate) fn unix_now_ns() -> i64 {
    Timestamp::now().as_nanosecond().try_into().unwrap_or(i64::MAX)
}
