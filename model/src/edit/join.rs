//! Joins models that follow each other in time.

use std::{cmp::Reverse, collections::BTreeMap};

use iomold_trace::MAX_STREAMS;

use super::{EditError, at_most};
use crate::{
    BlockWorkload, Content, Distribution, FileWorkload, Load, Locality, Model, OpTotals, Options,
    PAGE, Process, StreamModel, Timeline, Workload,
    build::{MAX_WINDOWS, PROCESSES_KEPT},
    file::{MAX_REQUESTS, MAX_ROWS},
    phases::{MAX_CELLS_PER_PHASE, Phases},
};

/// Clocks that were read apart may disagree by this much.
const OVERLAP_TOLERANCE_NS: u64 = 1_000_000;

/// One model's share of a stream.
struct Part<W> {
    start_ns: u64,
    end_ns: u64,
    workload: W,
}

impl Model {
    /// One model of all that `models` cover, with streams of one name joined. They keep their
    /// wall-clock times if all have one and `back_to_back` is false, and otherwise follow each
    /// other in the order given.
    pub fn join(mut models: Vec<Self>, back_to_back: bool) -> Result<Self, EditError> {
        let is_dated = !back_to_back && models.iter().all(|model| model.start_unix_ns.is_some());
        if is_dated {
            models.sort_by_key(|model| model.start_unix_ns);
        }
        let mut joined = Self {
            generator: crate::GENERATOR.to_owned(),
            edits: Vec::new(),
            start_unix_ns: models
                .first()
                .and_then(|first| first.start_unix_ns)
                .filter(|_| is_dated),
            duration_ns: 0,
            streams: Vec::new(),
            skipped_probe_runs: 0,
            skipped_records: 0,
        };
        let mut parts = BTreeMap::<String, Vec<Part<StreamModel>>>::new();
        for model in models {
            let dated_ns =
                joined.start_unix_ns.zip(model.start_unix_ns).map(|(a, b)| a.abs_diff(b));
            let start_ns = dated_ns.unwrap_or(joined.duration_ns);
            at_most(start_ns as f64 + model.duration_ns as f64, 1 << 62, "nanoseconds")?;
            let end_ns = start_ns + model.duration_ns;
            joined.duration_ns = joined.duration_ns.max(end_ns);
            joined.skipped_probe_runs =
                joined.skipped_probe_runs.saturating_add(model.skipped_probe_runs);
            joined.skipped_records = joined.skipped_records.saturating_add(model.skipped_records);
            let new_edits: Vec<_> =
                model.edits.into_iter().filter(|e| !joined.edits.contains(e)).collect();
            joined.edits.extend(new_edits);
            for stream in model.streams {
                let earlier = parts.entry(stream.name.clone()).or_default();
                if earlier.last().is_some_and(|last| last.end_ns > start_ns + OVERLAP_TOLERANCE_NS)
                {
                    return Err(EditError::Overlap(stream.name));
                }
                earlier.push(Part { start_ns, end_ns, workload: stream });
            }
        }
        at_most(parts.len() as f64, MAX_STREAMS as u64, "streams")?;
        let rows = MAX_ROWS / parts.len().max(1);
        for parts in parts.into_values() {
            joined.streams.extend(join_stream(parts, rows)?);
        }
        Ok(joined)
    }
}

/// `rows` is its share of the windows and cells that a file can hold.
fn join_stream(
    parts: Vec<Part<StreamModel>>,
    rows: usize,
) -> Result<Option<StreamModel>, EditError> {
    let Some(Part { workload: last, .. }) = parts.last() else { return Ok(None) };
    let (name, setting, mut omissions) = (last.name.clone(), last.setting.clone(), <_>::default());
    let layer = last.layer();
    if parts.iter().any(|part| part.workload.layer() != layer) {
        return Err(EditError::TwoLayers(name));
    }
    let (mut blocks, mut files) = (Vec::new(), None::<Box<FileWorkload>>);
    for Part { start_ns, end_ns, workload: stream } in parts {
        omissions += stream.omissions;
        match stream.workload {
            Workload::Block(workload) => {
                blocks.push(Part { start_ns, end_ns, workload: *workload })
            }
            Workload::Files(workload) => {
                files.get_or_insert_default().append(*workload, start_ns, rows)?
            }
        }
    }
    let workload = match files {
        None => Workload::Block(join_blocks(blocks, rows)?.into()),
        Some(mut files) => {
            files.processes = busiest(files.processes);
            Workload::Files(files)
        }
    };
    Ok(Some(StreamModel { name, setting, omissions, workload }))
}

fn join_blocks(
    mut parts: Vec<Part<BlockWorkload>>,
    rows: usize,
) -> Result<BlockWorkload, EditError> {
    let loads = parts.iter().flat_map(|part| part.workload.ops.values()).map(|totals| totals.load);
    let total: Load = loads.sum();
    at_most(total.count as f64, MAX_REQUESTS, "requests")?;
    at_most(total.bytes as f64, 1 << 62, "bytes")?;

    let axes =
        BlockWorkload::common_axes(&parts.iter().map(|part| &part.workload).collect::<Vec<_>>());
    let window_ns = parts.iter().map(|part| part.workload.timeline.window_ns).max().unwrap_or(1);
    let cells = parts.iter().map(|part| part.workload.cells().count()).sum::<usize>().min(rows / 2);
    let mut joined = BlockWorkload {
        ops: BTreeMap::new(),
        timeline: Timeline::new(window_ns),
        axes,
        phases: Vec::new(),
        locality: None,
        processes: Vec::new(),
        content: None,
        causes: BTreeMap::new(),
    };
    let mut phases = Phases::new(Options::default().similarity);
    for Part { start_ns, end_ns, workload: part } in &mut parts {
        part.conform_to(&joined.axes);
        let matrices = std::mem::take(&mut part.phases).into_iter();
        let ids: Vec<u16> =
            matrices.map(|matrix| phases.assign(matrix, MAX_CELLS_PER_PHASE)).collect();
        part.timeline.spans.iter_mut().for_each(|span| span.phase = ids[usize::from(span.phase)]);
        joined.timeline.append(&part.timeline, *start_ns, *end_ns);
        joined.timeline.limit_to(MAX_WINDOWS.min(rows / 2));
        phases.tidy(&mut joined.timeline);

        for (op, totals) in &part.ops {
            joined
                .ops
                .entry(*op)
                .and_modify(|sum| sum.add(totals))
                .or_insert_with(|| totals.clone());
        }
        joined.locality = match (joined.locality, part.locality.take()) {
            (Some(earlier), Some(later)) => Some(earlier.followed_by(&later)),
            (earlier, later) => earlier.or(later),
        };
        joined.content = Content::joined(joined.content, part.content.take());
        for (cause, count) in &part.causes {
            let total = joined.causes.entry(*cause).or_default();
            *total = total.saturating_add(*count);
        }
        joined.processes.append(&mut part.processes);
    }
    joined.phases = phases.finish(&mut joined.timeline, Some(cells), MAX_CELLS_PER_PHASE);
    joined.processes = busiest(joined.processes);
    Ok(joined)
}

fn busiest(processes: Vec<Process>) -> Vec<Process> {
    let mut loads = BTreeMap::<String, Load>::new();
    processes
        .into_iter()
        .for_each(|Process { name, load }| *loads.entry(name).or_default() += load);
    let mut all: Vec<_> = loads.into_iter().map(|(name, load)| Process { name, load }).collect();
    all.sort_by_key(|process| Reverse(process.load.count));
    all.truncate(PROCESSES_KEPT);
    all
}

impl OpTotals {
    fn add(&mut self, other: &Self) {
        self.load += other.load;
        self.errors = self.errors.saturating_add(other.errors);
        self.latency_ns = Distribution::joined(self.latency_ns.take(), other.latency_ns.as_ref());
        self.queue_ns = Distribution::joined(self.queue_ns.take(), other.queue_ns.as_ref());
        for (count, more) in self.flag_counts.iter_mut().zip(other.flag_counts) {
            *count = count.saturating_add(more);
        }
    }
}

impl Locality {
    /// The later model's cold pages are taken to be new. That is so if one builder made both.
    fn followed_by(self, later: &Self) -> Self {
        let offsets =
            self.offsets.start.min(later.offsets.start)..self.offsets.end.max(later.offsets.end);
        let room = (offsets.end.div_ceil(PAGE) - offsets.start / PAGE).saturating_mul(PAGE);
        let grown = self.working_set_bytes.saturating_add(later.cold_pages.saturating_mul(PAGE));
        Self {
            offsets,
            working_set_bytes: grown.max(later.working_set_bytes).min(room),
            is_exact: false,
            cold_pages: self.cold_pages.saturating_add(later.cold_pages),
            reuse_pages: Distribution::joined(self.reuse_pages, later.reuse_pages.as_ref()),
        }
    }
}
