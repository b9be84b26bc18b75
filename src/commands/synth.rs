use std::path::PathBuf;

use anyhow::Result;

use crate::{input::ModelInput, output::TraceOutput, pipeline::Pipeline};

#[derive(clap::Args)]
pub(crate) struct Synth {
    /// The model to draw from, or - for stdin
    model: PathBuf,

    #[command(flatten)]
    output: TraceOutput,

    /// The same seed gives the same trace
    #[arg(long, value_name = "N", default_value_t = 0)]
    seed: u64,

    #[command(flatten)]
    input: ModelInput,
}

impl Synth {
    pub(crate) fn run(self) -> Result<()> {
        self.output.check(std::slice::from_ref(&self.model))?;
        let model = self.input.read(&self.model)?;
        self.output.write(Pipeline::drawn_from(&model, self.seed))
    }
}
