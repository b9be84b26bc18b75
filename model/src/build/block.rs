//! Builds the model of one block device.

use iomold_trace::{BlockOp, BlockRequest, Flags, LateCompletion, Loss};

use super::{Budget, features::Features, processes::ProcessTable, timeline::TimelineBuilder};
use crate::{BlockWorkload, Load, OpTotals, distribution::Recorder};

#[derive(Debug)]
pub(super) struct BlockBuilder {
    budget: Budget,
    features: Features,
    timeline: TimelineBuilder,
    ops: [Option<Box<OpRecorder>>; BlockOp::ALL.len()],
    processes: ProcessTable,
    losses: Losses,
}

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Losses {
    pub(super) requests: u64,
    pub(super) details: u64,
}

impl BlockBuilder {
    pub(super) fn new(budget: Budget) -> Self {
        Self {
            budget,
            features: Features::new(budget.pages),
            timeline: TimelineBuilder::new(budget),
            ops: Default::default(),
            processes: ProcessTable::default(),
            losses: Losses::default(),
        }
    }

    pub(super) fn limit_to(&mut self, budget: Budget) {
        self.budget = budget;
        self.features.reuse.limit_to(budget.pages);
        self.timeline.limit_to(budget);
    }

    /// Adds requests to a model that starts at `start_ns`.
    pub(super) fn add(&mut self, requests: &[BlockRequest], start_ns: u64) {
        const LOOKAHEAD: usize = 12;
        for (index, request) in requests.iter().enumerate() {
            if let Some(coming) = requests.get(index + LOOKAHEAD) {
                self.features.reuse.prefetch(coming);
            }
            let load = Load { count: 1, bytes: request.size.into() };
            let cell = self.features.cell(request);
            self.timeline.add(request.issued_ns.saturating_sub(start_ns), request.op, load, cell);
            self.processes.add(request);

            let op = self.op(request.op);
            op.load += load;
            op.by_flags[usize::from((request.flags & Flags::all()).bits())] += 1;
            op.errors += u64::from(request.error.is_some());
            if let Some(latency_ns) = request.latency_ns {
                op.latency_ns.record(latency_ns, 1);
            }
            if let Some(queue_ns) = request.queue_ns {
                op.queue_ns.record(queue_ns, 1);
            }
        }
    }

    pub(super) fn complete_late(&mut self, completion: &LateCompletion) {
        let op = self.op(completion.op);
        op.latency_ns.record(completion.latency_ns, 1);
        op.errors += u64::from(completion.error.is_some());
    }

    pub(super) fn lose(&mut self, loss: &Loss, time_ns: u64) {
        self.losses.requests = self.losses.requests.saturating_add(loss.requests);
        self.losses.details = self.losses.details.saturating_add(loss.details);
        if loss.requests > 0 {
            self.timeline.lose(time_ns, loss.requests);
        }
    }

    pub(super) fn seal(&mut self) -> (BlockWorkload, Losses) {
        let timeline = std::mem::replace(&mut self.timeline, TimelineBuilder::new(self.budget));
        let (timeline, axes, phases) = timeline.finish();
        let ops = BlockOp::ALL.into_iter().zip(std::mem::take(&mut self.ops));
        let workload = BlockWorkload {
            ops: ops.filter_map(|(op, recorder)| Some((op, recorder?.finish()))).collect(),
            timeline,
            axes,
            phases,
            locality: self.features.reuse.seal(),
            processes: std::mem::take(&mut self.processes).finish(),
        };
        (workload, std::mem::take(&mut self.losses))
    }

    fn op(&mut self, op: BlockOp) -> &mut OpRecorder {
        self.ops[op as usize].get_or_insert_with(|| Box::new(OpRecorder::new()))
    }
}

#[derive(Debug)]
struct OpRecorder {
    load: Load,
    errors: u64,
    /// Requests by their whole set of flags: one increment instead of one for each flag.
    by_flags: [u64; 1 << Flags::NAMED.len()],
    latency_ns: Recorder,
    queue_ns: Recorder,
}

impl OpRecorder {
    #[cold]
    fn new() -> Self {
        Self {
            load: Load::default(),
            errors: 0,
            by_flags: [0; _],
            latency_ns: Recorder::with_significant_digits(2),
            queue_ns: Recorder::with_significant_digits(2),
        }
    }

    fn finish(&self) -> OpTotals {
        let flagged = |bit: usize| {
            let sets = self.by_flags.iter().enumerate();
            sets.filter(|(flags, _)| flags >> bit & 1 == 1).map(|(_, count)| count).sum()
        };
        OpTotals {
            load: self.load,
            errors: self.errors,
            latency_ns: self.latency_ns.finish(),
            queue_ns: self.queue_ns.finish(),
            flag_counts: std::array::from_fn(flagged),
        }
    }
}
