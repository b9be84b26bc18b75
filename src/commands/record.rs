use std::{ffi::OsString, path::PathBuf};

use anyhow::Result;
use clap::builder::{PathBufValueParser, TypedValueParser};
use iomold_analysis::Summary;
use iomold_model::{Builder, Options};
use iomold_trace::OutputFormat;

use crate::{
    live::{CaptureArguments, Child, Session, TraceFile},
    modelling::ModelArguments,
    output::{self, ModelFile, Recording},
    terminal,
};

#[derive(clap::Args)]
pub(crate) struct Record {
    /// The model to write, such as db.iom
    #[arg(short, long, value_name = "MODEL")]
    output: PathBuf,

    /// Keep every request too, in a .iot (which survives kill -9), .csv, .parquet or .iolog
    #[arg(long, value_parser = PathBufValueParser::new().try_map(|path| OutputFormat::of(&path).map(|format| (path, format))))]
    trace: Option<(PathBuf, OutputFormat)>,

    #[command(flatten)]
    capture: CaptureArguments,

    #[command(flatten)]
    modelling: ModelArguments,

    /// Start this once the probes are attached, and stop when it ends
    #[arg(last = true, help_heading = "Arguments")]
    command: Vec<OsString>,
}

impl Record {
    pub(crate) fn run(self) -> Result<()> {
        self.capture.check(self.trace.as_ref().map(|(_, format)| *format))?;
        if let Some((trace, _)) = &self.trace {
            output::ensure_distinct(&self.output, std::slice::from_ref(trace))?;
            output::ensure_no_recording(trace, Some(Recording::Trace))?;
        }
        let file = ModelFile::at(&self.output)?.reserve()?;

        let session =
            Session::start(&self.capture.options(!self.command.is_empty()), self.capture.duration)?;
        let trace =
            self.trace.map(|(path, format)| TraceFile::start(path, format, session.timebase()));
        let mut trace = trace.transpose()?;
        let (mut builder, mut end_ns) =
            (Builder::new(session.timebase(), self.modelling.applied_to(Options::frugal())), 0);
        let mut child = Child::spawn(&self.command)?;
        let captured = session.run(child.as_mut(), |batch| {
            builder.push(batch);
            end_ns = batch.until_ns;
            if let Some(trace) = &mut trace {
                trace.push(batch);
            }
        });

        // Whatever went wrong, what was captured until then is worth keeping.
        let model = builder.seal(end_ns);
        let written = file.write(&model);
        let traced = trace.map_or(Ok(()), TraceFile::finish);
        let command = child.map_or(Ok(()), Child::finish);
        terminal::print(Summary::of(&model))?;
        written.and(traced).and(captured).and(command)
    }
}
