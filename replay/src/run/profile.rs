//! What a model says of timing, since the requests that are drawn from it have only their times.

use std::collections::BTreeMap;

use iomold_model::{Distribution, Model, StreamModel};

use super::Op;
use crate::workload::streams_of;

/// Of one stream.
#[derive(Debug)]
pub(super) struct Profile<'a> {
    pub(super) latencies: BTreeMap<Op, &'a Distribution>,
    /// From each time on, how many closed loops are at work.
    loops: Vec<(u64, usize)>,
}

impl<'a> Profile<'a> {
    pub(super) fn all_of(model: &'a Model) -> Vec<Self> {
        streams_of(model).map(|stream| Self::of(stream, model.duration_ns)).collect()
    }

    fn of(stream: &'a StreamModel, duration_ns: u64) -> Self {
        let blocks = stream.block().into_iter().flat_map(|block| &block.ops);
        let files = stream.files().into_iter().flat_map(|files| &files.ops);
        let latencies: BTreeMap<_, _> = blocks
            .filter_map(|(op, totals)| Some((Op::Block(*op), totals.latency_ns.as_ref()?)))
            .chain(
                files.filter_map(|(op, totals)| Some((Op::File(*op), totals.latency_ns.as_ref()?))),
            )
            .collect();
        // Without think times, the requests in flight are all that is known of the loops.
        let busy_ns: f64 = latencies.values().map(|all| all.mean * all.count() as f64).sum();
        let in_flight = busy_ns / duration_ns.max(1) as f64;
        let whole =
            |loops: f64| (if loops > 0.0 { loops } else { in_flight }).round().max(1.0) as usize;

        let mut loops = Vec::new();
        if let Some(block) = stream.block() {
            let (timeline, phases) = (&block.timeline, 0..block.phases.len() as u16);
            let of_phases: Vec<_> =
                phases.map(|phase| timeline.concurrency(Some(phase), duration_ns)).collect();
            loops.extend(timeline.spans().filter_map(|(span, windows)| {
                let start_ns = windows.first()?.index.saturating_mul(timeline.window_ns);
                Some((start_ns, whole(*of_phases.get(usize::from(span.phase))?)))
            }));
        } else if let Some(files) = stream.files() {
            loops.push((0, whole(files.cycles_ns as f64 / duration_ns.max(1) as f64)));
        }
        Self { latencies, loops }
    }

    pub(super) fn loops_at(&self, time_ns: u64) -> usize {
        let begun = self.loops.partition_point(|(start_ns, _)| *start_ns <= time_ns);
        self.loops.get(begun.saturating_sub(1)).map_or(1, |(_, loops)| *loops)
    }
}
