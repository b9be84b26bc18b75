//! Joins models that follow each other in time.

mod block;
mod files;
mod locality;

use std::{cmp::Reverse, collections::BTreeMap};

use iomold_events::{Layer, MAX_STREAMS};

use super::{EditError, at_most};
use crate::{Load, Model, Process, StreamModel, Workload, build::PROCESSES_KEPT, codec::MAX_ROWS};

/// Clocks that were read apart may disagree by this much.
const OVERLAP_TOLERANCE_NS: u64 = 1_000_000;
/// A stream's parts are joined as soon as there are this many of one generation.
const JOINED_AT_ONCE: usize = 32;

const UNKNOWN_PAGES: &str = "the working set and miss ratios may be far off, because some of the \
    joined models do not say which pages they touched; an earlier iomold made them, or `scale`";
const UNKNOWN_FILES: &str = "the number of files may be too low, because some of the joined \
    models do not say which files they used";
const UNKNOWN_CONTENT: &str =
    "duplicate content is counted within each of the joined models, and not between them";

/// Joins any number of models, and holds few of them in memory.
#[derive(Debug)]
pub struct Joiner {
    /// All but its streams.
    joined: Model,
    streams: BTreeMap<String, Pending>,
}

/// What there is of one stream so far.
#[derive(Debug)]
struct Pending {
    layer: Layer,
    /// In order of time, each with its generation: how many joins it has been through. Those never
    /// rise along the list, so a part is joined with others of its size and errors do not pile up.
    parts: Vec<(u8, Part<StreamModel>)>,
}

/// One model's share of a stream.
#[derive(Debug)]
struct Part<W> {
    start_ns: u64,
    end_ns: u64,
    workload: W,
}

impl Model {
    /// One model of all that `models` cover, with streams of one name joined. They keep their
    /// wall-clock times if all have one and `back_to_back` is false, and otherwise follow each
    /// other in the order given.
    pub fn join(mut models: Vec<Self>, back_to_back: bool) -> Result<Self, EditError> {
        let is_dated = !back_to_back && models.iter().all(|model| model.start_unix_ns.is_some());
        if is_dated {
            models.sort_by_key(|model| model.start_unix_ns);
        }
        let first = models.first().filter(|_| is_dated);
        let mut joiner = Joiner::new(first.and_then(|first| first.start_unix_ns));
        for model in models {
            joiner.add(model)?;
        }
        joiner.finish()
    }
}

impl Joiner {
    /// With `start_unix_ns`, which is when the earliest model starts, models keep their wall-clock
    /// times. Without it they follow each other with no pause.
    pub fn new(start_unix_ns: Option<i64>) -> Self {
        let joined = Model {
            generator: crate::GENERATOR.to_owned(),
            edits: Vec::new(),
            start_unix_ns,
            duration_ns: 0,
            streams: Vec::new(),
            skipped_probe_runs: 0,
            skipped_records: 0,
        };
        Self { joined, streams: BTreeMap::new() }
    }

    /// Adds a model. Each stream's parts must come in order of time.
    pub fn add(&mut self, model: Model) -> Result<(), EditError> {
        let joined = &mut self.joined;
        let start_ns = match (joined.start_unix_ns, model.start_unix_ns) {
            (Some(earliest), Some(own)) if own < earliest => {
                return Err(EditError::OutOfRange("a model starts before the earliest one"));
            }
            (Some(earliest), Some(own)) => own.abs_diff(earliest),
            _ => joined.duration_ns,
        };
        at_most(start_ns as f64 + model.duration_ns as f64, 1 << 62, "nanoseconds")?;
        let end_ns = start_ns + model.duration_ns;
        joined.duration_ns = joined.duration_ns.max(end_ns);
        joined.skipped_probe_runs =
            joined.skipped_probe_runs.saturating_add(model.skipped_probe_runs);
        joined.skipped_records = joined.skipped_records.saturating_add(model.skipped_records);
        for edit in &model.edits {
            note(&mut joined.edits, edit);
        }
        for stream in model.streams {
            self.add_part(Part { start_ns, end_ns, workload: stream })?;
        }
        Ok(())
    }

    /// The model of all that were added.
    pub fn finish(mut self) -> Result<Model, EditError> {
        let rows = MAX_ROWS / self.streams.len().max(1);
        for pending in self.streams.into_values() {
            let parts = pending.parts.into_iter().map(|(_, part)| part).collect();
            let whole = join_stream(parts, rows, &mut self.joined.edits)?;
            self.joined.streams.extend(whole.map(|whole| whole.workload));
        }
        Ok(self.joined)
    }

    fn add_part(&mut self, part: Part<StreamModel>) -> Result<(), EditError> {
        let (stream, edits) = (&part.workload, &mut self.joined.edits);
        let streams = self.streams.len() + usize::from(!self.streams.contains_key(&stream.name));
        at_most(streams as f64, MAX_STREAMS as u64, "streams")?;
        let Pending { layer, parts } = self
            .streams
            .entry(stream.name.clone())
            .or_insert_with(|| Pending { layer: stream.layer(), parts: Vec::new() });
        if *layer != stream.layer() {
            return Err(EditError::TwoLayers(part.workload.name));
        }
        if parts.last().is_some_and(|(_, last)| last.end_ns > part.start_ns + OVERLAP_TOLERANCE_NS)
        {
            return Err(EditError::Overlap(part.workload.name));
        }
        // Even alone, such a part may have measured its reuse against requests that are not here.
        let locality = stream.block().and_then(|block| block.locality.as_ref());
        if locality.is_some_and(|locality| locality.sample.is_none()) {
            note(edits, UNKNOWN_PAGES);
        }

        parts.push((0, part));
        while let Some(first) = parts.len().checked_sub(JOINED_AT_ONCE)
            && parts[first].0 == parts[parts.len() - 1].0
        {
            let generation = parts[first].0 + 1;
            let alike = parts.drain(first..).map(|(_, part)| part).collect();
            let whole = join_stream(alike, MAX_ROWS / streams, edits)?;
            parts.extend(whole.map(|whole| (generation, whole)));
        }
        Ok(())
    }
}

fn note(edits: &mut Vec<String>, text: &str) {
    if edits.iter().all(|edit| edit != text) {
        edits.push(text.to_owned());
    }
}

/// The parts are of one layer. The result counts its times from the start of the whole model.
fn join_stream(
    parts: Vec<Part<StreamModel>>,
    rows: usize,
    edits: &mut Vec<String>,
) -> Result<Option<Part<StreamModel>>, EditError> {
    let Some(&Part { end_ns, workload: ref last, .. }) = parts.last() else { return Ok(None) };
    let (name, setting, mut omissions) = (last.name.clone(), last.setting.clone(), <_>::default());
    let (mut blocks, mut files, mut hashed_parts) = (Vec::new(), Vec::new(), 0);
    for Part { start_ns, end_ns, workload: stream } in parts {
        omissions += stream.omissions;
        match stream.workload {
            Workload::Block(workload) => {
                hashed_parts += usize::from(workload.content.is_some());
                blocks.push(Part { start_ns, end_ns, workload: *workload });
            }
            Workload::Files(workload) => {
                hashed_parts += usize::from(workload.content.is_some());
                files.push(Part { start_ns, end_ns, workload: *workload });
            }
        }
    }
    if hashed_parts > 1 {
        note(edits, UNKNOWN_CONTENT);
    }
    let workload = if files.is_empty() {
        Workload::Block(block::join(blocks, rows)?.into())
    } else {
        let is_joined = files.len() > 1;
        let whole = files::join(files, rows)?;
        if is_joined && whole.identities.is_none() {
            note(edits, UNKNOWN_FILES);
        }
        Workload::Files(whole.into())
    };
    let workload = StreamModel { name, setting, omissions, workload };
    Ok(Some(Part { start_ns: 0, end_ns, workload }))
}

fn busiest(processes: Vec<Process>) -> Vec<Process> {
    let mut loads = BTreeMap::<String, Load>::new();
    for Process { name, load } in processes {
        *loads.entry(name).or_default() += load;
    }
    let mut all: Vec<_> = loads.into_iter().map(|(name, load)| Process { name, load }).collect();
    all.sort_by_key(|process| Reverse(process.load.count));
    all.truncate(PROCESSES_KEPT);
    all
}
