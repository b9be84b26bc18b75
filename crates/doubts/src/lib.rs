//! What an answer does not rest on: events that were lost, only counted or left out, and edits.
//! Every command takes these from here, for its text and for the `doubts` of its JSON.

use std::{collections::BTreeMap, fmt};

use iomold_events::{Batch, Layer, MAX_NOTES, StreamId};
use iomold_model::{Model, Omissions, StreamModel};
use iomold_units::{counted, percent, printable};
use serde::Serialize;

/// The doubts of one input. It displays as a line for each, and serialises as a list.
#[derive(Clone, Debug, Default, Serialize)]
#[serde(transparent)]
pub struct Doubts(Vec<Doubt>);

#[derive(Clone, Debug, Serialize)]
struct Doubt {
    kind: DoubtKind,
    /// Which of two inputs it is about, from 1.
    #[serde(skip_serializing_if = "Option::is_none")]
    input: Option<u8>,
    #[serde(skip_serializing_if = "Option::is_none")]
    stream: Option<String>,
    #[serde(skip)]
    layer: Option<Layer>,
    #[serde(skip_serializing_if = "Option::is_none")]
    count: Option<u64>,
    /// Of the stream's requests.
    #[serde(skip_serializing_if = "Option::is_none")]
    share: Option<f64>,
    text: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
enum DoubtKind {
    Lost,
    LostDetails,
    OnlyCounted,
    Sampled,
    Filtered,
    SkippedRecords,
    SkippedProbeRuns,
    Edit,
}

/// What the doubts about one stream are made from.
#[derive(Debug, Default)]
struct StreamCounts {
    name: String,
    layer: Layer,
    /// Those that were only counted are among them, and lost ones are not.
    requests: u64,
    omissions: Omissions,
    is_filtered: bool,
}

/// Gathers the [`Doubts`] of a trace as its batches go by.
#[derive(Debug, Default)]
pub struct DoubtCounter {
    streams: BTreeMap<StreamId, StreamCounts>,
    skipped_probe_runs: u64,
    skipped_records: u64,
    edits: Vec<String>,
}

impl Doubts {
    /// Those of a model, and so of all that is drawn from it.
    pub fn of_model(model: &Model) -> Self {
        let counts = |stream: &StreamModel| StreamCounts {
            name: stream.name.clone(),
            layer: stream.layer(),
            requests: stream.total().count,
            omissions: stream.omissions,
            is_filtered: stream.setting.filtered_by_submitter,
        };
        let ids = (0..=u16::MAX).map(StreamId);
        let counter = DoubtCounter {
            streams: ids.zip(model.streams.iter().map(counts)).collect(),
            skipped_probe_runs: model.skipped_probe_runs,
            skipped_records: model.skipped_records,
            edits: model.edits.clone(),
        };
        counter.doubts()
    }

    /// A sentence for each, without its capital and its full stop.
    pub fn texts(&self) -> impl Iterator<Item = &str> {
        self.0.iter().map(|doubt| doubt.text.as_str())
    }

    /// Forgets those about the streams of other layers.
    pub fn keep_layers(&mut self, is_wanted: impl Fn(Layer) -> bool) {
        self.0.retain(|doubt| doubt.layer.is_none_or(&is_wanted));
    }

    /// Those of two inputs, each marked with its own.
    pub fn of_both(first: Self, second: Self) -> Self {
        let mut both = Vec::new();
        for (input, word, doubts) in [(1, "first", first), (2, "second", second)] {
            for doubt in doubts.0 {
                let text = format!("in the {word} input, {}", doubt.text);
                both.push(Doubt { input: Some(input), text, ..doubt });
            }
        }
        Self(both)
    }

    /// The requests that were lost.
    pub fn lost(&self) -> u64 {
        self.count_of(DoubtKind::Lost)
    }

    /// The requests that were only counted.
    pub fn only_counted(&self) -> u64 {
        self.count_of(DoubtKind::OnlyCounted)
    }

    fn count_of(&self, kind: DoubtKind) -> u64 {
        let alike = self.0.iter().filter(|doubt| doubt.kind == kind);
        alike.filter_map(|doubt| doubt.count).fold(0, u64::saturating_add)
    }
}

impl fmt::Display for Doubts {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        if !self.0.is_empty() {
            writeln!(out, "\nBear in mind:")?;
        }
        for text in self.texts() {
            writeln!(out, "  - {text}")?;
        }
        Ok(())
    }
}

impl DoubtCounter {
    /// Adds the next batch.
    pub fn push(&mut self, batch: &Batch) {
        for stream in &batch.streams {
            let counts = self.streams.entry(stream.id).or_default();
            (counts.name, counts.layer) = (stream.name.clone(), stream.layer);
            counts.is_filtered = stream.setting.filtered_by_submitter;
        }
        for run in batch.requests.chunk_by(|a, b| a.stream == b.stream) {
            self.add(run[0].stream, run.len() as u64, Omissions::default());
        }
        for run in batch.file_events.chunk_by(|a, b| a.stream == b.stream) {
            self.add(run[0].stream, run.len() as u64, Omissions::default());
        }
        for loss in &batch.losses {
            let mut omissions = Omissions::default();
            (omissions.lost, omissions.lost_details) = (loss.requests, loss.details);
            self.add(loss.stream, 0, omissions);
        }
        for tally in &batch.tallies {
            let mut omissions = Omissions::default();
            omissions.sampled_out_in_kernel = tally.requests;
            self.add(tally.stream, tally.requests, omissions);
        }
        for note in &batch.notes {
            if self.edits.len() < MAX_NOTES && !self.edits.contains(note) {
                self.edits.push(note.clone());
            }
        }
        self.skipped_probe_runs = self.skipped_probe_runs.saturating_add(batch.skipped_probe_runs);
        self.skipped_records = self.skipped_records.saturating_add(batch.skipped_records);
    }

    /// Those of all batches so far.
    pub fn doubts(&self) -> Doubts {
        let mut doubts: Vec<Doubt> = self.streams.values().flat_map(StreamCounts::doubts).collect();
        let mut add = |kind: DoubtKind, count: Option<u64>, text: String| {
            let (input, stream, layer, share) = Default::default();
            doubts.push(Doubt { kind, input, stream, layer, count, share, text });
        };
        if self.skipped_probe_runs > 0 {
            let runs = counted(self.skipped_probe_runs, "probe run", "probe runs");
            let text = format!("the kernel skipped {runs}, on these or other devices");
            add(DoubtKind::SkippedProbeRuns, Some(self.skipped_probe_runs), text);
        }
        if self.skipped_records > 0 {
            let records = counted(self.skipped_records, "bad record", "bad records");
            let text = format!("the trace was read without {records}");
            add(DoubtKind::SkippedRecords, Some(self.skipped_records), text);
        }
        for edit in &self.edits {
            add(DoubtKind::Edit, None, format!("edited: {}", printable(edit)));
        }
        Doubts(doubts)
    }

    fn add(&mut self, stream: StreamId, requests: u64, omissions: Omissions) {
        let counts = self.streams.entry(stream).or_default();
        counts.requests = counts.requests.saturating_add(requests);
        counts.omissions += omissions;
    }
}

impl StreamCounts {
    fn doubts(&self) -> Vec<Doubt> {
        let Omissions { lost, lost_details, sampled_out, sampled_out_in_kernel, .. } =
            self.omissions;
        let (name, mut doubts) = (printable(&self.name), Vec::new());
        let mut add = |kind: DoubtKind, count: Option<u64>, share: Option<f64>, text: String| {
            let (stream, layer) = (Some(self.name.clone()), Some(self.layer));
            doubts.push(Doubt { kind, input: None, stream, layer, count, share, text });
        };
        let share_of = |part: u64, all: u64| (part as f64 / all.max(1) as f64).min(1.0);

        if lost > 0 {
            let share = share_of(lost, lost.saturating_add(self.requests));
            let (requests, part) = (counted(lost, "request", "requests"), percent(share));
            let text = format!(
                "the recording of {name} lost {requests} ({part}), so its load and working set are too low"
            );
            add(DoubtKind::Lost, Some(lost), Some(share), text);
        }
        if lost_details > 0 {
            let records = counted(lost_details, "record", "records");
            let text = format!(
                "the recording of {name} lost {records} of a submitter, queue time or completion"
            );
            add(DoubtKind::LostDetails, Some(lost_details), None, text);
        }
        if sampled_out_in_kernel > 0 {
            let share = share_of(sampled_out_in_kernel, self.requests);
            let text = format!(
                "{} of the requests of {name} were only counted; latencies, reuse and the working set \
                 come from the sampled rest, so the working set is too low",
                percent(share)
            );
            add(DoubtKind::OnlyCounted, Some(sampled_out_in_kernel), Some(share), text);
        }
        let sampled = sampled_out.saturating_sub(sampled_out_in_kernel);
        if sampled > 0 {
            let share = share_of(sampled, self.requests);
            let text = format!(
                "{} of the requests of {name} were sampled out of the matrix, where others stand for them",
                percent(share)
            );
            add(DoubtKind::Sampled, Some(sampled), Some(share), text);
        }
        if self.is_filtered {
            let text = format!("only chosen processes or cgroups were recorded on {name}");
            add(DoubtKind::Filtered, None, None, text);
        }
        doubts
    }
}
