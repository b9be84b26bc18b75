//! Writing a trace, and the flags for that.

use std::{
    io::{self, Write},
    path::PathBuf,
};

use anyhow::{Context, Result};
use clap::error::ErrorKind;
use iomold_doubts::DoubtCounter;
use iomold_trace::{AtomicFile, OutputFormat, TraceWriter};
use iomold_units as units;

use super::{Recording, ensure_distinct, ensure_no_recording};
use crate::{pipeline::Pipeline, terminal};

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
        ensure_no_recording(&self.output, Some(Recording::Trace))?;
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
        let mut doubts = DoubtCounter::default();
        let requests = events.for_each(|batch| {
            doubts.push(batch);
            writer.write(batch).with_context(|| self.failure())
        })?;
        terminal::warn_of(&doubts.doubts());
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
