//! What every event of a file stream counts in, whatever is sampled.

use iomold_events::{FileEvent, FileOp};
use iomold_locality::{PAGE, scramble};

use crate::{
    FileTotals, FileWorkload, Load, Step,
    build::{content::ContentBuilder, processes::ProcessTable},
    distribution::Recorder,
};

/// Contents that one stream follows before it samples them.
const CONTENT_BUDGET: usize = 1 << 16;

#[derive(Debug, Default)]
pub(super) struct Totals {
    /// By operation.
    ops: Vec<Option<Box<OpRecorder>>>,
    processes: ProcessTable,
    content: Option<ContentBuilder>,
    think_ns: Option<Recorder>,
    cycles_ns: u64,
}

#[derive(Debug)]
struct OpRecorder {
    totals: FileTotals,
    latency_ns: Recorder,
    sizes: Recorder,
}

impl Totals {
    pub(super) fn add(&mut self, event: &FileEvent, hashes: &[u64]) {
        let load = Load { count: 1, bytes: event.transferred.unwrap_or(0) };
        self.processes.add(event.submitter.name, load);
        self.ops.resize_with(self.ops.len().max(event.op as usize + 1), || None);
        let op = self.ops[event.op as usize].get_or_insert_with(|| {
            let [latency_ns, sizes] = [2, 2].map(Recorder::with_significant_digits);
            Box::new(OpRecorder { totals: FileTotals::default(), latency_ns, sizes })
        });
        op.totals.load += load;
        op.totals.errors += u64::from(event.error.is_some());
        let refusal = event.error.map(u16::from).filter(|error| *error != Step::NO_SUCH_NAME);
        op.totals.refusal = refusal.unwrap_or(op.totals.refusal);
        for flag in event.flags.iter() {
            op.totals.flag_counts[flag.bits().trailing_zeros() as usize] += 1;
        }
        if let Some(latency_ns) = event.latency_ns {
            op.latency_ns.record(latency_ns, 1);
        }
        if let Some(size) = event.size {
            op.sizes.record(size, 1);
        }
        if let Some(wait) = event.wait {
            self.think_ns
                .get_or_insert_with(|| Recorder::with_significant_digits(1))
                .record(wait.think_ns, 1);
            self.cycles_ns = self
                .cycles_ns
                .saturating_add(wait.think_ns)
                .saturating_add(event.latency_ns.unwrap_or(0));
        }
        if !hashes.is_empty() {
            let file = event
                .file
                .map_or(0, |file| scramble(scramble(file.inode) ^ u64::from(file.generation)));
            let address = file.wrapping_add(event.offset.unwrap_or(0).div_ceil(PAGE));
            let content = self.content.get_or_insert_with(|| ContentBuilder::new(CONTENT_BUDGET));
            content.add(hashes, address, event.op == FileOp::Write);
        }
    }

    /// A workload with only its totals.
    pub(super) fn finish(self) -> FileWorkload {
        let finish = |op: Box<OpRecorder>| FileTotals {
            latency_ns: op.latency_ns.finish(),
            sizes: op.sizes.finish(),
            ..op.totals
        };
        let ops =
            FileOp::all().zip(self.ops).filter_map(|(op, recorder)| Some((op, finish(recorder?))));
        FileWorkload {
            ops: ops.collect(),
            processes: self.processes.finish(),
            content: self.content.and_then(ContentBuilder::finish),
            think_ns: self.think_ns.and_then(|recorder| recorder.finish()),
            cycles_ns: self.cycles_ns,
            ..FileWorkload::default()
        }
    }
}
