//! Builds the model of one block device.

use std::collections::VecDeque;

use iomold_events::{BlockOp, BlockRequest, Cause, Flags, LateCompletion, Loss, Tally};
use iomold_locality::PAGE;

use super::{
    Budget, Seen,
    content::ContentBuilder,
    history::History,
    processes::ProcessTable,
    sampler::{Sampler, Subject},
    timeline::TimelineBuilder,
};
use crate::{
    BlockWorkload, Cell, Load, Omissions, OpTotals, Options, Sampling, SamplingMode,
    apportion::Apportion, distribution::Recorder, features::Rows, recent::Neighbour,
    sample::sample_size,
};

/// Features are measured a column at a time, for this many requests.
const ROWS: usize = 128;
/// Tallies that may wait for the requests before them.
const MAX_EXPECTED: usize = 4096;
const UNDER_LOAD: Sampling = Sampling { discard: 0.9, mode: SamplingMode::Progressive };

#[derive(Debug)]
pub(super) struct BlockBuilder {
    budget: Budget,
    history: History,
    sampler: Option<Sampler>,
    timeline: TimelineBuilder,
    ops: [Option<Box<OpRecorder>>; BlockOp::ALL.len()],
    processes: ProcessTable,
    content: Option<Box<ContentBuilder>>,
    /// By their numbers.
    causes: [u64; Cause::CODES],
    omissions: Omissions,
    expected: VecDeque<Tally>,
}

/// What all streams' builders share.
#[derive(Debug, Default)]
pub(super) struct Context {
    pub(super) options: Options,
    /// Of the model being built.
    pub(super) start_ns: u64,
    pub(super) is_under_load: bool,
    seen: Vec<Seen>,
    cells: Vec<Cell>,
}

impl Context {
    pub(super) fn sampling(&self) -> Option<Sampling> {
        let chosen = self.options.sampling.filter(|sampling| sampling.discard > 0.0);
        if self.is_under_load { Some(UNDER_LOAD) } else { chosen }
    }

    /// Finds the cell of each request that was seen.
    fn measure(&mut self, requests: &[BlockRequest]) {
        let Self { options, seen, cells, .. } = self;
        cells.clear();
        cells.resize(seen.len(), Cell::default());
        for axis in options.axes() {
            axis.dimension.fill(&axis.buckets, Rows { requests, seen, cells });
        }
    }
}

impl BlockBuilder {
    pub(super) fn new(options: &Options, budget: Budget) -> Self {
        Self {
            budget,
            history: History::new(budget.pages),
            sampler: None,
            timeline: TimelineBuilder::new(options, budget),
            ops: Default::default(),
            processes: ProcessTable::default(),
            content: None,
            causes: [0; _],
            omissions: Omissions::default(),
            expected: VecDeque::new(),
        }
    }

    pub(super) fn limit_to(&mut self, budget: Budget) {
        self.budget = budget;
        self.history.reuse.limit_to(budget.pages);
        self.timeline.limit_to(budget);
    }

    pub(super) fn add(&mut self, mut requests: &[BlockRequest], context: &mut Context) {
        let start_ns = context.start_ns;
        let time_ns = |request: &BlockRequest| request.issued_ns.saturating_sub(start_ns);
        while let [first, others @ ..] = requests {
            while let Some(tally) =
                self.expected.pop_front_if(|tally| tally.time_ns <= first.issued_ns)
            {
                self.tally(&tally, u64::MAX, context);
            }
            let next_tally_ns = self.expected.front().map_or(u64::MAX, |tally| tally.time_ns);
            let end_ns =
                self.timeline.open_at(time_ns(first)).min(next_tally_ns.saturating_sub(start_ns));
            let others = &others[..others.len().min(ROWS - 1)];
            let rows = 1 + others.partition_point(|request| time_ns(request) < end_ns);
            self.see(requests, rows, context);
            self.place(requests, context);
            requests = &requests[rows..];
        }
    }

    /// Keeps a tally until the requests before it have been added, which is by `until_ns` at best.
    pub(super) fn expect(&mut self, tally: Tally, until_ns: u64, context: &mut Context) {
        if self.expected.len() == MAX_EXPECTED
            && let Some(oldest) = self.expected.pop_front()
        {
            self.tally(&oldest, until_ns, context);
        }
        self.expected.push_back(tally);
    }

    #[cold]
    fn tally(&mut self, tally: &Tally, end_ns: u64, context: &mut Context) {
        let Tally { stream, op, flags, requests: count, bytes, .. } = *tally;
        let Some(size) = bytes.checked_div(count) else { return };
        let time_ns = tally.time_ns.min(end_ns.saturating_sub(1));
        let size = u32::try_from(size).unwrap_or(u32::MAX);
        let mut likeness = BlockRequest::new(stream, time_ns, op, 0, size);
        likeness.flags = flags;
        let neighbour = Neighbour::default();
        context.seen =
            vec![Seen { index: 0, weight: 1, neighbour, reuse_bytes: None, gap_ns: None }];
        context.measure(&[likeness]);

        self.timeline.open_at(time_ns.saturating_sub(context.start_ns));
        self.timeline.tally(context.cells[0], Load { count, bytes });
        self.op(op).count(flags, Load { count, bytes });
        self.history.skip();
        self.omissions +=
            Omissions { sampled_out: count, sampled_out_in_kernel: count, ..Omissions::default() };
    }

    /// Counts the first `rows` of `requests`, and lists those that go into the matrix.
    fn see(&mut self, requests: &[BlockRequest], rows: usize, context: &mut Context) {
        const LOOKAHEAD: usize = 12;
        let sampling = context.sampling();
        if sampling.is_some() && self.sampler.is_none() {
            self.sampler = Some(Sampler::new(2 * self.budget.pages.min(1 << 16)));
        }
        context.seen.clear();
        for (index, request) in requests[..rows].iter().enumerate() {
            if let Some(coming) = requests.get(index + LOOKAHEAD) {
                self.history.reuse.prefetch(coming);
            }
            let mut seen = self.history.see(request, index);
            if let Some((sampling, sampler)) = sampling.zip(self.sampler.as_mut()) {
                seen.weight = sampler.weigh(sampling, subject(request, &seen));
            }
            if seen.weight > 0 {
                context.seen.push(seen);
            }
            self.timeline.count(request);
            let bytes = if request.op.moves_data() { request.size.into() } else { 0 };
            self.processes.add(request.submitter.name, Load { count: 1, bytes });
            self.causes[usize::from(request.cause.map_or(0, Cause::code))] += 1;
            self.op(request.op).add(request);
        }
        let discarded = (rows - context.seen.len()) as u64;
        self.omissions.sampled_out += discarded;
        self.omissions.sampled_out_under_load += if context.is_under_load { discarded } else { 0 };
    }

    fn place(&mut self, requests: &[BlockRequest], context: &mut Context) {
        context.measure(requests);
        let Context { seen, cells, .. } = context;
        for (cell, seen) in cells.iter().zip(seen) {
            self.timeline.add(*cell, seen.weight);
        }
    }

    pub(super) fn add_content(&mut self, request: &BlockRequest, hashes: &[u64]) {
        let content = self
            .content
            .get_or_insert_with(|| Box::new(ContentBuilder::new(self.budget.pages.min(1 << 18))));
        content.add(hashes, request.offset.div_ceil(PAGE), request.op == BlockOp::Write);
    }

    pub(super) fn complete_late(&mut self, completion: &LateCompletion) {
        let op = self.op(completion.op);
        op.latency_ns.record(completion.latency_ns, 1);
        op.errors += u64::from(completion.error.is_some());
    }

    pub(super) fn lose(&mut self, loss: &Loss, time_ns: u64) {
        self.omissions +=
            Omissions { lost: loss.requests, lost_details: loss.details, ..Omissions::default() };
        if loss.requests > 0 {
            self.timeline.lose(time_ns, loss.requests);
        }
    }

    pub(super) fn seal(
        &mut self,
        end_ns: u64,
        context: &mut Context,
    ) -> (BlockWorkload, Omissions) {
        while let Some(tally) = self.expected.pop_front() {
            self.tally(&tally, end_ns, context);
        }
        let options = &context.options;
        let fresh = TimelineBuilder::new(options, self.budget);
        let (timeline, phases) = std::mem::replace(&mut self.timeline, fresh).finish(options);
        // Every model must get to see each kind of request at least once.
        self.sampler = None;
        let ops = BlockOp::ALL.into_iter().zip(std::mem::take(&mut self.ops));
        let counts = std::mem::replace(&mut self.causes, [0; _]);
        let causes = Cause::all().map(|cause| (cause, counts[usize::from(cause.code())]));
        let mut workload = BlockWorkload {
            ops: ops.filter_map(|(op, recorder)| Some((op, recorder?.finish()))).collect(),
            timeline,
            axes: options.axes().to_vec(),
            phases,
            locality: None,
            processes: std::mem::take(&mut self.processes).finish(),
            content: self.content.take().and_then(|content| content.finish()),
            causes: causes.filter(|(_, count)| *count > 0).collect(),
        };
        let sample_size = sample_size(workload.total().count, options.makes_segments);
        workload.locality = self.history.reuse.seal(sample_size);
        if self.omissions.sampled_out_in_kernel > 0 {
            extrapolate(&mut workload, self.omissions.sampled_out_in_kernel);
        }
        (workload, std::mem::take(&mut self.omissions))
    }

    fn op(&mut self, op: BlockOp) -> &mut OpRecorder {
        self.ops[op as usize].get_or_insert_with(|| Box::new(OpRecorder::new()))
    }
}

/// Shares the tallied requests out among the processes and causes of those that were seen.
fn extrapolate(workload: &mut BlockWorkload, tallied: u64) {
    let all = workload.total().count;
    let scale = |part: u64| Apportion::starting_at(all, all.saturating_sub(tallied), 0).part(part);
    for process in &mut workload.processes {
        process.load = Load { count: scale(process.load.count), bytes: scale(process.load.bytes) };
    }
    for count in workload.causes.values_mut() {
        *count = scale(*count);
    }
    if let Some(locality) = &mut workload.locality {
        locality.is_exact = false;
    }
    if let Some(content) = &mut workload.content {
        content.is_exact = false;
    }
}

/// Strata keep sampling from moving requests between operations, patterns, or ranges of reuse or size.
#[inline]
fn subject(request: &BlockRequest, seen: &Seen) -> Subject {
    let octave = seen.reuse_bytes.map_or(0, |bytes| (bytes / PAGE + 1).ilog2() as usize + 1);
    let bulk = (request.size >> 14).checked_ilog2().map_or(0, |octaves| octaves / 2 + 1).min(5);
    let pattern = (octave * 6 + bulk as usize) * 2 + usize::from(seen.neighbour.lag.is_some());
    let stratum = pattern * BlockOp::ALL.len() + request.op as usize;
    Subject { op: request.op as u8, offset: request.offset, size: request.size, stratum }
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

    #[inline]
    fn count(&mut self, flags: Flags, load: Load) {
        self.load += load;
        self.by_flags[usize::from((flags & Flags::all()).bits())] += load.count;
    }

    #[inline]
    fn add(&mut self, request: &BlockRequest) {
        self.count(request.flags, Load { count: 1, bytes: request.size.into() });
        self.errors += u64::from(request.error.is_some());
        if let Some(latency_ns) = request.latency_ns {
            self.latency_ns.record(latency_ns, 1);
        }
        if let Some(queue_ns) = request.queue_ns {
            self.queue_ns.record(queue_ns, 1);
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
