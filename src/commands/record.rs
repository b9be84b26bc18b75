use std::{ffi::OsString, path::PathBuf};

use anyhow::{Context, Result};
use iomold_analysis::{Summary, units};
use iomold_model::Builder;
use iomold_trace::AtomicFile;

use crate::{
    live::{CaptureArguments, Child, Session},
    terminal,
};

#[derive(clap::Args)]
pub(crate) struct Record {
    /// The model to write, such as db.iom
    #[arg(short, long, value_name = "MODEL")]
    output: PathBuf,

    #[command(flatten)]
    capture: CaptureArguments,

    /// Start this once the probes are attached, and stop when it ends
    #[arg(last = true)]
    command: Vec<OsString>,
}

impl Record {
    pub(crate) fn run(self) -> Result<()> {
        let cannot_write = || format!("cannot write the model to {}", self.output.display());
        // Better to hear of a bad path now than after an hour of recording.
        AtomicFile::check(&self.output).with_context(cannot_write)?;

        let session = Session::start(&self.capture)?;
        let (mut builder, mut end_ns) = (Builder::new(session.origin_unix_ns()), 0);
        let mut child = Child::spawn(&self.command)?;
        let captured = session.run(child.as_mut(), |batch| {
            builder.push(batch);
            end_ns = batch.until_ns;
        });

        // Whatever went wrong, what was captured until then is worth keeping.
        let model = builder.seal(end_ns);
        let bytes = model.to_bytes().with_context(cannot_write)?;
        AtomicFile::write(&self.output, &bytes).with_context(cannot_write)?;
        let command = child.map_or(Ok(()), Child::finish);
        terminal::print(Summary::of(&model))?;
        tracing::info!("wrote {} ({})", self.output.display(), units::bytes(bytes.len() as u64));
        captured.and(command)
    }
}
