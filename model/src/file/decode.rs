//! From messages to a model, checking everything that the model's users will rely on.

use std::collections::BTreeMap;

use iomold_proto::v1 as proto;
use iomold_trace::BlockOp;

use super::{FileError, corrupt};
use crate::{
    Axis, BlockWorkload, Dimension, Distribution, Load, Locality, Matrix, Model, OpTotals, Process,
    StreamModel, Timeline, Window, Workload,
};

const MAX_WINDOWS: usize = 8 << 20;

/// What is wrong with a stream.
type Checked<T> = Result<T, &'static str>;

fn ensure(holds: bool, problem: &'static str) -> Checked<()> {
    holds.then_some(()).ok_or(problem)
}

impl TryFrom<proto::Model> for Model {
    type Error = FileError;

    fn try_from(model: proto::Model) -> Result<Self, FileError> {
        let windows = model.streams.iter().filter_map(|stream| {
            let proto::stream::Layer::Block(block) = stream.layer.as_ref()?;
            Some(block.timeline.as_ref()?.gaps.len())
        });
        if windows.sum::<usize>() > MAX_WINDOWS {
            return Err(FileError::TooLarge { limit: MAX_WINDOWS, unit: "windows" });
        }
        Ok(Self {
            generator: model.generator,
            start_unix_ns: model.start_unix_ns,
            duration_ns: model.duration_ns,
            streams: model.streams.into_iter().map(stream).collect::<Result<_, _>>()?,
            skipped_probe_runs: model.skipped_probe_runs,
            skipped_records: model.skipped_records,
        })
    }
}

fn stream(stream: proto::Stream) -> Result<StreamModel, FileError> {
    let proto::Stream { name, setting, lost, lost_details, layer } = stream;
    let workload = match layer {
        Some(proto::stream::Layer::Block(workload)) => block(workload).map(Workload::Block),
        None => Err("it has no workload"),
    };
    let workload = workload.map_err(|problem| corrupt(format!("in stream {name:?}, {problem}")))?;
    Ok(StreamModel { name, setting: setting.unwrap_or_default(), lost, lost_details, workload })
}

fn block(workload: proto::BlockWorkload) -> Checked<BlockWorkload> {
    let axes: Vec<Axis> = workload.axes.iter().map(axis).collect::<Checked<_>>()?;
    let phases = workload.phases.into_iter().map(|matrix| phase(matrix, &axes));
    let phases: Vec<Matrix> = phases.collect::<Checked<_>>()?;
    let timeline = timeline(&workload.timeline.ok_or("the timeline is missing")?, phases.len())?;

    let ops: BTreeMap<_, _> = workload.ops.iter().map(op_totals).collect::<Checked<_>>()?;
    ensure(ops.len() == workload.ops.len(), "an operation is listed twice")?;
    for op in BlockOp::ALL {
        let over_time: Load = timeline.windows.iter().map(|window| window.load(op)).sum();
        let total = ops.get(&op).map(|totals| totals.load).unwrap_or_default();
        ensure(over_time == total, "the timeline does not add up to the totals")?;
    }

    let processes = workload.processes.into_iter().map(|process| Process {
        name: process.name,
        load: Load { count: process.count, bytes: process.bytes },
    });
    let locality = workload.locality.as_ref().map(locality).transpose()?;
    Ok(BlockWorkload { ops, timeline, axes, phases, locality, processes: processes.collect() })
}

fn op(number: i32) -> Checked<BlockOp> {
    BlockOp::ALL.into_iter().find(|op| *op as i32 == number).ok_or("an operation is unknown")
}

fn op_totals(totals: &proto::OpTotals) -> Checked<(BlockOp, OpTotals)> {
    let decoded = OpTotals {
        load: Load { count: totals.count, bytes: totals.bytes },
        errors: totals.errors,
        latency_ns: totals.latency.as_ref().map(distribution).transpose()?,
        queue_ns: totals.queue_time.as_ref().map(distribution).transpose()?,
        flag_counts: std::array::from_fn(|bit| totals.flag_counts.get(bit).copied().unwrap_or(0)),
    };
    Ok((op(totals.op)?, decoded))
}

fn distribution(distribution: &proto::Distribution) -> Checked<Distribution> {
    let proto::Distribution { ref steps, ref counts, min, max, mean } = *distribution;
    ensure(!counts.is_empty() && steps.len() == counts.len(), "a histogram's columns differ")?;
    ensure(min <= max && mean.is_finite() && mean >= 0.0, "a histogram's range is impossible")?;
    let mut highest: u64 = 0;
    let buckets = steps.iter().zip(counts).map(|(step, count)| {
        highest = highest.checked_add(*step).ok_or("a histogram's values overflow")?;
        Ok((highest, *count))
    });
    Ok(Distribution { min, max, mean, buckets: buckets.collect::<Checked<_>>()? })
}

fn timeline(timeline: &proto::Timeline, phases: usize) -> Checked<Timeline> {
    let rows = timeline.gaps.len();
    ensure(timeline.window_ns > 0, "windows have no length")?;
    let is_regular = timeline.phases.len() == rows
        && [0, rows].contains(&timeline.lost.len())
        && timeline.ops.iter().all(|op| op.counts.len() == rows && op.bytes.len() == rows);
    ensure(is_regular, "the timeline's columns differ in length")?;

    let mut windows: Vec<Window> = Vec::with_capacity(rows);
    for (row, (gap, phase)) in timeline.gaps.iter().zip(&timeline.phases).enumerate() {
        let index = windows.last().map_or(0, |last| last.index + 1).saturating_add(*gap);
        ensure(
            index < u64::MAX && index.checked_mul(timeline.window_ns).is_some(),
            "time overflows",
        )?;
        ensure(*phase as usize <= phases.min(u16::MAX.into()), "a window's phase is missing")?;
        let mut window = Window {
            index,
            phase: phase.checked_sub(1).map(|phase| phase as u16),
            lost: timeline.lost.get(row).copied().unwrap_or(0),
            ..Window::default()
        };
        for column in &timeline.ops {
            let load = Load { count: column.counts[row], bytes: column.bytes[row] };
            window.loads[op(column.op)? as usize] += load;
        }
        ensure(window.phase.is_some() || window.total().count == 0, "a window has no phase")?;
        windows.push(window);
    }
    Ok(Timeline { window_ns: timeline.window_ns, windows })
}

fn axis(axis: &proto::Axis) -> Checked<Axis> {
    let dimension = Dimension::ALL.into_iter().find(|known| known.name() == axis.dimension);
    ensure(axis.lows.len() == axis.widths.len(), "an axis's columns differ in length")?;
    ensure(axis.lows.len() <= u16::MAX.into(), "an axis has too many buckets")?;
    ensure(axis.lows.is_sorted(), "an axis's buckets are out of order")?;
    let buckets = axis.lows.iter().zip(&axis.widths).map(|(low, width)| {
        Ok(*low..=low.checked_add(*width).ok_or("a bucket's range overflows")?)
    });
    Ok(Axis {
        dimension: dimension.ok_or("a dimension is unknown")?,
        buckets: buckets.collect::<Checked<_>>()?,
    })
}

fn phase(phase: proto::Phase, axes: &[Axis]) -> Checked<Matrix> {
    let proto::Phase { coordinates: columns, counts } = phase;
    ensure(!axes.is_empty() && columns.len() == axes.len(), "a matrix does not fit the axes")?;
    ensure(!counts.is_empty() && !counts.contains(&0), "a matrix or one of its cells is empty")?;
    for (column, axis) in columns.iter().zip(axes) {
        ensure(column.buckets.len() == counts.len(), "a matrix's columns differ in length")?;
        let is_listed = |bucket: &u32| *bucket as usize <= axis.buckets.len();
        ensure(column.buckets.iter().all(is_listed), "a cell lies outside its axis")?;
    }
    let cell = |row: usize| columns.iter().map(move |column| column.buckets[row] as u16);
    Ok(Matrix { coordinates: (0..counts.len()).flat_map(cell).collect(), counts })
}

fn locality(locality: &proto::Locality) -> Checked<Locality> {
    ensure(locality.lowest_offset <= locality.end_offset, "the address range is backwards")?;
    ensure(locality.sampling > 0, "no page was sampled")?;
    Ok(Locality {
        offsets: locality.lowest_offset..locality.end_offset,
        working_set_bytes: locality.working_set_bytes,
        sampling: locality.sampling,
        cold_pages: locality.cold_pages,
        reuse_pages: locality.reuse_pages.as_ref().map(distribution).transpose()?,
    })
}
