//! From a model to its messages.

use iomold_proto::v1 as proto;
use iomold_trace::BlockOp;

use crate::{
    Axis, BlockWorkload, Distribution, Locality, Matrix, Model, StreamModel, Timeline, Window,
    Workload,
};

impl From<&Model> for proto::Model {
    fn from(model: &Model) -> Self {
        Self {
            generator: model.generator.clone(),
            start_unix_ns: model.start_unix_ns,
            duration_ns: model.duration_ns,
            streams: model.streams.iter().map(stream).collect(),
            skipped_probe_runs: model.skipped_probe_runs,
            skipped_records: model.skipped_records,
        }
    }
}

fn stream(stream: &StreamModel) -> proto::Stream {
    let Workload::Block(workload) = &stream.workload;
    proto::Stream {
        name: stream.name.clone(),
        setting: Some(stream.setting.clone()),
        lost: stream.lost,
        lost_details: stream.lost_details,
        layer: Some(proto::stream::Layer::Block(block(workload))),
    }
}

fn block(workload: &BlockWorkload) -> proto::BlockWorkload {
    let ops = workload.ops.iter().map(|(op, totals)| proto::OpTotals {
        op: *op as i32,
        count: totals.load.count,
        bytes: totals.load.bytes,
        errors: totals.errors,
        flag_counts: totals.flag_counts.to_vec(),
        latency: totals.latency_ns.as_ref().map(distribution),
        queue_time: totals.queue_ns.as_ref().map(distribution),
    });
    let processes = workload.processes.iter().map(|process| proto::Process {
        name: process.name.clone(),
        count: process.load.count,
        bytes: process.load.bytes,
    });
    proto::BlockWorkload {
        ops: ops.collect(),
        timeline: Some(timeline(&workload.timeline)),
        axes: workload.axes.iter().map(axis).collect(),
        phases: workload.phases.iter().map(|matrix| phase(matrix, workload.axes.len())).collect(),
        locality: workload.locality.as_ref().map(locality),
        processes: processes.collect(),
    }
}

fn distribution(distribution: &Distribution) -> proto::Distribution {
    let Distribution { min, max, mean, ref buckets } = *distribution;
    let step = |previous: &mut u64, &(highest, _): &(u64, u64)| {
        Some(highest - std::mem::replace(previous, highest))
    };
    let counts = buckets.iter().map(|(_, count)| *count).collect();
    proto::Distribution { steps: buckets.iter().scan(0, step).collect(), counts, min, max, mean }
}

fn timeline(timeline: &Timeline) -> proto::Timeline {
    let windows = timeline.windows.iter();
    let gap = |next: &mut u64, window: &Window| {
        Some(window.index - std::mem::replace(next, window.index + 1))
    };
    let occurs = |op: &BlockOp| windows.clone().any(|window| window.load(*op).count > 0);
    let ops = BlockOp::ALL.into_iter().filter(occurs).map(|op| proto::OpTimeline {
        op: op as i32,
        counts: windows.clone().map(|window| window.load(op).count).collect(),
        bytes: windows.clone().map(|window| window.load(op).bytes).collect(),
    });
    let lost = windows.clone().map(|window| window.lost);
    proto::Timeline {
        window_ns: timeline.window_ns,
        gaps: windows.clone().scan(0, gap).collect(),
        phases: windows
            .clone()
            .map(|window| window.phase.map_or(0, |p| u32::from(p) + 1))
            .collect(),
        lost: if lost.clone().any(|lost| lost > 0) { lost.collect() } else { Vec::new() },
        ops: ops.collect(),
    }
}

fn axis(axis: &Axis) -> proto::Axis {
    proto::Axis {
        dimension: axis.dimension.name().to_owned(),
        lows: axis.buckets.iter().map(|range| *range.start()).collect(),
        widths: axis.buckets.iter().map(|range| range.end() - range.start()).collect(),
    }
}

fn phase(matrix: &Matrix, axes: usize) -> proto::Phase {
    let column = |axis: usize| proto::Coordinates {
        buckets: matrix.cells().map(|(cell, _)| cell[axis].into()).collect(),
    };
    proto::Phase { coordinates: (0..axes).map(column).collect(), counts: matrix.counts.clone() }
}

fn locality(locality: &Locality) -> proto::Locality {
    proto::Locality {
        lowest_offset: locality.offsets.start,
        end_offset: locality.offsets.end,
        working_set_bytes: locality.working_set_bytes,
        sampling: locality.sampling,
        cold_pages: locality.cold_pages,
        reuse_pages: locality.reuse_pages.as_ref().map(distribution),
    }
}
