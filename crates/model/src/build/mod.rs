//! Builds a model in one pass over the events, in bounded memory.

mod block;
mod bloom;
mod content;
mod extrapolation;
mod files;
mod history;
mod hot_pages;
mod processes;
mod reuse;
mod sampler;
mod timeline;

use iomold_events::{Batch, Layer, MAX_NOTES, Setting, StreamId, Timebase};

use self::{
    block::{BlockBuilder, Context},
    files::FileBuilder,
};
pub(crate) use self::{history::Seen, processes::KEPT as PROCESSES_KEPT};
use crate::{Model, Omissions, Options, StreamModel, Workload, phases::MAX_CELLS_PER_PHASE};

pub(crate) const MAX_WINDOWS: usize = 65_536;
/// Sampling under load goes on for this long after the source was last backed up.
const RECOVERY_NS: u64 = 1_000_000_000;

/// Turns batches of events into models, one for each stretch of time.
#[derive(Debug, Default)]
pub struct Builder {
    origin_unix_ns: Option<i64>,
    context: Context,
    under_load_until_ns: u64,
    streams: Vec<StreamState>,
    /// How many of the streams have a builder.
    active: usize,
    active_files: usize,
    skipped_probe_runs: u64,
    skipped_records: u64,
    notes: Vec<String>,
}

#[derive(Debug, Default)]
struct StreamState {
    name: String,
    setting: Setting,
    /// Belongs in the model being built.
    is_present: bool,
    /// Outlives a seal, for its recent requests, unless the stream has gone idle.
    builder: Option<Box<BlockBuilder>>,
    layer: Layer,
    files: Option<Box<FileBuilder>>,
}

/// One stream's share of the memory, which shrinks as streams are added.
#[derive(Clone, Copy, Debug)]
struct Budget {
    pages: usize,
    cells_per_phase: usize,
    windows: usize,
}

impl Budget {
    fn shared_by(streams: usize, Options { pages, .. }: &Options) -> Self {
        let share = |total: usize, least: usize, most: usize| (total / streams).clamp(least, most);
        Self {
            pages: share((2 * pages).max(1 << 18), 1024, *pages),
            cells_per_phase: share(8 * MAX_CELLS_PER_PHASE, 64, MAX_CELLS_PER_PHASE),
            windows: share(4 * MAX_WINDOWS, 256, MAX_WINDOWS),
        }
    }
}

impl Builder {
    /// A builder for a source whose times count as `timebase` says.
    pub fn new(timebase: Timebase, options: Options) -> Self {
        let mut builder = Self { origin_unix_ns: timebase.origin_unix_ns, ..Self::default() };
        (builder.context.start_ns, builder.context.options) = (timebase.start_ns, options);
        builder
    }

    /// Adds the next batch.
    pub fn push(&mut self, batch: &Batch) {
        for stream in &batch.streams {
            let state = self.state(stream.id);
            state.name.clone_from(&stream.name);
            state.setting.clone_from(&stream.setting);
            state.layer = stream.layer;
            match stream.layer {
                Layer::Block => _ = self.builder(stream.id),
                _ => _ = self.files(stream.id),
            }
        }
        if batch.is_backed_up && self.context.options.samples_under_load {
            self.under_load_until_ns = batch.until_ns.saturating_add(RECOVERY_NS);
        }
        self.context.is_under_load = batch.until_ns < self.under_load_until_ns;
        let start_ns = self.context.start_ns;
        for tally in &batch.tallies {
            let (builder, context) = self.builder(tally.stream);
            builder.expect(*tally, batch.until_ns, context);
        }
        for run in batch.requests.chunk_by(|a, b| a.stream == b.stream) {
            let (builder, context) = self.builder(run[0].stream);
            builder.add(run, context);
            if batch.has_hashes() {
                for request in run {
                    builder.add_content(request, batch.hashes_of(request));
                }
            }
        }
        for event in &batch.file_events {
            let (builder, context) = self.files(event.stream);
            builder.add(event, &batch.details_of(event), context);
        }
        for completion in &batch.late_completions {
            self.builder(completion.stream).0.complete_late(completion);
        }
        for loss in &batch.losses {
            if self.state(loss.stream).layer != Layer::Block {
                let (lost, lost_details) = (loss.requests, loss.details);
                self.files(loss.stream).0.omissions +=
                    Omissions { lost, lost_details, ..Omissions::default() };
                continue;
            }
            let time_ns = loss.time_ns.min(batch.until_ns.saturating_sub(1));
            self.builder(loss.stream).0.lose(loss, time_ns.saturating_sub(start_ns));
        }
        for note in &batch.notes {
            if self.notes.len() < MAX_NOTES && !self.notes.contains(note) {
                self.notes.push(note.clone());
            }
        }
        self.skipped_probe_runs = self.skipped_probe_runs.saturating_add(batch.skipped_probe_runs);
        self.skipped_records = self.skipped_records.saturating_add(batch.skipped_records);
    }

    /// Ends the model at `end_ns` and starts the next one there. Jumps go on being measured
    /// against the earlier requests. Reuse starts afresh, and [`Model::join`] measures it across.
    pub fn seal(&mut self, end_ns: u64) -> Model {
        let mut streams = Vec::new();
        for state in &mut self.streams {
            if !std::mem::take(&mut state.is_present) {
                self.active -= usize::from(state.builder.take().is_some());
            }
            let block =
                state.builder.as_mut().map(|builder| builder.seal(end_ns, &mut self.context));
            let block =
                block.map(|(workload, omissions)| (Workload::Block(workload.into()), omissions));
            let files = state.files.take().map(|builder| builder.finish(&self.context.options));
            let files =
                files.map(|(workload, omissions)| (Workload::Files(workload.into()), omissions));
            streams.extend(files.or(block).map(|(workload, omissions)| StreamModel {
                name: state.name.clone(),
                setting: state.setting.clone(),
                omissions,
                workload,
            }));
        }
        self.active_files = 0;
        streams.sort_by(|a, b| a.name.cmp(&b.name));
        let start_ns = std::mem::replace(&mut self.context.start_ns, end_ns);
        Model {
            generator: crate::GENERATOR.to_owned(),
            edits: std::mem::take(&mut self.notes),
            start_unix_ns: self
                .origin_unix_ns
                .and_then(|origin| origin.checked_add_unsigned(start_ns)),
            duration_ns: end_ns.saturating_sub(start_ns),
            streams,
            skipped_probe_runs: std::mem::take(&mut self.skipped_probe_runs),
            skipped_records: std::mem::take(&mut self.skipped_records),
        }
    }

    fn state(&mut self, id: StreamId) -> &mut StreamState {
        if self.streams.len() <= id.index() {
            self.streams.resize_with(id.index() + 1, StreamState::default);
        }
        &mut self.streams[id.index()]
    }

    fn files(&mut self, id: StreamId) -> (&mut FileBuilder, &Context) {
        if self.state(id).files.is_none() {
            self.active_files += 1;
            if self.active_files.is_power_of_two() {
                let builders = self.streams.iter_mut().filter_map(|state| state.files.as_mut());
                for builder in builders {
                    builder.share_with(self.active_files, &self.context.options);
                }
            }
        }
        let StreamState { layer, files, .. } = &mut self.streams[id.index()];
        *layer = Layer::Syscall.max(*layer);
        let start = || Box::new(FileBuilder::new(*layer, &self.context.options, self.active_files));
        (files.get_or_insert_with(start), &self.context)
    }

    fn builder(&mut self, id: StreamId) -> (&mut BlockBuilder, &mut Context) {
        if self.state(id).builder.is_none() {
            self.active += 1;
            if self.active.is_power_of_two() {
                let budget = Budget::shared_by(self.active, &self.context.options);
                let builders = self.streams.iter_mut().filter_map(|state| state.builder.as_mut());
                for builder in builders {
                    builder.limit_to(budget);
                }
            }
        }
        let state = &mut self.streams[id.index()];
        state.is_present = true;
        let start = || {
            BlockBuilder::new(
                &self.context.options,
                Budget::shared_by(self.active, &self.context.options),
            )
        };
        (state.builder.get_or_insert_with(|| Box::new(start())), &mut self.context)
    }
}
