//! The first pass: what a workload needs of its target, and what it says of its own timing. A bad
//! trace fails here, before anything is written.

use std::collections::BTreeMap;

use iomold_doubts::{DoubtCounter, Doubts};
use iomold_events::{Batch, BlockOp, Flags, Layer, StreamId};
use iomold_executor::Control;
use iomold_model::{Model, StreamModel};

use crate::{
    Error, Mode, Workload,
    error::refuse,
    pick::{Itinerary, Scout},
    workload::streams_of,
};

#[derive(Debug, Default)]
pub(crate) struct Survey {
    pub(crate) streams: BTreeMap<StreamId, Needs>,
    pub(crate) itinerary: Option<Itinerary>,
    pub(crate) warnings: Vec<String>,
    pub(crate) doubts: Doubts,
}

/// Of one stream.
#[derive(Debug, Default)]
#[expect(clippy::struct_excessive_bools, reason = "they are independent findings")]
pub(crate) struct Needs {
    pub(crate) name: String,
    pub(crate) layer: Layer,
    pub(crate) requests: u64,
    /// Just past its highest byte.
    pub(crate) end: u64,
    /// Whether any request would change a device.
    pub(crate) writes: bool,
    /// Many formats have none, and their writes only seem not to be SYNC.
    pub(crate) has_flags: bool,
    has_latencies: bool,
    has_hints: bool,
}

impl Survey {
    /// Each batch also goes to `follow_files`, if the target could take file operations.
    pub(crate) fn of(
        workload: &Workload<'_>,
        mut follow_files: Option<impl FnMut(&Batch) -> Result<(), Error>>,
        control: &Control,
    ) -> Result<Self, Error> {
        let mut survey = workload.model().map_or_else(Self::default, Self::of_model);
        let is_model = workload.model().is_some();
        if is_model && (follow_files.is_none() || survey.streams.values().all(Needs::is_block)) {
            return Ok(survey);
        }
        let mut scout = match workload {
            Workload::Plan(plan, _, warm_up_bytes) => Some(Scout::new(plan, *warm_up_bytes)),
            _ => None,
        };
        let mut doubts = DoubtCounter::default();
        survey.warnings = workload.for_each(|batch| {
            control.check()?;
            control.advance(batch.events() as u64);
            if !is_model {
                survey.add(batch);
                doubts.push(batch);
            }
            if let Some(scout) = &mut scout {
                scout.push(batch);
            }
            if let Some(follow) = &mut follow_files {
                follow(batch)?;
            }
            Ok(true)
        })?;
        if !is_model {
            survey.doubts = doubts.doubts();
        }
        survey.itinerary = scout.map(Scout::finish).transpose()?;
        Ok(survey)
    }

    fn of_model(model: &Model) -> Self {
        let streams = (0..=u16::MAX).map(StreamId).zip(streams_of(model).map(Needs::of));
        Self { streams: streams.collect(), doubts: Doubts::of_model(model), ..Self::default() }
    }

    fn add(&mut self, batch: &Batch) {
        for stream in &batch.streams {
            let needs = self.streams.entry(stream.id).or_default();
            (needs.name, needs.layer) = (stream.name.clone(), stream.layer);
        }
        for request in &batch.requests {
            let needs = self.streams.entry(request.stream).or_default();
            needs.count(request.latency_ns.is_some(), request.wait.is_some());
            needs.end = needs.end.max(request.offset.saturating_add(request.size.into()));
            needs.has_flags |= !request.flags.is_empty();
            needs.writes |= changes_data(request.op);
        }
        for event in &batch.file_events {
            let needs = self.streams.entry(event.stream).or_default();
            needs.count(event.latency_ns.is_some(), event.wait.is_some());
        }
    }

    pub(crate) fn has_blocks(&self) -> bool {
        self.streams.values().any(|needs| needs.is_block() && needs.requests > 0)
    }

    /// Keeps the block streams, or the others, and checks that they can be run in `mode`.
    pub(crate) fn narrow(&mut self, to_blocks: bool, mode: Mode) -> Result<(), Error> {
        self.streams.retain(|_, needs| needs.requests > 0);
        let others = self.streams.extract_if(.., |_, needs| needs.is_block() != to_blocks).count();
        let (kind, cure) = if to_blocks {
            ("file operations", "one folder or nfs:// URL")
        } else {
            ("block requests", "a device or a file")
        };
        match (self.streams.is_empty(), others) {
            (true, 0) => refuse!("the input has no requests"),
            (true, _) => refuse!("the input has only {kind}, so the target must be {cure}"),
            (false, 0) => {}
            (false, _) => self.warnings.push(format!("its {kind} are left out; they need {cure}")),
        }
        self.doubts.keep_layers(|layer| (layer == Layer::Block) == to_blocks);
        self.warnings.extend(self.doubts.texts().map(str::to_owned));
        let any = |has: fn(&Needs) -> bool| self.streams.values().any(has);
        match mode {
            Mode::Dependency | Mode::BlockingReads if !any(|needs| needs.has_latencies) => refuse!(
                "--mode {} needs recorded latencies, and the input has none; try timed or completion",
                mode.name()
            ),
            Mode::Dependency if !any(|needs| needs.has_hints) => refuse!(
                "the trace does not say which request waited for which; try --mode blocking-reads \
                 or completion, or replay its model"
            ),
            _ => Ok(()),
        }
    }

    /// About how many requests will be run.
    pub(crate) fn requests(&self) -> u64 {
        let all =
            self.streams.values().fold(0, |all: u64, needs| all.saturating_add(needs.requests));
        self.itinerary.as_ref().map_or(all, Itinerary::requests)
    }
}

impl Needs {
    fn of(stream: &StreamModel) -> Self {
        let (block, files) = (stream.block(), stream.files());
        Self {
            name: stream.name.clone(),
            layer: stream.layer(),
            requests: stream.total().count,
            end: block.and_then(|block| block.locality.as_ref()).map_or(0, |all| all.offsets.end),
            writes: block.is_some_and(|block| block.ops.keys().copied().any(changes_data)),
            has_latencies: block
                .is_some_and(|all| all.ops.values().any(|op| op.latency_ns.is_some()))
                || files.is_some_and(|all| all.ops.values().any(|op| op.latency_ns.is_some())),
            has_flags: block
                .is_some_and(|all| all.ops.values().any(|op| op.flagged(Flags::SYNC) > 0)),
            has_hints: true,
        }
    }

    fn count(&mut self, has_latency: bool, has_hint: bool) {
        self.requests += 1;
        self.has_latencies |= has_latency;
        self.has_hints |= has_hint;
    }

    fn is_block(&self) -> bool {
        self.layer == Layer::Block
    }
}

fn changes_data(op: BlockOp) -> bool {
    matches!(op, BlockOp::Write | BlockOp::Discard | BlockOp::WriteZeroes)
}
