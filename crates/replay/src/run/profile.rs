//! What a model says of timing, since the requests that are drawn from it have only their times.

use std::collections::BTreeMap;

use iomold_events::{BlockOp, Flags};
use iomold_model::{BlockWorkload, Dimension, Distribution, Model, StreamModel};

use crate::{measure::Op, workload::streams_of};

/// Of one stream.
#[derive(Debug)]
pub(super) struct Profile<'a> {
    pub(super) latencies: BTreeMap<Op, &'a Distribution>,
    /// From each time on, how many closed loops are at work.
    loops: Vec<(u64, usize)>,
    /// Its device had no FUA, so the kernel flushed after such writes.
    flushes_for_fua: bool,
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
            let most = most_loops(block, in_flight);
            let of_phases: Vec<_> =
                phases.map(|phase| timeline.concurrency(Some(phase), duration_ns)).collect();
            loops.extend(timeline.spans().filter_map(|(span, windows)| {
                let start_ns = windows.first()?.index.saturating_mul(timeline.window_ns);
                Some((start_ns, whole(of_phases.get(usize::from(span.phase))?.min(most))))
            }));
        } else if let Some(files) = stream.files() {
            loops.push((0, whole(files.cycles_ns as f64 / duration_ns.max(1) as f64)));
        }
        let flagged = |op, flag| {
            stream.block().and_then(|block| block.ops.get(&op)).map_or(0, |all| all.flagged(flag))
        };
        let flushes_for_fua =
            flagged(BlockOp::Flush, Flags::IMPLIED) > flagged(BlockOp::Write, Flags::PREFLUSH);
        Self { latencies, loops, flushes_for_fua }
    }

    pub(super) fn mean_ns(&self, op: Op) -> Option<u64> {
        self.latencies.get(&op).map(|all| all.mean as u64)
    }

    /// What the flushes around a write with these flags took.
    pub(super) fn flushing_ns(&self, flags: Flags) -> u64 {
        let flushes = u64::from(flags.contains(Flags::PREFLUSH))
            + u64::from(flags.contains(Flags::FUA) && self.flushes_for_fua);
        self.mean_ns(Op::Block(BlockOp::Flush)).unwrap_or(0).saturating_mul(flushes)
    }

    pub(super) fn loops_at(&self, time_ns: u64) -> usize {
        let begun = self.loops.partition_point(|(start_ns, _)| *start_ns <= time_ns);
        self.loops.get(begun.saturating_sub(1)).map_or(1, |(_, loops)| *loops)
    }
}

/// Threads that wait for each other, as a program and its journal do, are one loop and not two. The
/// depth shows that: of `n` independent loops, a new request finds `(n - 1) / n` of the mean in flight.
fn most_loops(block: &BlockWorkload, in_flight: f64) -> f64 {
    let depths = block.marginal(Dimension::Depth);
    let known = depths
        .iter()
        .filter_map(|(depths, count)| Some((*depths.as_ref()?.end() as f64, *count as f64)));
    let (count, sum) =
        known.fold((0.0, 0.0), |(all, sum), (depth, count)| (all + count, sum + depth * count));
    let found = sum / count - 1.0;
    if found < in_flight { (in_flight / (in_flight - found)).max(in_flight) } else { f64::INFINITY }
}
