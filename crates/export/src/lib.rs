//! Job files for other benchmarks.

mod file_sets;
mod file_workload;
mod filebench;
mod fio;
mod iozone;
mod plan;
mod profile;
mod zones;

use std::{collections::BTreeSet, fmt::Write};

use iomold_doubts::Doubts;
use iomold_model::Model;
use iomold_units::printable;

use crate::plan::Plan;

/// A benchmark that a model can be exported to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Tool {
    /// A job file for each stream.
    Fio,
    /// A workload for each step of each stream, and a script that runs them.
    Filebench,
    /// A script of command lines for each stream.
    Iozone,
}

/// Files, and what they leave out.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Export {
    /// They belong in one folder.
    pub files: Vec<ExportedFile>,
    /// What the tool cannot express of this model, in words.
    pub omissions: Vec<String>,
}

/// A file's name and text.
#[derive(Debug)]
#[non_exhaustive]
pub struct ExportedFile {
    /// Made of letters, digits, dots, dashes and underscores.
    pub name: String,
    /// Names from the model appear only in comments.
    pub text: String,
}

impl Export {
    /// Describes each busy stream of `model` in at most `steps` steps of steady load.
    pub fn of(model: &Model, tool: Tool, steps: usize) -> Self {
        Self::for_sectors(model, tool, steps, None)
    }

    /// Likewise, for a target whose sectors have so many bytes: a power of two, from 512 to 64 KiB.
    /// By default it is 4096, unless the model has sizes that need 512.
    pub fn for_sectors(model: &Model, tool: Tool, steps: usize, sector_bytes: Option<u64>) -> Self {
        let sector_bytes = sector_bytes.map(|bytes| bytes.clamp(512, 64 << 10).next_power_of_two());
        let (mut export, mut stems) = (Self::default(), BTreeSet::new());
        for stream in &model.streams {
            let stem = unique_stem(&stream.name, &mut stems);
            let title = format!("Made by iomold from a model of {}.", inert(&stream.name));
            let leave_out = |export: &mut Self, why: &str| {
                export.omit(format!("the stream {}, which {why}", printable(&stream.name)));
            };
            let Some(workload) = stream.block() else {
                let files = stream.files().filter(|_| tool == Tool::Filebench);
                if !files.is_some_and(|files| {
                    file_workload::write(files, (&stem, &title), steps, &mut export)
                }) {
                    leave_out(&mut export, "has files; Filebench takes those that it can express");
                }
                continue;
            };
            let mut plan = Plan::new(workload, model.duration_ns, steps);
            if plan.steps.is_empty() {
                leave_out(&mut export, "has no reads, writes or discards");
                continue;
            }
            plan.fit_to(sector_bytes, &mut export);
            export
                .omit("bursts within a step, and how size, address and time depend on each other");
            match tool {
                Tool::Fio => fio::write(&plan, &stem, &title, &mut export),
                Tool::Filebench => filebench::write(&plan, &stem, &title, &mut export),
                Tool::Iozone => iozone::write(&plan, &stem, &title, &mut export),
            }
        }
        let doubts = Doubts::of_model(model);
        for file in &mut export.files {
            for text in doubts.texts() {
                let _ = writeln!(file.text, "# Bear in mind: {}", inert_sentence(text));
            }
        }
        export
    }

    fn add(&mut self, name: String, lines: &[String]) {
        self.files.push(ExportedFile { name, text: lines.join("\n") + "\n" });
    }

    fn omit(&mut self, what: impl Into<String>) {
        let what = what.into();
        if !self.omissions.contains(&what) {
            self.omissions.push(what);
        }
    }
}

/// Short, on one line, and with nothing that a shell or a job file would expand.
fn inert(name: &str) -> String {
    plain_characters(name, 100)
}

/// Likewise for a sentence.
fn inert_sentence(text: &str) -> String {
    plain_characters(&text.replace('%', " percent").replace(['(', ')'], "").replace(';', ","), 300)
}

fn plain_characters(text: &str, most: usize) -> String {
    let is_plain = |c: &char| c.is_ascii_alphanumeric() || "/._-:, ".contains(*c);
    text.chars().take(most).map(|c| Some(c).filter(is_plain).unwrap_or('_')).collect()
}

fn unique_stem(name: &str, taken: &mut BTreeSet<String>) -> String {
    let stem = inert(name).replace(|c: char| !c.is_ascii_alphanumeric(), "_");
    let stem = if stem.is_empty() { "stream".to_owned() } else { stem };
    let mut numbered =
        std::iter::once(stem.clone()).chain((2..=usize::MAX).map(|n| format!("{stem}.{n}")));
    numbered.find(|candidate| taken.insert(candidate.to_lowercase())).unwrap_or_default()
}

/// Shares `total` among `weights` in whole numbers. Rounding errors pass to the next, so what a
/// rare size loses goes to its neighbour.
fn whole_parts(
    weights: impl Iterator<Item = f64> + Clone,
    total: u64,
) -> impl Iterator<Item = u64> {
    let scale = total as f64 / weights.clone().sum::<f64>();
    weights.scan((0.0, 0), move |(exact, given), weight| {
        *exact += weight * scale;
        let before = std::mem::replace(given, (exact.round() as u64).min(total));
        Some(*given - before)
    })
}
