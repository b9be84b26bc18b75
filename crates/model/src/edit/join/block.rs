//! Joins the parts of a block stream.

use std::collections::BTreeMap;

use super::{Part, busiest, locality};
use crate::{
    BlockWorkload, Content, Distribution, EditError, Load, OpTotals, Options, Timeline,
    build::MAX_WINDOWS,
    codec::MAX_REQUESTS,
    edit::at_most,
    phases::{MAX_CELLS_PER_PHASE, Phases},
};

/// `rows` is the stream's share of the windows and cells that a file can hold.
pub(super) fn join(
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
        locality: locality::join(&mut parts),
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
        for span in &mut part.timeline.spans {
            span.phase = ids[usize::from(span.phase)];
        }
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
