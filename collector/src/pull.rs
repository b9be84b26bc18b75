//! One model from many stored segments.

use std::time::Duration;

use futures_util::{StreamExt, stream};
use iomold_events::MAX_STREAMS;
use iomold_model::{EditError, Model};
use iomold_rpc::HostName;
use jiff::Timestamp;

use crate::{
    Store, StoreError,
    archive::unix_now_ns,
    join::HostJoiner,
    store::{Collection, Folder, Name, date_of},
};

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
    /// Whether a damaged segment is left out and named in a note. Otherwise it is an error.
    pub skips_damaged: bool,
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
        let stored = self.hosts(Collection::Models).await?;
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
                if !selection.hosts.is_empty() {
                    notes.push(format!("{host} has nothing for that time"));
                }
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
        let mut model = match models.len() {
            1 => models.remove(0),
            _ => crate::compute(|| Model::join(models, false)).await?,
        };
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
        let folders = self.folders(Collection::Models, host).await?;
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

        // Each run's segments stay together, so that an overlap moves a whole run.
        let mut stretches: Vec<&[Name]> =
            names.chunk_by(|a, b| a.run == b.run && a.end_unix_ns() == b.start_unix_ns).collect();
        stretches.sort_by_key(|stretch| stretch[0].start_unix_ns);
        let mut damage = Vec::new();
        let skipped = selection.skips_damaged.then_some(&mut damage);
        let (model, moved) = self.join_segments(host, stretches.concat(), skipped).await?;
        if damage.len() == names.len() {
            return Err(PullError::Nothing(format!(
                "every segment of {host} for that time is damaged"
            )));
        }

        let mut notes = damage;
        notes.append(&mut gaps(host, &mut names, selection));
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

    /// The first of `names` is the earliest. With `skipped`, each damaged segment becomes a note
    /// there. Also returns the furthest that a segment was moved.
    async fn join_segments(
        &self,
        host: &HostName,
        names: Vec<Name>,
        mut skipped: Option<&mut Vec<String>>,
    ) -> Result<(Model, Duration), PullError> {
        let mut joiner = HostJoiner::new(names.first().map_or(0, |first| first.start_unix_ns));
        let read = |name: Name| async move {
            let date = date_of(name.start_unix_ns);
            let folder = Folder { collection: Collection::Models, host: host.clone(), date };
            (name, self.model(&folder, &name).await)
        };
        let mut segments = stream::iter(names).map(read).buffered(READ_AT_ONCE);
        while let Some((name, model)) = segments.next().await {
            let model = match (model, &mut skipped) {
                (Err(error @ StoreError::Damaged { .. }), Some(notes)) => {
                    notes.push(format!("{} is left out: {error}", stretch_of(host, &name)));
                    continue;
                }
                (model, _) => model?,
            };
            joiner = crate::compute(move || joiner.add(model).map(|()| joiner)).await?;
        }
        Ok(crate::compute(move || joiner.finish()).await?)
    }
}

/// Such as "5m of db1 from 2026-12-21T10:00:00Z".
pub(crate) fn stretch_of(host: &HostName, name: &Name) -> String {
    let length = rounded(Duration::from_nanos(name.duration_ns));
    format!("{length} of {host} from {:.0}", timestamp(name.start_unix_ns))
}

/// Names the times within the selection that no segment covers. A selection that has a start and
/// no end reaches up to now.
fn gaps(host: &HostName, names: &mut [Name], selection: &Selection) -> Vec<String> {
    let gap = |start_ns: i64, end_ns: i64| {
        let length = rounded(Duration::from_nanos(end_ns.abs_diff(start_ns)));
        (end_ns > start_ns.saturating_add(LEAST_GAP_NS))
            .then(|| format!("{length} from {:.0}", timestamp(start_ns)))
    };
    names.sort();
    let first_ns = names.first().map_or(0, |first| first.start_unix_ns);
    let (mut notes, mut covered_ns) = (Vec::new(), selection.since_unix_ns.unwrap_or(first_ns));
    for name in names {
        if let Some(gap) = gap(covered_ns, name.start_unix_ns) {
            notes.push(format!("nothing of {host} was recorded for {gap}"));
        }
        covered_ns = covered_ns.max(name.end_unix_ns());
    }
    let end_ns = selection.until_unix_ns.or(selection.since_unix_ns.and(Some(i64::MAX)));
    if let Some(gap) = end_ns.and_then(|end_ns| gap(covered_ns, end_ns.min(unix_now_ns()))) {
        notes.push(format!(
            "the store has nothing of {host} for the last {gap}; \
             a running agent stores each segment when it ends"
        ));
    }
    notes
}

fn timestamp(unix_ns: i64) -> Timestamp {
    Timestamp::from_nanosecond(unix_ns.into()).unwrap_or_default()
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
