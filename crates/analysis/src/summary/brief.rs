//! A stream in a few sentences, for the top of a report.

use iomold_cache::least_lru;
use iomold_model::{Locality, PAGE};
use iomold_units::{bytes, count, counted, duration, elapsed, percent, printable, rate};
use serde::Serialize;

use super::{Op, Stream, Summary, share, text::per_second, total};

/// The hit ratio that a cache is sized for, or else the part of the best there is.
const GOAL: f64 = 0.9;

#[derive(Debug, Serialize)]
pub(crate) struct Brief {
    /// Labelled, as `facts` are.
    figures: Vec<(&'static str, String)>,
    findings: Vec<String>,
    /// What qualifies the findings.
    caveats: Vec<String>,
    facts: Vec<(&'static str, String)>,
}

impl Summary {
    /// For each stream of the model that it was made from, in order.
    pub(crate) fn briefs<'a>(
        &'a self,
        model: &'a iomold_model::Model,
    ) -> impl Iterator<Item = Brief> + 'a {
        let localities = model.streams.iter().map(|stream| stream.block()?.locality.as_ref());
        self.streams.iter().zip(localities).map(|(stream, locality)| stream.brief(locality))
    }
}

impl Stream {
    fn brief(&self, locality: Option<&Locality>) -> Brief {
        let findings = [
            self.mix(),
            self.burst(),
            self.shape(),
            self.syncs(),
            locality.and_then(cache),
            self.tail(),
            self.files.as_ref().and_then(super::files::Files::finding),
            self.content.as_ref().map(|content| format!("By content, {content}.")),
            self.busiest_process(),
            self.errors(),
        ];
        let is_estimated = self.working_set.as_ref().is_some_and(|set| !set.exact);
        let caveats = [
            self.losses().map(|losses| format!("Lost: {losses}. The figures are of what remains.")),
            self.sampling().map(|sampling| {
                let whole = if self.tallied() > 0 {
                    "Counts and bytes"
                } else {
                    "Counts, bytes and latencies"
                };
                format!("Sampled: {sampling}. {whole} take in all.")
            }),
            is_estimated.then(|| "The working set and the miss ratios are estimates.".to_owned()),
            self.setting
                .filtered_by_submitter
                .then(|| "Only chosen processes or cgroups were recorded.".to_owned()),
        ];
        let facts = super::text::setting(&self.setting).into_iter().chain(self.facts());
        Brief {
            figures: self
                .figures()
                .into_iter()
                .filter_map(|(label, text)| Some((label, text?)))
                .collect(),
            findings: findings.into_iter().flatten().collect(),
            caveats: caveats.into_iter().flatten().collect(),
            facts: facts.filter_map(|(label, text)| Some((label, text?))).collect(),
        }
    }

    fn op(&self, name: &str) -> Option<&Op> {
        self.ops.iter().find(|(other, op)| *other == name && op.count > 0).map(|(_, op)| op)
    }

    fn figures(&self) -> [(&'static str, Option<String>); 6] {
        let moved =
            total(["read", "write"].into_iter().filter_map(|name| Some(self.op(name)?.bytes)));
        let p99 = |name| Some(duration(self.op(name)?.latency_ns.as_ref()?.p99));
        [
            ("requests", Some(count(self.requests()))),
            ("mean IOPS", per_second(self.requests(), self.duration_ns).map(rate)),
            (
                "mean throughput",
                per_second(moved, self.duration_ns).map(|each| format!("{}/s", bytes(each as u64))),
            ),
            ("read p99", p99("read")),
            ("write p99", p99("write")),
            ("working set", self.working_set.as_ref().map(|set| bytes(set.bytes))),
        ]
    }

    fn mix(&self) -> Option<String> {
        let mut ops: Vec<_> = self.ops.iter().filter(|(_, op)| op.count > 0).collect();
        ops.sort_by_key(|(_, op)| std::cmp::Reverse(op.count));
        let part = |(name, op): &&(&str, Op)| {
            let ending = if name.ends_with("sh") || name.ends_with("ss") {
                "es"
            } else if name.ends_with('s') {
                ""
            } else {
                "s"
            };
            format!("{} {name}{ending}", percent(share(op.count, self.requests())))
        };
        let parts = ops.iter().take(4).map(part).reduce(|all, part| format!("{all}, {part}"))?;
        Some(format!("The requests are {parts}."))
    }

    fn burst(&self) -> Option<String> {
        let peak = self.peak.as_ref().filter(|peak| peak.duration_ns < self.duration_ns)?;
        let busiest = per_second(peak.count, peak.duration_ns)?;
        let times = busiest / per_second(self.requests(), self.duration_ns)?;
        let (length, start, busiest) =
            (duration(peak.duration_ns), elapsed(peak.start_ns), rate(busiest));
        let factor = rate((times * 10.0).round() / 10.0);
        (times >= 1.5).then(|| {
            format!(
                "The busiest {length}, from {start}, has {busiest} IOPS: {factor} times the mean."
            )
        })
    }

    fn shape(&self) -> Option<String> {
        let (size, pattern) = (self.sizes.first()?, self.pattern.as_ref()?);
        let [commonest, sequential, random] =
            [size.share, pattern.sequential, pattern.random].map(percent);
        Some(format!(
            "The commonest size is {} ({commonest}); {sequential} of reads and writes are sequential, and {random} random.",
            bytes(size.bytes)
        ))
    }

    fn syncs(&self) -> Option<String> {
        self.durability()?;
        let writes = self.op("write")?;
        let flagged = |flag| writes.flags.get(flag).copied().unwrap_or(0);
        let synchronous = percent(share(flagged("sync").max(flagged("dsync")), writes.count));
        let flushes = ["flush", "fsync", "fdatasync", "commit"]
            .into_iter()
            .filter_map(|name| Some(self.op(name)?.count));
        Some(match total(flushes) {
            0 => format!("{synchronous} of writes are synchronous."),
            flushes => {
                let each = rate((share(writes.count, flushes) * 10.0).round() / 10.0);
                format!(
                    "{synchronous} of writes are synchronous, and there are {each} writes to a flush."
                )
            }
        })
    }

    fn tail(&self) -> Option<String> {
        let timed = ["read", "write"]
            .into_iter()
            .filter_map(|name| Some((name, self.op(name)?.latency_ns.as_ref()?)));
        let (name, latency) = timed.max_by_key(|(_, latency)| latency.count)?;
        let [median, tail] = [latency.p50, latency.p99].map(duration);
        Some(format!(
            "Half of the {name}s take {median} or less, and one in a hundred {tail} or more."
        ))
    }

    fn busiest_process(&self) -> Option<String> {
        let process = self.processes.iter().find(|process| !process.name.is_empty())?;
        let part = percent(share(process.count, self.requests()));
        Some(format!(
            "The busiest process is {}, with {part} of the requests.",
            printable(&process.name)
        ))
    }

    fn errors(&self) -> Option<String> {
        let errors = total(self.ops.iter().map(|(_, op)| op.errors));
        let part = percent(share(errors, self.requests()));
        (errors > 0).then(|| format!("{} failed ({part}).", counted(errors, "request", "requests")))
    }
}

fn cache(locality: &Locality) -> Option<String> {
    let hit_ratio = |size: u64| 1.0 - locality.miss_ratio(size);
    let size_for =
        |goal: f64| bytes(least_lru(locality.working_set_bytes, goal, hit_ratio).max(PAGE));
    let best = (locality.accesses() > 0).then(|| hit_ratio(u64::MAX))?;
    Some(if best >= GOAL {
        format!(
            "An LRU cache of {} would serve {} of page accesses.",
            size_for(GOAL),
            percent(GOAL)
        )
    } else if best >= 0.05 {
        let [best_share, share] = [best, GOAL * best].map(percent);
        let size = size_for(GOAL * best);
        format!(
            "An LRU cache of {size} would serve {share} of page accesses. None would serve over {best_share}: the rest are first uses."
        )
    } else {
        format!("A cache would hardly help: {} of page accesses are repeats.", percent(best))
    })
}
