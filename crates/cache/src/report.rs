//! The answers, as JSON and as text. docs/cache.md lists the keys.

use std::{
    collections::BTreeMap,
    fmt::{self, Display, Formatter},
};

use iomold_doubts::Doubts;
use iomold_events::Layer;
use iomold_locality::PAGE;
use iomold_model::Locality;
use iomold_units::{bytes, count, counted, duration, percent, printable, table};
use serde::Serialize;

use crate::{
    curve::Curve,
    pages::{Access, Pages},
    question::{CachePolicy, CacheQuestion, sizes},
};

/// Of reads and of writes, among the pages that are followed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Misses {
    pub(crate) compulsory: [u64; 2],
    pub(crate) capacity: [u64; 2],
}

impl Misses {
    pub(crate) fn add(&mut self, access: Access) {
        let kind = if access.is_first { &mut self.compulsory } else { &mut self.capacity };
        kind[usize::from(access.is_write)] += 1;
    }
}

/// Of one cache, before a sample is scaled up.
#[derive(Debug)]
pub(crate) struct Outcome {
    pub(crate) policy: CachePolicy,
    pub(crate) size_bytes: u64,
    pub(crate) misses: Misses,
    /// For write-back.
    pub(crate) disk_writes: Option<u64>,
    pub(crate) deduplication_factor: Option<f64>,
    pub(crate) streams: BTreeMap<String, f64>,
}

#[derive(Clone, Copy, Debug, Serialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Source {
    Trace,
    /// Its reuse distances.
    Model,
    Synthetic,
}

/// What each cache would do, as text or through serde.
#[derive(Debug, Serialize)]
pub struct CacheReport {
    source: Source,
    /// The share of all accesses that the answer rests on.
    sample: f64,
    /// The share of pages that was followed.
    #[serde(skip)]
    page_sample: f64,
    write_back: bool,
    accesses: u64,
    working_set_bytes: u64,
    inconsistent_reads: u64,
    lost: u64,
    cache_time_ns: u64,
    disk_time_ns: u64,
    results: Vec<Answer>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    needed: Vec<Needed>,
    doubts: Doubts,
}

#[derive(Debug, Serialize)]
struct Answer {
    policy: &'static str,
    size_bytes: u64,
    miss_ratio: f64,
    compulsory_misses: u64,
    capacity_misses: u64,
    /// Absent where only a model's reuse distances are known.
    #[serde(flatten)]
    details: Option<Details>,
}

#[derive(Debug, Serialize)]
struct Details {
    #[serde(skip_serializing_if = "Option::is_none")]
    read_hit_ratio: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    write_hit_ratio: Option<f64>,
    disk_reads_averted: u64,
    disk_reads: u64,
    compulsory_disk_reads: u64,
    disk_writes: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    deduplication_factor: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    read_latency_ns: Option<u64>,
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    stream_miss_ratios: BTreeMap<String, f64>,
}

#[derive(Debug, Serialize)]
struct Needed {
    policy: &'static str,
    target_hit_ratio: f64,
    /// Absent if none reaches the target.
    #[serde(skip_serializing_if = "Option::is_none")]
    size_bytes: Option<u64>,
    /// At that size, or else the best.
    hit_ratio: f64,
}

impl CacheReport {
    pub(crate) fn new(
        source: Source,
        question: &CacheQuestion,
        pages: &Pages,
        outcomes: impl Iterator<Item = Outcome>,
        curve: Option<&Curve>,
    ) -> Self {
        let mut report =
            Self::empty(source, question, pages.accesses.iter().sum(), pages.working_set_bytes());
        (report.page_sample, report.inconsistent_reads) = (pages.sample, pages.inconsistencies);
        report.results = outcomes.map(|outcome| report.answer(outcome, pages)).collect();
        let needed = |policy: &CachePolicy| {
            let target = question.target_hit_ratio?;
            Some(match curve.filter(|_| *policy == CachePolicy::Lru) {
                Some(curve) => report
                    .least_lru(target, |size| report.answer(curve.outcome(size), pages).miss_ratio),
                None => report.least_tried(*policy, target)?,
            })
        };
        report.needed = question.policies.iter().filter_map(needed).collect();
        report
    }

    pub(crate) fn of_locality(locality: &Locality, question: &CacheQuestion) -> Self {
        let accesses = locality.accesses();
        // A segment of an earlier iomold measured reuse against the segments before it too.
        let farthest = locality
            .reuse_pages
            .as_ref()
            .map_or(0, |reuse| reuse.max.saturating_add(1).saturating_mul(PAGE));
        let mut report = Self::empty(
            Source::Model,
            question,
            accesses,
            locality.working_set_bytes.max(farthest),
        );
        let answer = |size_bytes: u64| {
            let (miss_ratio, compulsory_misses) =
                (locality.miss_ratio(size_bytes), locality.cold_pages);
            let capacity_misses =
                ((miss_ratio * accesses as f64).round() as u64).saturating_sub(compulsory_misses);
            Answer {
                policy: CachePolicy::Lru.name(),
                size_bytes,
                miss_ratio,
                compulsory_misses,
                capacity_misses,
                details: None,
            }
        };
        report.results =
            sizes(question, report.working_set_bytes).into_iter().map(answer).collect();
        let needed = question
            .target_hit_ratio
            .map(|target| report.least_lru(target, |size| locality.miss_ratio(size)));
        report.needed.extend(needed);
        report
    }

    /// `requests` are those of the block streams, the ones that were only counted included.
    pub(crate) fn qualified_by(mut self, mut doubts: Doubts, requests: u64) -> Self {
        doubts.keep_layers(|layer| layer == Layer::Block);
        let described = 1.0 - (doubts.only_counted() as f64 / requests.max(1) as f64).min(1.0);
        (self.sample, self.lost) = (self.page_sample * described, doubts.lost());
        Self { doubts, ..self }
    }

    fn empty(
        source: Source,
        question: &CacheQuestion,
        accesses: u64,
        working_set_bytes: u64,
    ) -> Self {
        let [cache_time_ns, disk_time_ns] = [question.cache_time, question.disk_time]
            .map(|time| time.as_nanos().try_into().unwrap_or(u64::MAX));
        let (inconsistent_reads, lost, results, needed) = Default::default();
        let (sample, write_back) = (1.0, question.writes_back);
        Self {
            source,
            sample,
            page_sample: sample,
            write_back,
            accesses,
            working_set_bytes,
            inconsistent_reads,
            lost,
            cache_time_ns,
            disk_time_ns,
            results,
            needed,
            doubts: Doubts::default(),
        }
    }

    /// A sample's misses are scaled up, and its hits are whatever is left of the true accesses. That
    /// takes out the chance of its having caught the few hottest pages.
    fn answer(&self, outcome: Outcome, pages: &Pages) -> Answer {
        let whole =
            |sampled: u64, most: u64| ((sampled as f64 / pages.sample).round() as u64).min(most);
        let [reads, writes] = pages.accesses;
        let [compulsory, capacity] = [outcome.misses.compulsory, outcome.misses.capacity];
        let missed =
            [0, 1].map(|kind| whole(compulsory[kind] + capacity[kind], pages.accesses[kind]));
        let first = [0, 1].map(|kind| whole(compulsory[kind], pages.accesses[kind]));
        let hit_ratio = |missed: u64, all: u64| (all > 0).then(|| 1.0 - missed as f64 / all as f64);
        let read_hit_ratio = hit_ratio(missed[0], reads);
        let details = Details {
            read_hit_ratio,
            write_hit_ratio: hit_ratio(missed[1], writes),
            disk_reads_averted: reads - missed[0],
            disk_reads: missed[0],
            compulsory_disk_reads: first[0],
            disk_writes: outcome.disk_writes.map_or(writes, |sampled| whole(sampled, writes)),
            deduplication_factor: outcome.deduplication_factor,
            read_latency_ns: read_hit_ratio.map(|hits| {
                (self.cache_time_ns as f64 + (1.0 - hits) * self.disk_time_ns as f64).round() as u64
            }),
            stream_miss_ratios: if outcome.streams.len() > 1 {
                outcome.streams
            } else {
                BTreeMap::new()
            },
        };
        let (missed, first) = (missed[0] + missed[1], first[0] + first[1]);
        Answer {
            policy: outcome.policy.name(),
            size_bytes: outcome.size_bytes,
            miss_ratio: missed as f64 / self.accesses as f64,
            compulsory_misses: first,
            capacity_misses: missed - first,
            details: Some(details),
        }
    }

    fn least_lru(&self, target_hit_ratio: f64, miss_ratio: impl Fn(u64) -> f64) -> Needed {
        let hit_ratio = |size_bytes: u64| 1.0 - miss_ratio(size_bytes);
        let least = least_lru(self.working_set_bytes, target_hit_ratio, hit_ratio);
        let size_bytes = (hit_ratio(least) >= target_hit_ratio - 1e-12).then_some(least);
        Needed {
            policy: CachePolicy::Lru.name(),
            target_hit_ratio,
            size_bytes,
            hit_ratio: hit_ratio(least),
        }
    }

    fn least_tried(&self, policy: CachePolicy, target_hit_ratio: f64) -> Option<Needed> {
        let tried = self.results.iter().filter(|answer| answer.policy == policy.name());
        let enough =
            tried.clone().filter(|answer| 1.0 - answer.miss_ratio >= target_hit_ratio - 1e-12);
        let least = enough.min_by_key(|answer| answer.size_bytes);
        let shown = least.or_else(|| tried.min_by(|a, b| a.miss_ratio.total_cmp(&b.miss_ratio)))?;
        let size_bytes = least.map(|answer| answer.size_bytes);
        Some(Needed {
            policy: policy.name(),
            target_hit_ratio,
            size_bytes,
            hit_ratio: 1.0 - shown.miss_ratio,
        })
    }
}

impl Display for CacheReport {
    fn fmt(&self, out: &mut Formatter<'_>) -> fmt::Result {
        let (accesses, working_set) = (count(self.accesses), bytes(self.working_set_bytes));
        let mode = if self.write_back { "write-back" } else { "write-through" };
        writeln!(out, "{accesses} accesses to {working_set} of 4 KiB pages; {mode}")?;
        let notes = [
            matches!(self.source, Source::Model).then(|| "from the model's reuse distances".to_owned()),
            matches!(self.source, Source::Synthetic).then(|| "from a trace drawn from the model".to_owned()),
            (self.page_sample < 1.0).then(|| format!("estimated from {} of the pages", percent(self.page_sample))),
            (self.inconsistent_reads > 0).then(|| {
                let reads = counted(self.inconsistent_reads, "read", "reads");
                format!("{reads} found other content than was last seen there; the earlier content was kept")
            }),
            self.results.iter().any(|answer| answer.details.is_some()).then(|| {
                let [cache, disk] = [self.cache_time_ns, self.disk_time_ns].map(duration);
                format!("read latency is for {cache} from the cache, and {disk} more from the disk")
            }),
        ];
        for note in notes.iter().flatten() {
            writeln!(out, "  {note}")?;
        }
        self.write_results(out)?;
        self.write_streams(out)?;
        for Needed { policy, target_hit_ratio, size_bytes, hit_ratio } in &self.needed {
            let target = percent(*target_hit_ratio);
            match size_bytes {
                Some(size) => writeln!(
                    out,
                    "\n{policy} needs {} to serve {target} of accesses",
                    bytes(*size)
                )?,
                None => writeln!(
                    out,
                    "\n{policy} does not reach {target}; its best is {}",
                    exact(*hit_ratio)
                )?,
            }
        }
        write!(out, "{}", self.doubts)
    }
}

impl CacheReport {
    fn write_results(&self, out: &mut Formatter<'_>) -> fmt::Result {
        type Column = (&'static str, fn(&Answer) -> Option<String>);
        let columns: [Column; 11] = [
            ("policy", |one| Some(one.policy.to_owned())),
            ("size", |one| Some(bytes(one.size_bytes))),
            ("misses", |one| Some(exact(one.miss_ratio))),
            ("compulsory", |one| Some(count(one.compulsory_misses))),
            ("capacity", |one| Some(count(one.capacity_misses))),
            ("read hits", |one| one.details.as_ref()?.read_hit_ratio.map(exact)),
            ("write hits", |one| one.details.as_ref()?.write_hit_ratio.map(exact)),
            ("reads averted", |one| Some(count(one.details.as_ref()?.disk_reads_averted))),
            ("disk writes", |one| Some(count(one.details.as_ref()?.disk_writes))),
            ("distinct", |one| one.details.as_ref()?.deduplication_factor.map(exact)),
            ("latency", |one| one.details.as_ref()?.read_latency_ns.map(duration)),
        ];
        let is_known =
            |(_, cell): &Column| self.results.iter().any(|answer| cell(answer).is_some());
        let (header, cells): (Vec<_>, Vec<_>) = columns.into_iter().filter(is_known).unzip();
        let row = |answer| {
            cells.iter().map(|cell| cell(answer).unwrap_or_else(|| "-".to_owned())).collect()
        };
        table(out, &header, 1, &self.results.iter().map(row).collect::<Vec<Vec<_>>>())
    }

    fn write_streams(&self, out: &mut Formatter<'_>) -> fmt::Result {
        let mut rows = Vec::new();
        for answer in &self.results {
            for (name, misses) in
                answer.details.iter().flat_map(|details| &details.stream_miss_ratios)
            {
                rows.push([
                    printable(name),
                    answer.policy.to_owned(),
                    bytes(answer.size_bytes),
                    exact(*misses),
                ]);
            }
        }
        rows.sort_by(|a, b| a[0].cmp(&b[0]));
        table(out, &["stream", "policy", "size", "misses"], 2, &rows)
    }
}

/// Caches often differ by less than a point.
fn exact(share: f64) -> String {
    format!("{:.2}%", share * 100.0)
}

/// The least size that reaches `goal`, or else one that holds the working set. LRU never does worse for
/// being larger, so it can be searched for.
pub fn least_lru(working_set_bytes: u64, goal: f64, hit_ratio: impl Fn(u64) -> f64) -> u64 {
    let (mut low, mut high) = (0, working_set_bytes / PAGE + 1);
    while low < high {
        let middle = low.midpoint(high);
        let reaches = hit_ratio(middle.saturating_mul(PAGE)) >= goal - 1e-12;
        (low, high) = if reaches { (low, middle) } else { (middle + 1, high) };
    }
    high.saturating_mul(PAGE)
}
