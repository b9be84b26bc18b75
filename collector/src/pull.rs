//! One model from many stored segments.

use std::{collections::HashMap, time::Duration};

use futures_util::{StreamExt, TryStreamExt, stream};
use iomold_model::{EditError, Model};
use iomold_rpc::HostName;
use iomold_trace::MAX_STREAMS;
use jiff::Timestamp;

use crate::{
    Store, StoreError,
    store::{Folder, Name, Shelf, date_of},
};

/// Segments that are held in memory at once.
const JOINED_AT_ONCE: usize = 64;
const READ_AT_ONCE: usize = 8;
/// A compaction may take objects away while they are being listed or read.
const ATTEMPTS: usize = 4;
const MAX_NOTES: usize = 20;
/// Shorter breaks between runs are not worth a note.
const LEAST_GAP_NS: i64 = 1_000_000;

/// Which segments: those of these hosts that overlap this time.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Selection {
    /// If empty, all.
    pub hosts: Vec<HostName>,
    /// Wall-clock nanoseconds.
    pub since_unix_ns: Option<i64>,
    /// Likewise.
    pub until_unix_ns: Option<i64>,
}

/// The selected segments, joined.
#[derive(Debug)]
#[non_exhaustive]
pub struct Pulled {
    /// The model.
    pub model: Model,
    /// What qualifies it, such as time that it does not cover. The model's `edits` have them too.
    pub notes: Vec<String>,
}

/// Why there is no model.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum PullError {
    /// No segment matches.
    #[error("{0}")]
    Nothing(String),
    /// The segments do not fit in one model.
    #[error("cannot join the segments: {0}; choose fewer hosts or a shorter time")]
    Join(#[from] EditError),
    /// The store failed.
    #[error(transparent)]
    Store(#[from] StoreError),
}

impl Store {
    /// Joins the selected segments. Each counts once, and whole.
    pub async fn pull(&self, selection: &Selection) -> Result<Pulled, PullError> {
        let stored = self.hosts(Shelf::Models).await?;
        let mut hosts = if selection.hosts.is_empty() { &stored } else { &selection.hosts }.clone();
        hosts.sort();
        hosts.dedup();
        let (mut models, mut notes, mut streams) = (Vec::new(), Vec::new(), 0);
        for host in &hosts {
            let mut pulled = self.pull_host(host, selection).await;
            for _ in 1..ATTEMPTS {
                if matches!(pulled, Err(PullError::Store(StoreError::Missing(_)))) {
                    pulled = self.pull_host(host, selection).await;
                }
            }
            let Some(mut pulled) = pulled? else {
                notes.extend(
                    (!selection.hosts.is_empty())
                        .then(|| format!("{host} has nothing for that time")),
                );
                continue;
            };
            streams += pulled.model.streams.len();
            if streams > MAX_STREAMS {
                return Err(
                    EditError::TooLarge { limit: MAX_STREAMS as u64, unit: "streams" }.into()
                );
            }
            models.push(pulled.model);
            notes.append(&mut pulled.notes);
        }
        if models.is_empty() {
            return Err(PullError::Nothing(explain_absence(&hosts, &stored)));
        }
        if notes.len() > MAX_NOTES {
            let more = notes.drain(MAX_NOTES..).count();
            notes.push(format!("there are {more} more notes of those kinds"));
        }
        let (mut model, _) = crate::compute(|| join_in_order(models)).await?;
        model.edits.extend(notes.iter().cloned());
        Ok(Pulled { model, notes })
    }

    async fn pull_host(
        &self,
        host: &HostName,
        selection: &Selection,
    ) -> Result<Option<Pulled>, PullError> {
        let (since_ns, until_ns) = (
            selection.since_unix_ns.unwrap_or(i64::MIN),
            selection.until_unix_ns.unwrap_or(i64::MAX),
        );
        let folders = self.folders(Shelf::Models, host).await?;
        let mut names = Vec::new();
        for folder in folders.iter().rev().skip_while(|folder| folder.date > date_of(until_ns)) {
            let listed = self.settled_names(folder).await?;
            // A segment is filed under its start, so the one that reaches into the range may be
            // in an earlier folder.
            let is_far_enough = folder.date < date_of(since_ns) && !listed.is_empty();
            names.extend(listed);
            if is_far_enough {
                break;
            }
        }
        let (mut names, _) = Name::sift(names);
        names.retain(|name| {
            name.start_unix_ns < until_ns
                && name.end_unix_ns().max(name.start_unix_ns.saturating_add(1)) > since_ns
        });
        if names.is_empty() {
            return Ok(None);
        }

        let mut stretches = Vec::new();
        for stretch in names.chunk_by(|a, b| a.run == b.run && a.end_unix_ns() == b.start_unix_ns) {
            stretches.push(self.join_stretch(host, stretch).await?);
        }
        let mut notes = gaps(host, &mut names);
        let (model, moved) = crate::compute(|| join_in_order(stretches)).await?;
        if moved > Duration::ZERO {
            notes.push(format!(
                "segments of {host} overlap in time, as after a step of its clock or with two agents; \
                 later ones are moved on by up to {}",
                rounded(moved)
            ));
        }
        Ok(Some(Pulled { model, notes }))
    }

    /// A listing that a compaction crosses can miss both the parts and the whole.
    async fn settled_names(&self, folder: &Folder) -> Result<Vec<Name>, StoreError> {
        let mut names = self.names(folder).await?;
        for _ in 1..ATTEMPTS {
            let before = names.len();
            names.extend(self.names(folder).await?);
            names.sort();
            names.dedup();
            if names.len() == before {
                break;
            }
        }
        Ok(names)
    }

    async fn join_stretch(&self, host: &HostName, names: &[Name]) -> Result<Model, PullError> {
        let mut joined = None;
        for some in names.chunks(JOINED_AT_ONCE) {
            let read = |name: Name| async move {
                let folder = Folder {
                    shelf: Shelf::Models,
                    host: host.clone(),
                    date: date_of(name.start_unix_ns),
                };
                self.model(&folder, &name).await
            };
            let mut models: Vec<Model> =
                stream::iter(some.to_vec()).map(read).buffered(READ_AT_ONCE).try_collect().await?;
            models.extend(joined);
            joined = Some(crate::compute(|| join_in_order(models)).await?.0);
        }
        Ok(joined.map_or_else(|| Model::join(Vec::new(), false), Ok)?)
    }

    pub(crate) async fn model(&self, folder: &Folder, name: &Name) -> Result<Model, StoreError> {
        let key = folder.key(name);
        let file = self.get(&key).await?;
        let model = crate::compute(move || Model::read(&file[..])).await;
        model.map_err(|error| self.failed("read", &key, &error))
    }
}

/// Joins dated models. One that would overlap an earlier one on some stream is moved to after it.
/// Also returns the furthest move.
pub(crate) fn join_in_order(mut models: Vec<Model>) -> Result<(Model, Duration), EditError> {
    if let [_] = &models[..] {
        return Ok((models.remove(0), Duration::ZERO));
    }
    models.sort_by_key(|model| model.start_unix_ns);
    let (mut ends, mut moved_ns) = (HashMap::<String, i64>::new(), 0);
    for model in &mut models {
        let dated_ns = model.start_unix_ns.unwrap_or_default();
        let earlier_ends =
            model.streams.iter().filter_map(|stream| ends.get(&stream.name).copied());
        let start_ns = earlier_ends.fold(dated_ns, i64::max);
        (model.start_unix_ns, moved_ns) =
            (Some(start_ns), start_ns.abs_diff(dated_ns).max(moved_ns));
        let end_ns = start_ns.saturating_add_unsigned(model.duration_ns);
        ends.extend(model.streams.iter().map(|stream| (stream.name.clone(), end_ns)));
    }
    Ok((Model::join(models, false)?, Duration::from_nanos(moved_ns)))
}

fn gaps(host: &HostName, names: &mut [Name]) -> Vec<String> {
    names.sort();
    let (mut notes, mut covered_ns) = (Vec::new(), names.first().map_or(0, Name::end_unix_ns));
    for name in names {
        if name.start_unix_ns > covered_ns.saturating_add(LEAST_GAP_NS) {
            let length = rounded(Duration::from_nanos(name.start_unix_ns.abs_diff(covered_ns)));
            let from = Timestamp::from_nanosecond(covered_ns.into()).unwrap_or_default();
            notes.push(format!("nothing of {host} was recorded for {length} from {from:.0}"));
        }
        covered_ns = covered_ns.max(name.end_unix_ns());
    }
    notes
}

fn rounded(span: Duration) -> humantime::FormattedDuration {
    let unit_ms = if span.as_secs() < 10 { 1 } else { 1000 };
    humantime::format_duration(Duration::from_millis(
        span.as_nanos().div_ceil(1_000_000) as u64 / unit_ms * unit_ms,
    ))
}

fn explain_absence(asked: &[HostName], stored: &[HostName]) -> String {
    if stored.is_empty() {
        "the store holds no model yet; an agent's first comes after one --segment, or when it stops"
            .to_owned()
    } else if asked.iter().any(|host| stored.contains(host)) {
        "the store holds no model for that time".to_owned()
    } else {
        let some: Vec<&str> = stored.iter().take(8).map(HostName::as_str).collect();
        let more = if stored.len() > some.len() { " and more" } else { "" };
        format!("the store has no such host; it has {}{more}", some.join(", "))
    }
}
