use std::{fs::File, path::PathBuf};

use anyhow::{Context, Result};
use iomold_analysis::Summary;
use iomold_model::Model;

use crate::terminal;

#[derive(clap::Args)]
pub(crate) struct Show {
    /// A model
    input: PathBuf,

    /// Print JSON, with times in nanoseconds and sizes in bytes
    #[arg(long)]
    json: bool,
}

impl Show {
    pub(crate) fn run(self) -> Result<()> {
        let model = File::open(&self.input).map_err(Into::into).and_then(Model::read);
        let summary =
            Summary::of(&model.with_context(|| format!("cannot read {}", self.input.display()))?);
        if self.json {
            terminal::print(serde_json::to_string_pretty(&summary)? + "\n")
        } else {
            terminal::print(summary)
        }
    }
}
