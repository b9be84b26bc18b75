//! Requests, bytes and latency over time.

use std::{cmp::Reverse, collections::BTreeMap, ops::AddAssign};

use iomold_model::{BlockWorkload, FileWorkload};
use serde::Serialize;

use super::rounded;

/// Equal stretches of time, each a whole number of the source's own. The last takes what is left over,
/// since in a short one a single request would make a peak.
#[derive(Clone, Copy, Debug, Serialize)]
pub(super) struct Columns {
    step_ns: u64,
    pub(super) count: usize,
}

impl Columns {
    pub(super) fn new(finest_ns: u64, duration_ns: u64, most: usize) -> Self {
        let joined = duration_ns.div_ceil(finest_ns).div_ceil(most as u64).max(1);
        let step_ns = finest_ns.saturating_mul(joined);
        Self { step_ns, count: (duration_ns.saturating_add(step_ns / 2) / step_ns).max(1) as usize }
    }

    pub(super) fn of(self, time_ns: u64) -> usize {
        ((time_ns / self.step_ns) as usize).min(self.count - 1)
    }
}

/// Not whole numbers, since a span's are shared among its windows.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Tally {
    requests: f64,
    bytes: f64,
    timed: f64,
    latency_ns: f64,
}

impl Tally {
    pub(super) fn of(bytes: u64, latency_ns: Option<u64>) -> Self {
        let (timed, latency_ns) = latency_ns.map_or((0.0, 0.0), |ns| (1.0, ns as f64));
        Self { requests: 1.0, bytes: bytes as f64, timed, latency_ns }
    }

    /// For a request that has been counted already.
    pub(super) fn of_latency(latency_ns: u64) -> Self {
        Self { timed: 1.0, latency_ns: latency_ns as f64, ..Self::default() }
    }

    /// So many requests, of the mean size that `load` has.
    fn part_of(load: iomold_model::Load, requests: f64, moves_data: bool) -> Self {
        let each = if moves_data { load.bytes as f64 / load.count.max(1) as f64 } else { 0.0 };
        Self { requests, bytes: each * requests, ..Self::default() }
    }
}

impl AddAssign for Tally {
    fn add_assign(&mut self, other: Self) {
        self.requests += other.requests;
        self.bytes += other.bytes;
        self.timed += other.timed;
        self.latency_ns += other.latency_ns;
    }
}

pub(super) struct Load {
    columns: Columns,
    ops: BTreeMap<&'static str, Vec<Tally>>,
}

#[derive(Serialize)]
pub(super) struct Lines {
    columns: Columns,
    ops: Vec<Line>,
    /// By column, the phase that has most of its requests. Empty if there is only one.
    phases: Vec<Option<u16>>,
    /// The columns in which requests were lost.
    losses: Vec<usize>,
}

#[derive(Serialize)]
struct Line {
    name: &'static str,
    requests: Vec<f32>,
    bytes: Vec<f32>,
    /// The means. Empty if there are none.
    latency_ns: Vec<Option<f32>>,
}

impl Load {
    pub(super) fn new(columns: Columns) -> Self {
        Self { columns, ops: BTreeMap::new() }
    }

    pub(super) fn add(&mut self, time_ns: u64, op: &'static str, tally: Tally) {
        let line = self.ops.entry(op).or_insert_with(|| vec![Tally::default(); self.columns.count]);
        line[self.columns.of(time_ns)] += tally;
    }

    pub(super) fn add_block(&mut self, block: &BlockWorkload) {
        for (span, windows) in block.timeline.spans() {
            for (op, window) in
                block.ops.keys().flat_map(|op| windows.iter().map(move |window| (op, window)))
            {
                let requests =
                    span.load(*op).count as f64 * window.requests as f64 / span.requests() as f64;
                let tally = Tally::part_of(span.load(*op), requests, op.moves_data());
                self.add(window.index * block.timeline.window_ns, op.name(), tally);
            }
        }
    }

    pub(super) fn add_files(&mut self, files: &FileWorkload) {
        for interval in &files.intervals {
            for (step, count) in &interval.steps {
                let load = files.ops.get(&step.op).map(|totals| totals.load).unwrap_or_default();
                let tally = Tally::part_of(load, *count as f64, step.op.moves_data());
                self.add(interval.busy_ns.start, step.op.name(), tally);
            }
        }
    }

    /// The operations beyond the busiest `most_ops` share one line.
    pub(super) fn lines(self, block: Option<&BlockWorkload>, most_ops: usize) -> Lines {
        let mut ops: Vec<_> = self.ops.into_iter().collect();
        ops.sort_by_key(|(_, line)| {
            Reverse(line.iter().map(|tally| tally.requests).sum::<f64>().round() as u64)
        });
        if ops.len() > most_ops {
            let mut rest = vec![Tally::default(); self.columns.count];
            for (_, line) in ops.drain(most_ops - 1..) {
                for (total, tally) in rest.iter_mut().zip(line) {
                    *total += tally;
                }
            }
            ops.push(("the rest", rest));
        }
        let losses = block.iter().flat_map(|block| {
            let timeline = &block.timeline;
            timeline
                .losses
                .iter()
                .map(|window| self.columns.of(window.index.saturating_mul(timeline.window_ns)))
        });
        let mut losses: Vec<usize> = losses.collect();
        losses.dedup();
        let phased = block.filter(|block| block.phases.len() > 1);
        Lines {
            columns: self.columns,
            ops: ops.iter().map(|(name, line)| Line::of(name, line)).collect(),
            phases: phased.map(|block| phases(block, self.columns)).unwrap_or_default(),
            losses,
        }
    }
}

impl Line {
    fn of(name: &'static str, tallies: &[Tally]) -> Self {
        let mean =
            |tally: &Tally| (tally.timed > 0.0).then(|| rounded(tally.latency_ns / tally.timed));
        let is_timed = tallies.iter().any(|tally| tally.timed > 0.0);
        Self {
            name,
            requests: tallies.iter().map(|tally| rounded(tally.requests)).collect(),
            bytes: tallies.iter().map(|tally| rounded(tally.bytes)).collect(),
            latency_ns: tallies.iter().filter(|_| is_timed).map(mean).collect(),
        }
    }
}

fn phases(block: &BlockWorkload, columns: Columns) -> Vec<Option<u16>> {
    let (window_ns, mut requests) =
        (block.timeline.window_ns, vec![BTreeMap::<u16, u64>::new(); columns.count]);
    for (span, windows) in block.timeline.spans() {
        for window in windows {
            let start_ns = window.index * window_ns;
            for column in &mut requests
                [columns.of(start_ns)..=columns.of(start_ns.saturating_add(window_ns - 1))]
            {
                *column.entry(span.phase).or_default() += window.requests;
            }
        }
    }
    requests
        .into_iter()
        .map(|phases| Some(phases.into_iter().max_by_key(|(_, count)| *count)?.0))
        .collect()
}
