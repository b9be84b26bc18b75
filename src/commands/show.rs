use std::path::PathBuf;

use anyhow::Result;
use iomold_analysis::Summary;

use crate::{input::TraceArguments, terminal};

#[derive(clap::Args)]
pub(crate) struct Show {
    /// A model; or trace files, folders of blktrace files, or - for stdin
    #[arg(required = true)]
    input: Vec<PathBuf>,

    /// Print JSON, with times in nanoseconds and sizes in bytes
    #[arg(long)]
    json: bool,

    #[command(flatten)]
    reading: TraceArguments,
}

impl Show {
    pub(crate) fn run(self) -> Result<()> {
        let summary = Summary::of(&self.reading.load(&self.input)?);
        if self.json {
            terminal::print(serde_json::to_string_pretty(&summary)? + "\n")
        } else {
            terminal::print(summary)
        }
    }
}
