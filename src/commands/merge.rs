use std::path::PathBuf;

use anyhow::{Result, anyhow};
use clap::error::ErrorKind;
use iomold_events::Timebase;
use iomold_model::{Consolidation, EditError, Joiner, Model};

use crate::{
    input::ModelInput,
    modelling::ModelArguments,
    output::{self, ModelFile},
    pipeline::{Extent, Pipeline, inherited_notes},
};

#[derive(clap::Args)]
pub(crate) struct Merge {
    /// Models that follow each other in time, or with --consolidate the workloads to put together
    #[arg(required = true, value_name = "MODEL")]
    models: Vec<PathBuf>,

    /// The model to write
    #[arg(short, long, value_name = "MODEL")]
    output: PathBuf,

    /// Join them in the order given and without pauses, whenever they were recorded
    #[arg(long, conflicts_with_all = ["consolidate", "copies"])]
    back_to_back: bool,

    /// Run all their streams at once on one target, each in an address range or a tree of its own
    #[arg(long)]
    consolidate: bool,

    /// Consolidate so many copies of each model, such as 5,2
    #[arg(long, value_name = "LIST", value_delimiter = ',', value_parser = clap::value_parser!(u32).range(1..))]
    copies: Vec<u32>,

    /// The same seed gives the same consolidation
    #[arg(long, value_name = "N", default_value_t = 0)]
    seed: u64,

    #[command(flatten)]
    input: ModelInput,

    #[command(flatten)]
    modelling: ModelArguments,
}

impl Merge {
    pub(crate) fn run(self) -> Result<()> {
        if ![0, self.models.len()].contains(&self.copies.len()) {
            let message = "--copies needs one number for each model\n";
            return Err(clap::Error::raw(ErrorKind::WrongNumberOfValues, message).into());
        }
        output::ensure_distinct(&self.output, &self.models)?;
        let file = ModelFile::at(&self.output)?;
        if self.consolidate || !self.copies.is_empty() {
            return file.write(&self.consolidate()?);
        }
        self.modelling.warn_unless_needed(&[]);
        file.write(&self.join()?)
    }

    /// Reads each file twice, first for its time, so that few models are in memory at once.
    fn join(&self) -> Result<Model> {
        let mut inputs = Vec::new();
        for path in &self.models {
            let model = self.input.read(path)?;
            // A pipe can be read only once.
            let is_file = path != "-" && path.is_file();
            inputs.push((model.start_unix_ns, path, (!is_file).then_some(model)));
        }
        let is_dated = !self.back_to_back && inputs.iter().all(|(start, ..)| start.is_some());
        if is_dated {
            inputs.sort_by_key(|(start, ..)| *start);
        }
        let explain = |error: EditError| match error {
            EditError::Overlap(_) => {
                anyhow!("cannot join the models: {error}; use --back-to-back or --consolidate")
            }
            _ => anyhow!("cannot join the models: {error}"),
        };
        let earliest = inputs.first().and_then(|(start, ..)| *start);
        let mut joiner = Joiner::new(earliest.filter(|_| is_dated));
        for (_, path, kept) in inputs {
            let model = kept.map_or_else(|| self.input.read(path), Ok)?;
            joiner.add(model).map_err(explain)?;
        }
        joiner.finish().map_err(explain)
    }

    fn consolidate(&self) -> Result<Model> {
        let models: Vec<Model> =
            self.models.iter().map(|path| self.input.read(path)).collect::<Result<_>>()?;
        let copies = self.copies.iter().copied().chain(std::iter::repeat(1));
        let members: Vec<(&Model, u32)> = models.iter().zip(copies).collect();
        let mut events = Consolidation::new(&members, self.seed)
            .map_err(|error| anyhow!("cannot consolidate the models: {error}"))?;
        let (extent, mut edits) = (Extent::Requests(events.requests()), events.edits());
        for model in &models {
            // Its edits are there already.
            let mut unedited = model.clone();
            unedited.edits.clear();
            edits.append(&mut inherited_notes(&unedited));
        }
        let events = Pipeline::new(Timebase::default(), extent, |batch| Ok(events.read(batch)));
        let mut model = events.into_model(self.modelling.options())?;
        model.edits = edits;
        Ok(model)
    }
}
