use std::path::PathBuf;

use anyhow::Result;
use iomold_analysis::{Condition, Query, Summary};
use iomold_model::Dimension;

use crate::{input::TraceArguments, modelling::ModelArguments, terminal, values};

#[derive(clap::Args)]
pub(crate) struct Show {
    /// A model; or trace files, folders of blktrace files, or - for stdin
    #[arg(required = true)]
    input: Vec<PathBuf>,

    /// Print JSON, with times in nanoseconds and sizes in bytes
    #[arg(long)]
    json: bool,

    /// Instead of the summary, count requests by these dimensions, such as op,size
    #[arg(long, value_name = "LIST", value_delimiter = ',', value_parser = values::dimension)]
    by: Vec<Dimension>,

    /// Count only some, such as op=write, flags=fua, size=8KiB..1MiB, gap=..100us or reuse=cold
    ///
    /// One value picks the bucket that holds it, and a range those that start in it. `none` picks
    /// requests that have no value. It may be repeated.
    #[arg(long = "where", value_name = "CONDITION", value_delimiter = ',', requires = "by", value_parser = values::condition)]
    conditions: Vec<Condition>,

    /// Count only this phase, from 1
    #[arg(long, value_name = "N", requires = "by")]
    phase: Option<usize>,

    #[command(flatten)]
    reading: TraceArguments,

    #[command(flatten)]
    modelling: ModelArguments,
}

impl Show {
    pub(crate) fn run(self) -> Result<()> {
        let mut query = Query::default();
        (query.by, query.conditions, query.phase) = (self.by, self.conditions, self.phase);
        let mut options = self.modelling.options();
        for dimension in query.dimensions() {
            options.include(dimension, None);
        }
        let input = self.reading.open_either(&self.input)?;
        self.modelling.warn_unless_needed(&[&input]);
        if query.by.is_empty() {
            return terminal::report(&Summary::of(&input.into_model(options)?), self.json);
        }
        options.cells.get_or_insert(std::num::NonZero::<usize>::MAX);
        terminal::report(&query.project(&input.into_model(options)?)?, self.json)
    }
}
