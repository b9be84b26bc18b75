//! From messages to a model, checking everything that the model's users will rely on.

use std::collections::BTreeMap;

use iomold_events::{BlockOp, Cause};
use iomold_proto::v1 as proto;

use super::{Checked, FileError, corrupt, ensure, files, matrices, samples, timeline};
use crate::{
    BlockWorkload, Content, Distribution, Load, Locality, Model, Omissions, OpTotals, Process,
    StreamModel, Workload,
};

/// Of windows, and of cells.
pub(crate) const MAX_ROWS: usize = 8 << 20;
/// Far more than any stream will see, and small enough to add and multiply without care.
pub(crate) const MAX_REQUESTS: u64 = 1 << 52;

impl TryFrom<proto::Model> for Model {
    type Error = FileError;

    fn try_from(model: proto::Model) -> Result<Self, FileError> {
        check_rows(&model)?;
        Ok(Self {
            generator: model.generator,
            edits: model.edits,
            start_unix_ns: model.start_unix_ns,
            duration_ns: model.duration_ns,
            streams: model.streams.into_iter().map(stream).collect::<Result<_, _>>()?,
            skipped_probe_runs: model.skipped_probe_runs,
            skipped_records: model.skipped_records,
        })
    }
}

pub(super) fn check_rows(model: &proto::Model) -> Result<(), FileError> {
    let (mut windows, mut cells) = (0, 0);
    for layer in model.streams.iter().filter_map(|stream| stream.layer.as_ref()) {
        let block = match layer {
            proto::stream::Layer::Block(block) => block,
            proto::stream::Layer::Files(workload) => {
                cells += files::rows(workload);
                continue;
            }
        };
        windows += block.timeline.as_ref().map_or(0, |rows| rows.gaps.len() + rows.lost.len());
        cells += block.matrices.as_ref().map_or(0, |rows| rows.counts.len());
    }
    for (rows, unit) in [(windows, "windows"), (cells, "cells")] {
        if rows > MAX_ROWS {
            return Err(FileError::TooLarge { limit: MAX_ROWS, unit });
        }
    }
    Ok(())
}

fn stream(stream: proto::Stream) -> Result<StreamModel, FileError> {
    let omissions = Omissions {
        lost: stream.lost,
        lost_details: stream.lost_details,
        sampled_out: stream.sampled_out,
        sampled_out_under_load: stream.sampled_out_under_load,
        sampled_out_in_kernel: stream.sampled_out_in_kernel,
    };
    let proto::Stream { name, setting, layer, .. } = stream;
    let workload = match layer {
        Some(proto::stream::Layer::Block(workload)) => {
            block(workload).map(|found| Workload::Block(found.into()))
        }
        Some(proto::stream::Layer::Files(workload)) => {
            files::decode(workload).map(|found| Workload::Files(found.into()))
        }
        None => Err("it has no workload that this iomold knows"),
    };
    let workload = workload.map_err(|problem| corrupt(format!("in stream {name:?}, {problem}")))?;
    Ok(StreamModel { name, setting: setting.unwrap_or_default(), omissions, workload })
}

fn block(workload: proto::BlockWorkload) -> Checked<BlockWorkload> {
    let (axes, phases) = matrices::decode(&workload.matrices.ok_or("the matrices are missing")?)?;
    let timeline = workload.timeline.ok_or("the timeline is missing")?;
    let timeline = timeline::decode(&timeline, phases.len())?;

    let ops: BTreeMap<_, _> = workload.ops.iter().map(op_totals).collect::<Checked<_>>()?;
    ensure(ops.len() == workload.ops.len(), "an operation is listed twice")?;
    for op in BlockOp::ALL {
        let over_time: Load = timeline.spans.iter().map(|span| span.load(op)).sum();
        let total = ops.get(&op).map(|totals| totals.load).unwrap_or_default();
        ensure(total.count <= MAX_REQUESTS, "there are too many requests")?;
        ensure(over_time == total, "the timeline does not add up to the totals")?;
    }

    let processes = workload.processes.into_iter().map(process);
    let locality = workload.locality.as_ref().map(locality).transpose()?;
    let content = workload.content.as_ref().map(content).transpose()?;
    let causes = workload
        .causes
        .iter()
        .filter_map(|total| Some((Cause::from_code(total.cause)?, total.count)))
        .collect();
    Ok(BlockWorkload {
        ops,
        timeline,
        axes,
        phases,
        locality,
        processes: processes.collect(),
        content,
        causes,
    })
}

pub(super) fn op(number: i32) -> Checked<BlockOp> {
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

pub(super) fn distribution(distribution: &proto::Distribution) -> Checked<Distribution> {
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

fn locality(locality: &proto::Locality) -> Checked<Locality> {
    ensure(locality.lowest_offset <= locality.end_offset, "the address range is backwards")?;
    Ok(Locality {
        offsets: locality.lowest_offset..locality.end_offset,
        working_set_bytes: locality.working_set_bytes,
        is_exact: locality.exact,
        cold_pages: locality.cold_pages,
        reuse_pages: locality.reuse_pages.as_ref().map(distribution).transpose()?,
        sample: locality.sample.as_ref().map(samples::decode_pages).transpose()?,
    })
}

pub(super) fn content(content: &proto::Content) -> Checked<Content> {
    let proto::Content {
        blocks,
        distinct_blocks,
        zero_blocks,
        written_blocks,
        new_written_blocks,
        ..
    } = *content;
    let is_possible = (1..=blocks).contains(&distinct_blocks)
        && zero_blocks.max(written_blocks) <= blocks
        && new_written_blocks <= written_blocks;
    ensure(is_possible, "the counts of blocks contradict each other")?;
    let [sharing, occurrences, reuse_blocks] =
        [&content.sharing, &content.occurrences, &content.reuse_blocks]
            .map(|found| found.as_ref().map(distribution).transpose());
    Ok(Content {
        blocks,
        distinct_blocks,
        zero_blocks,
        written_blocks,
        new_written_blocks,
        is_exact: content.exact,
        sharing: sharing?,
        occurrences: occurrences?,
        reuse_blocks: reuse_blocks?,
    })
}

pub(super) fn process(process: proto::Process) -> Process {
    Process { name: process.name, load: Load { count: process.count, bytes: process.bytes } }
}
