//! All that the page shows of one stream.

use std::cmp::Reverse;

use iomold_model::{BlockWorkload, Content, Distribution, Locality, PAGE, Process, StreamModel};
use iomold_units::printable;
use serde::Serialize;

use super::{
    Budget,
    cube::Cube,
    files::Files,
    load::{Columns, Lines, Load},
    places::Places,
    rounded,
    survey::Grid,
};
use crate::summary::Brief;

const MAX_PROCESSES: usize = 10;
/// `charts.js` has a label for each.
const QUANTILES: [f64; 11] = [0.01, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95, 0.99, 0.999, 0.9999, 1.0];

/// Names, each with a count.
type Counts = Vec<(&'static str, u64)>;

#[derive(Serialize)]
pub(super) struct Stream {
    /// Its name as the comparison has it.
    pub(super) key: String,
    name: String,
    layer: &'static str,
    #[serde(flatten)]
    brief: Brief,
    load: Lines,
    ops: Counts,
    /// The operations of each.
    phases: Vec<Counts>,
    cube: Cube,
    latency_ns: Vec<(&'static str, [u64; QUANTILES.len()])>,
    places: Option<Places>,
    /// Sizes of an LRU cache, each with its miss ratio.
    miss_ratios: Vec<(u64, f32)>,
    content: Counts,
    processes: Vec<(String, u64)>,
    files: Option<Files>,
}

impl Stream {
    /// `is_fine` takes the load from `grid`, and not from the model's windows.
    pub(super) fn of(
        stream: &StreamModel,
        duration_ns: u64,
        brief: Brief,
        grid: Option<&Grid>,
        is_fine: bool,
        budget: Budget,
    ) -> Self {
        let (block, files) = (stream.block(), stream.files());
        let window_ns = block
            .map(|block| block.timeline.window_ns)
            .or(files.map(|files| files.window_ns))
            .unwrap_or(1);
        let columns = |finest_ns: u64, most: usize| Columns::new(finest_ns, duration_ns, most);
        let fine = grid.filter(|_| is_fine);
        let mut load =
            Load::new(columns(fine.map_or(window_ns, Grid::step_ns), budget.load_columns));
        if let Some(grid) = fine {
            grid.add_to_load(&mut load);
        } else {
            if let Some(block) = &block {
                load.add_block(block);
            }
            if let Some(files) = &files {
                load.add_files(files);
            }
        }
        let title = if block.is_some() { "Address" } else { "Offset in the file" };
        let places = match grid {
            Some(grid) => grid.places(title, duration_ns, budget.place_columns),
            None => block.and_then(|block| {
                Places::of_model(block, columns(window_ns, budget.place_columns))
            }),
        };

        let block_ops = block
            .iter()
            .flat_map(|block| &block.ops)
            .map(|(op, all)| (op.name(), all.load.count, &all.latency_ns));
        let file_ops = files
            .iter()
            .flat_map(|files| &files.ops)
            .map(|(op, all)| (op.name(), all.load.count, &all.latency_ns));
        let mut ops: Vec<_> = block_ops.chain(file_ops).collect();
        ops.sort_by_key(|(name, count, _)| (Reverse(*count), *name));
        let quantiles = |latency: &Distribution| QUANTILES.map(|share| latency.quantile(share));
        let latencies =
            ops.iter().filter_map(|(name, _, latency)| Some((*name, quantiles(latency.as_ref()?))));

        let (processes, content) = match (block, files) {
            (Some(block), _) => (&block.processes[..], block.content.as_ref()),
            (_, files) => files
                .map(|files| (&files.processes[..], files.content.as_ref()))
                .unwrap_or_default(),
        };
        Self {
            key: stream.name.clone(),
            name: printable(&stream.name),
            layer: stream.layer().name(),
            brief,
            load: load.lines(block, budget.ops),
            ops: ops.iter().map(|(name, count, _)| (*name, *count)).collect(),
            phases: block.map(phases).unwrap_or_default(),
            cube: block
                .map(|block| Cube::of_block(block, budget.cells))
                .or_else(|| files.map(|files| Cube::of_files(files, budget.cells)))
                .unwrap_or_default(),
            latency_ns: latencies.take(budget.ops).collect(),
            places,
            miss_ratios: block
                .and_then(|block| block.locality.as_ref())
                .map(miss_ratios)
                .unwrap_or_default(),
            content: content.map(contents).unwrap_or_default(),
            processes: busiest(processes),
            files: files.map(Files::of),
        }
    }
}

fn phases(block: &BlockWorkload) -> Vec<Counts> {
    let mut phases =
        vec![block.ops.keys().map(|op| (op.name(), 0)).collect::<Counts>(); block.phases.len()];
    for (span, _) in block.timeline.spans() {
        let counts = phases.get_mut(usize::from(span.phase)).into_iter().flatten();
        for ((_, count), op) in counts.zip(block.ops.keys()) {
            *count += span.load(*op).count;
        }
    }
    phases
}

/// At each quarter of an octave, over the 14 octaves that end past the working set.
fn miss_ratios(locality: &Locality) -> Vec<(u64, f32)> {
    let last = 4 * (locality.working_set_bytes.max(PAGE).ilog2() + 1).min(63);
    let sizes =
        (last.saturating_sub(4 * 14)..=last).map(|step| libm::exp2(f64::from(step) / 4.0) as u64);
    sizes
        .filter(|size| *size >= PAGE)
        .map(|size| (size, rounded(locality.miss_ratio(size))))
        .collect()
}

fn contents(content: &Content) -> Counts {
    let &Content { blocks, distinct_blocks, written_blocks, new_written_blocks, .. } = content;
    let new_read_blocks = distinct_blocks.saturating_sub(new_written_blocks);
    vec![
        ("read, new", new_read_blocks),
        (
            "read, seen before",
            blocks.saturating_sub(written_blocks).saturating_sub(new_read_blocks),
        ),
        ("written, new", new_written_blocks),
        ("written, seen before", written_blocks.saturating_sub(new_written_blocks)),
    ]
}

fn busiest(processes: &[Process]) -> Vec<(String, u64)> {
    let is_known = processes.iter().any(|process| !process.name.is_empty());
    let entry = |process: &Process| {
        let name = if process.name.is_empty() { "(unknown)" } else { &process.name };
        (printable(name), process.load.count)
    };
    processes.iter().filter(|_| is_known).take(MAX_PROCESSES).map(entry).collect()
}
