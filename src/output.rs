//! Writing models and traces, and guarding what outputs would replace.

use std::{
    fs,
    io::{self, Write},
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, ensure};
use clap::error::ErrorKind;
use iomold_analysis::units;
use iomold_model::Model;
use iomold_trace::{AtomicFile, OutputFormat, TraceWriter};

use crate::pipeline::Pipeline;

/// A place for a model, checked before the work starts and not after an hour of it.
pub(crate) struct ModelFile<'a>(&'a Path);

impl<'a> ModelFile<'a> {
    pub(crate) fn at(path: &'a Path) -> Result<Self> {
        let file = Self(path);
        AtomicFile::check(path).with_context(|| file.failure())?;
        Ok(file)
    }

    pub(crate) fn write(self, model: &Model) -> Result<()> {
        let bytes = model.to_bytes().with_context(|| self.failure())?;
        AtomicFile::write(self.0, &bytes).with_context(|| self.failure())?;
        tracing::info!("wrote {} ({})", self.0.display(), units::bytes(bytes.len() as u64));
        Ok(())
    }

    fn failure(&self) -> String {
        format!("cannot write the model to {}", self.0.display())
    }
}

#[derive(clap::Args)]
pub(crate) struct TraceOutput {
    /// The file to write, ending in .csv, .parquet, .iolog or .iot; or - for stdout
    #[arg(short, long)]
    output: PathBuf,

    /// The format to write: csv, parquet, iolog or iot [default: by extension; csv for stdout]
    #[arg(long, value_name = "FORMAT")]
    to: Option<OutputFormat>,
}

impl TraceOutput {
    /// Finds what is wrong before any of `inputs` is read.
    pub(crate) fn check(&self, inputs: &[PathBuf]) -> Result<()> {
        self.format()?;
        ensure_distinct(&self.output, inputs)
    }

    pub(crate) fn write(&self, events: Pipeline<'_>) -> Result<()> {
        if self.output.as_os_str() == "-" {
            let is_closed = |error: &anyhow::Error| {
                let error = error.downcast_ref::<io::Error>();
                error.is_some_and(|error| error.kind() == io::ErrorKind::BrokenPipe)
            };
            let outcome = self.encode(events, io::stdout()).map(drop);
            return outcome.or_else(|error| if is_closed(&error) { Ok(()) } else { Err(error) });
        }
        let file = AtomicFile::create(&self.output).with_context(|| self.failure())?;
        let (file, requests) = self.encode(events, file)?;
        file.commit().with_context(|| self.failure())?;
        let requests = units::counted(requests, "request", "requests");
        tracing::info!("wrote {requests} to {}", self.output.display());
        Ok(())
    }

    fn format(&self) -> Result<OutputFormat, clap::Error> {
        let chosen = self.to.or((self.output.as_os_str() == "-").then_some(OutputFormat::Csv));
        chosen.map_or_else(|| OutputFormat::of(&self.output), Ok).map_err(|problem| {
            let message = format!("{problem}, or --to must name its format\n");
            clap::Error::raw(ErrorKind::InvalidValue, message)
        })
    }

    fn encode<W: Write + Send + 'static>(&self, events: Pipeline<'_>, out: W) -> Result<(W, u64)> {
        let writer = TraceWriter::new(self.format()?, out, events.timebase());
        let mut writer = writer.with_context(|| self.failure())?;
        let requests =
            events.for_each(|batch| writer.write(batch).with_context(|| self.failure()))?;
        let (out, notes) = writer.finish().with_context(|| self.failure())?;
        for note in notes {
            tracing::warn!("{note}");
        }
        Ok((out, requests))
    }

    fn failure(&self) -> String {
        format!("cannot write {}", self.output.display())
    }
}

pub(crate) fn ensure_distinct(output: &Path, others: &[PathBuf]) -> Result<()> {
    let identity = |path: &Path| {
        fs::metadata(path)
            .ok()
            .filter(fs::Metadata::is_file)
            .map(|found| (found.dev(), found.ino()))
    };
    let is_same = |other: &PathBuf| {
        output == other && output != "-"
            || identity(other).is_some_and(|other| Some(other) == identity(output))
    };
    ensure!(
        !others.iter().any(is_same),
        "{} is named twice, and would be overwritten; choose another output",
        output.display()
    );
    Ok(())
}
