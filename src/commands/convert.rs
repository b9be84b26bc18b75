use std::{
    io::{self, Write},
    path::PathBuf,
};

use anyhow::{Context, Result};
use clap::error::ErrorKind;
use iomold_analysis::units;
use iomold_trace::{AtomicFile, OutputFormat, TraceWriter};

use crate::{input::TraceArguments, output};

#[derive(clap::Args)]
pub(crate) struct Convert {
    /// Trace files, folders of blktrace files, or - for stdin. Several are merged by time
    #[arg(required = true, value_name = "TRACE")]
    traces: Vec<PathBuf>,

    /// The file to write, ending in .csv, .parquet, .iolog or .iot; or - for stdout
    #[arg(short, long)]
    output: PathBuf,

    /// The format to write: csv, parquet, iolog or iot [default: by extension; csv for stdout]
    #[arg(long, value_name = "FORMAT")]
    to: Option<OutputFormat>,

    #[command(flatten)]
    reading: TraceArguments,
}

impl Convert {
    pub(crate) fn run(self) -> Result<()> {
        if self.output.as_os_str() == "-" {
            let is_closed = |error: &anyhow::Error| {
                error
                    .downcast_ref::<io::Error>()
                    .is_some_and(|error| error.kind() == io::ErrorKind::BrokenPipe)
            };
            return self
                .write(self.to.unwrap_or(OutputFormat::Csv), io::stdout())
                .map(drop)
                .or_else(|error| if is_closed(&error) { Ok(()) } else { Err(error) });
        }
        let format = self.to.map_or_else(|| OutputFormat::of(&self.output), Ok);
        let format = format.map_err(|problem| {
            clap::Error::raw(
                ErrorKind::InvalidValue,
                format!("{problem}, or --to must name its format\n"),
            )
        })?;
        output::ensure_distinct(&self.output, &self.traces)?;
        let file = AtomicFile::create(&self.output).with_context(|| self.failure())?;
        let (file, requests) = self.write(format, file)?;
        file.commit().with_context(|| self.failure())?;
        tracing::info!(
            "wrote {} to {}",
            units::counted(requests, "request", "requests"),
            self.output.display()
        );
        Ok(())
    }

    fn write<W: Write + Send + 'static>(&self, format: OutputFormat, out: W) -> Result<(W, u64)> {
        let reading = self.reading.open(&self.traces)?;
        let mut writer =
            TraceWriter::new(format, out, reading.timebase()).with_context(|| self.failure())?;
        let mut requests = 0;
        reading.for_each(|batch| {
            requests += batch.requests.len() as u64;
            writer.write(batch).with_context(|| self.failure())
        })?;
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
