use std::path::PathBuf;

use anyhow::Result;

use crate::{input::TraceArguments, output::TraceOutput};

#[derive(clap::Args)]
pub(crate) struct Convert {
    /// Trace files, folders of blktrace files, or - for stdin. Several are merged by time
    #[arg(required = true, value_name = "TRACE")]
    traces: Vec<PathBuf>,

    #[command(flatten)]
    output: TraceOutput,

    #[command(flatten)]
    reading: TraceArguments,
}

impl Convert {
    pub(crate) fn run(self) -> Result<()> {
        self.output.check(&self.traces)?;
        self.output.write(self.reading.open(&self.traces)?)
    }
}
