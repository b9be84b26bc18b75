//! A model in a page. Its fields are the keys of `show --json`, which may be added to only.

mod amplification;
mod brief;
mod content;
mod dependencies;
mod files;
mod text;

use std::{collections::BTreeMap, num::NonZero};

use iomold_doubts::Doubts;
use iomold_events::{Flags, Setting};
use iomold_model::{
    BlockWorkload, Dimension, Distribution, Load, Model, OpTotals, Sizes, StreamModel,
};
use serde::Serialize;

use self::{amplification::Amplification, content::Content, dependencies::Dependencies};
pub(crate) use self::{brief::Brief, files::busiest_share};
use crate::fit::Fit;

/// The main figures of a model. It displays as text for people and serialises for programs.
#[derive(Debug, Serialize)]
pub struct Summary {
    #[serde(skip_serializing_if = "Option::is_none")]
    start_unix_ns: Option<i64>,
    duration_ns: u64,
    skipped_probe_runs: u64,
    skipped_records: u64,
    edits: Vec<String>,
    /// The text says the same under each stream.
    doubts: Doubts,
    streams: Vec<Stream>,
    amplification: Vec<Amplification>,
}

#[derive(Debug, Default, Serialize)]
struct Stream {
    name: String,
    layer: &'static str,
    duration_ns: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    calls: Option<u64>,
    lost: u64,
    lost_details: u64,
    sampled_out: u64,
    sampled_out_under_load: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    sampled_out_in_kernel: Option<NonZero<u64>>,
    #[serde(serialize_with = "in_order")]
    ops: Vec<(&'static str, Op)>,
    flags: BTreeMap<&'static str, u64>,
    sizes: Vec<Size>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pattern: Option<Pattern>,
    #[serde(skip_serializing_if = "Option::is_none")]
    median_depth: Option<Bounds>,
    #[serde(skip_serializing_if = "Option::is_none")]
    working_set: Option<WorkingSet>,
    #[serde(skip_serializing_if = "Option::is_none")]
    peak: Option<Peak>,
    #[serde(skip_serializing_if = "Option::is_none")]
    files: Option<files::Files>,
    #[serde(skip_serializing_if = "Option::is_none")]
    content: Option<Content>,
    #[serde(skip_serializing_if = "Option::is_none")]
    dependencies: Option<Dependencies>,
    #[serde(serialize_with = "in_order")]
    causes: Vec<(&'static str, u64)>,
    processes: Vec<Process>,
    phases: usize,
    dimensions: Vec<&'static str>,
    fits: Vec<Fit>,
    setting: Setting,
}

#[derive(Debug, Serialize)]
struct Op {
    count: u64,
    bytes: u64,
    errors: u64,
    flags: BTreeMap<&'static str, u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    latency_ns: Option<Spread>,
    #[serde(skip_serializing_if = "Option::is_none")]
    queue_ns: Option<Spread>,
    /// The bytes that calls asked for.
    #[serde(skip_serializing_if = "Option::is_none")]
    size: Option<Spread>,
}

#[derive(Debug, Serialize)]
struct Spread {
    count: u64,
    mean: u64,
    min: u64,
    p50: u64,
    p90: u64,
    p99: u64,
    p999: u64,
    max: u64,
}

#[derive(Debug, Serialize)]
struct Size {
    bytes: u64,
    share: f64,
}

/// Shares of reads and writes, by how far they start from the end of a recent one.
#[derive(Debug, Serialize)]
struct Pattern {
    sequential: f64,
    near: f64,
    random: f64,
}

#[derive(Debug, Serialize)]
struct Bounds {
    low: u64,
    high: u64,
}

#[derive(Debug, Serialize)]
struct WorkingSet {
    bytes: u64,
    exact: bool,
    /// Of page accesses, those to a page seen before.
    reused_share: f64,
}

/// The window with the highest rate of requests.
#[derive(Debug, Serialize)]
struct Peak {
    start_ns: u64,
    duration_ns: u64,
    count: u64,
    bytes: u64,
}

#[derive(Debug, Serialize)]
struct Process {
    #[serde(skip_serializing_if = "String::is_empty")]
    name: String,
    count: u64,
    bytes: u64,
}

const NEAR_BYTES: u64 = 128 << 10;
const SIZES_LISTED: usize = 16;

impl Summary {
    /// Summarises every stream of `model`.
    pub fn of(model: &Model) -> Self {
        Self {
            start_unix_ns: model.start_unix_ns,
            duration_ns: model.duration_ns,
            skipped_probe_runs: model.skipped_probe_runs,
            skipped_records: model.skipped_records,
            edits: model.edits.clone(),
            doubts: Doubts::of_model(model),
            streams: model.streams.iter().map(|each| stream(each, model.duration_ns)).collect(),
            amplification: Amplification::all_of(model),
        }
    }
}

fn stream(stream: &StreamModel, duration_ns: u64) -> Stream {
    let of_layer = match (stream.block(), stream.files()) {
        (Some(block), _) => block_stream(block, duration_ns),
        (_, files) => files.map(|files| files::stream(files, duration_ns)).unwrap_or_default(),
    };
    Stream {
        name: stream.name.clone(),
        duration_ns,
        lost: stream.omissions.lost,
        lost_details: stream.omissions.lost_details,
        sampled_out: stream.omissions.sampled_out,
        sampled_out_under_load: stream.omissions.sampled_out_under_load,
        sampled_out_in_kernel: NonZero::new(stream.omissions.sampled_out_in_kernel),
        setting: stream.setting.clone(),
        ..of_layer
    }
}

fn process(process: &iomold_model::Process) -> Process {
    Process { name: process.name.clone(), count: process.load.count, bytes: process.load.bytes }
}

fn block_stream(block: &BlockWorkload, duration_ns: u64) -> Stream {
    Stream {
        layer: "block",
        ops: block.ops.iter().map(|(kind, totals)| (kind.name(), op(totals))).collect(),
        flags: flags(&block.ops.values()),
        sizes: sizes(block),
        pattern: pattern(block),
        median_depth: median_depth(block),
        working_set: working_set(block),
        peak: peak(block, duration_ns),
        content: block.content.as_ref().map(Content::of),
        dependencies: Dependencies::of_block(block, duration_ns),
        causes: causes(block),
        processes: block.processes.iter().map(process).collect(),
        phases: block.phases.len(),
        dimensions: block.axes.iter().map(|axis| axis.dimension.name()).collect(),
        fits: fits(block),
        ..Stream::default()
    }
}

fn op(totals: &OpTotals) -> Op {
    Op {
        count: totals.load.count,
        bytes: totals.load.bytes,
        errors: totals.errors,
        flags: flags(&std::iter::once(totals)),
        latency_ns: totals.latency_ns.as_ref().map(spread),
        queue_ns: totals.queue_ns.as_ref().map(spread),
        size: None,
    }
}

fn flags<'a>(ops: &(impl Iterator<Item = &'a OpTotals> + Clone)) -> BTreeMap<&'static str, u64> {
    Flags::NAMED.map(|(flag, name)| (name, total(ops.clone().map(|op| op.flagged(flag))))).into()
}

fn spread(distribution: &Distribution) -> Spread {
    let [p50, p90, p99, p999] = [0.5, 0.9, 0.99, 0.999].map(|share| distribution.quantile(share));
    let Distribution { min, max, mean, .. } = *distribution;
    Spread { count: distribution.count(), mean: mean.round() as u64, min, p50, p90, p99, p999, max }
}

/// The commonest sizes among requests that have one.
fn sizes(block: &BlockWorkload) -> Vec<Size> {
    let Some(axis) = block.axis(Dimension::Size) else { return Vec::new() };
    let (estimates, mut buckets) = (Sizes::of(block), BTreeMap::<u16, (u64, f64)>::new());
    for (cell, count) in block.cells().filter(|(cell, _)| estimates.mean(*cell) > 0.0) {
        let (requests, bytes) = buckets.entry(cell.bucket(axis.dimension)).or_default();
        (*requests, *bytes) = (*requests + count, *bytes + count as f64 * estimates.mean(cell));
    }
    let all = total(buckets.values().map(|(requests, _)| *requests));
    let mut buckets: Vec<_> = buckets.into_values().collect();
    buckets.sort_by_key(|(requests, _)| std::cmp::Reverse(*requests));
    let size = |&(requests, bytes): &(u64, f64)| Size {
        bytes: (bytes / requests as f64).round() as u64,
        share: share(requests, all),
    };
    buckets.iter().take(SIZES_LISTED).map(size).collect()
}

/// The commonest first.
fn causes(block: &BlockWorkload) -> Vec<(&'static str, u64)> {
    let unknown = block.total().count.saturating_sub(total(block.causes.values().copied()));
    let known = block.causes.iter().map(|(cause, count)| (cause.name(), *count));
    let mut causes: Vec<_> = known.chain((unknown > 0).then_some(("unknown", unknown))).collect();
    causes.sort_by_key(|(_, count)| std::cmp::Reverse(*count));
    causes
}

fn fits(block: &BlockWorkload) -> Vec<Fit> {
    let fit = |dimension| Fit::of(dimension, block.marginal(dimension).into_iter());
    let dimensions = [Dimension::Size, Dimension::Reuse, Dimension::Gap, Dimension::Region];
    dimensions.into_iter().filter_map(fit).collect()
}

fn pattern(block: &BlockWorkload) -> Option<Pattern> {
    let jumps = measured(block, Dimension::Jump);
    let within =
        |bytes: u64| total(jumps.iter().filter(|(jump, _)| jump.high <= bytes).map(|(_, n)| *n));
    let (sequential, near, all) = (within(0), within(NEAR_BYTES), within(u64::MAX));
    (all > 0).then(|| Pattern {
        sequential: share(sequential, all),
        near: share(near - sequential, all),
        random: share(all - near, all),
    })
}

fn median_depth(block: &BlockWorkload) -> Option<Bounds> {
    let depths = measured(block, Dimension::Depth);
    let mut remaining = total(depths.iter().map(|(_, count)| *count)).div_ceil(2);
    depths.into_iter().find_map(|(bounds, count)| {
        remaining = remaining.saturating_sub(count);
        (remaining == 0).then_some(bounds)
    })
}

fn working_set(block: &BlockWorkload) -> Option<WorkingSet> {
    let locality = block.locality.as_ref()?;
    let reused = locality.reuse_pages.as_ref().map_or(0, Distribution::count);
    Some(WorkingSet {
        bytes: locality.working_set_bytes,
        exact: locality.is_exact,
        reused_share: share(reused, reused.saturating_add(locality.cold_pages)),
    })
}

fn peak(block: &BlockWorkload, duration_ns: u64) -> Option<Peak> {
    let window_ns = block.timeline.window_ns;
    let windows = block.timeline.spans().flat_map(|(span, windows)| {
        let moved = block.ops.keys().filter(|op| op.moves_data()).map(|op| span.load(*op));
        let bytes = moved.sum::<Load>().bytes as f64;
        windows.iter().map(move |window| {
            let start_ns = window.index * window_ns;
            Peak {
                start_ns,
                duration_ns: window_ns.min(duration_ns.saturating_sub(start_ns)),
                count: window.requests,
                bytes: (bytes * share(window.requests, span.requests())).round() as u64,
            }
        })
    });
    // The last window may be so short that a single request would make it the peak.
    let rate = |peak: &Peak| share(peak.count, peak.duration_ns.max(window_ns / 10));
    windows.min_by(|a, b| rate(b).total_cmp(&rate(a)))
}

/// The requests that have a value along `dimension`, by bucket.
fn measured(block: &BlockWorkload, dimension: Dimension) -> Vec<(Bounds, u64)> {
    let buckets = block.marginal(dimension).into_iter();
    buckets
        .filter_map(|(range, count)| Some((range?.into_inner(), count)))
        .map(|((low, high), count)| (Bounds { low, high }, count))
        .collect()
}

fn total(counts: impl Iterator<Item = u64>) -> u64 {
    counts.fold(0, u64::saturating_add)
}

fn share(part: u64, whole: u64) -> f64 {
    part as f64 / whole.max(1) as f64
}

pub(crate) fn in_order<S: serde::Serializer>(
    entries: &[(&'static str, impl Serialize)],
    serializer: S,
) -> Result<S::Ok, S::Error> {
    serializer.collect_map(entries.iter().map(|(name, value)| (name, value)))
}
