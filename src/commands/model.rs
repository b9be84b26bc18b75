use std::path::PathBuf;

use anyhow::Result;

use crate::{
    input::TraceArguments,
    modelling::ModelArguments,
    output::{self, ModelFile},
};

#[derive(clap::Args)]
pub(crate) struct Model {
    /// Trace files, folders of blktrace files, or - for stdin. Several are merged by time
    #[arg(required = true, value_name = "TRACE")]
    traces: Vec<PathBuf>,

    /// The model to write, such as db.iom
    #[arg(short, long, value_name = "MODEL")]
    output: PathBuf,

    #[command(flatten)]
    reading: TraceArguments,

    #[command(flatten)]
    modelling: ModelArguments,
}

impl Model {
    pub(crate) fn run(self) -> Result<()> {
        output::ensure_distinct(&self.output, &self.traces)?;
        let file = ModelFile::at(&self.output)?;
        file.write(&self.reading.open(&self.traces)?.into_model(self.modelling.options())?)
    }
}
