//! From a model to its messages.

use iomold_proto::v1 as proto;

use super::{files, matrices, samples, timeline};
use crate::{
    BlockWorkload, Content, Distribution, Locality, Model, Process, StreamModel, Workload,
};

impl From<&Model> for proto::Model {
    fn from(model: &Model) -> Self {
        Self {
            generator: model.generator.clone(),
            edits: model.edits.clone(),
            start_unix_ns: model.start_unix_ns,
            duration_ns: model.duration_ns,
            streams: model.streams.iter().map(stream).collect(),
            skipped_probe_runs: model.skipped_probe_runs,
            skipped_records: model.skipped_records,
        }
    }
}

fn stream(stream: &StreamModel) -> proto::Stream {
    proto::Stream {
        name: stream.name.clone(),
        setting: Some(stream.setting.clone()),
        lost: stream.omissions.lost,
        lost_details: stream.omissions.lost_details,
        sampled_out: stream.omissions.sampled_out,
        sampled_out_under_load: stream.omissions.sampled_out_under_load,
        sampled_out_in_kernel: stream.omissions.sampled_out_in_kernel,
        layer: Some(match &stream.workload {
            Workload::Block(workload) => proto::stream::Layer::Block(block(workload)),
            Workload::Files(workload) => proto::stream::Layer::Files(files::encode(workload)),
        }),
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
    proto::BlockWorkload {
        ops: ops.collect(),
        timeline: Some(timeline::encode(&workload.timeline)),
        matrices: Some(matrices::encode(&workload.axes, &workload.phases)),
        locality: workload.locality.as_ref().map(locality),
        processes: workload.processes.iter().map(process).collect(),
        content: workload.content.as_ref().map(content),
        causes: workload
            .causes
            .iter()
            .map(|(cause, &count)| proto::CauseTotal { cause: cause.code().into(), count })
            .collect(),
    }
}

pub(super) fn distribution(distribution: &Distribution) -> proto::Distribution {
    let Distribution { min, max, mean, ref buckets } = *distribution;
    let step = |previous: &mut u64, &(highest, _): &(u64, u64)| {
        Some(highest - std::mem::replace(previous, highest))
    };
    let counts = buckets.iter().map(|(_, count)| *count).collect();
    proto::Distribution { steps: buckets.iter().scan(0, step).collect(), counts, min, max, mean }
}

fn locality(locality: &Locality) -> proto::Locality {
    proto::Locality {
        lowest_offset: locality.offsets.start,
        end_offset: locality.offsets.end,
        working_set_bytes: locality.working_set_bytes,
        exact: locality.is_exact,
        cold_pages: locality.cold_pages,
        reuse_pages: locality.reuse_pages.as_ref().map(distribution),
        sample: locality.sample.as_ref().map(samples::encode_pages),
    }
}

pub(super) fn content(content: &Content) -> proto::Content {
    proto::Content {
        blocks: content.blocks,
        distinct_blocks: content.distinct_blocks,
        zero_blocks: content.zero_blocks,
        written_blocks: content.written_blocks,
        new_written_blocks: content.new_written_blocks,
        exact: content.is_exact,
        sharing: content.sharing.as_ref().map(distribution),
        occurrences: content.occurrences.as_ref().map(distribution),
        reuse_blocks: content.reuse_blocks.as_ref().map(distribution),
    }
}

pub(super) fn process(process: &Process) -> proto::Process {
    proto::Process {
        name: process.name.clone(),
        count: process.load.count,
        bytes: process.load.bytes,
    }
}
