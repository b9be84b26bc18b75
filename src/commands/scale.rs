use std::{path::PathBuf, time::Duration};

use anyhow::{Context, Result};
use iomold_model::{Model, Scaling};

use crate::{
    input::ModelInput,
    output::{self, ModelFile},
    values,
};

#[derive(clap::Args)]
pub(crate) struct Scale {
    /// The model to start from, or - for stdin
    model: PathBuf,

    /// The model to write
    #[arg(short, long, value_name = "MODEL")]
    output: PathBuf,

    #[command(flatten)]
    input: ModelInput,

    #[command(flatten)]
    changes: Changes,
}

#[derive(clap::Args)]
#[group(required = true)]
#[command(next_help_heading = "Changes")]
struct Changes {
    /// So many times the requests in the same time, such as 2x or 0.5x
    #[arg(long, value_name = "FACTOR", value_parser = values::factor)]
    rate: Option<f64>,

    /// The same rates over another time, such as 0.1x or 10m
    #[arg(long, value_name = "FACTOR|DURATION", value_parser = |text: &str| factor_or(text, values::duration))]
    duration: Option<Change<Duration>>,

    /// Another address range, and a working set in proportion, such as 2x or 100GiB
    #[arg(long, value_name = "FACTOR|SIZE", value_parser = |text: &str| factor_or(text, values::size))]
    address_space: Option<Change<u64>>,

    /// Make reads this share of reads and writes, such as 70%
    #[arg(long, value_name = "SHARE", value_parser = values::share)]
    read_share: Option<f64>,

    /// Reads and writes of so many times the size, such as 4x
    #[arg(long, value_name = "FACTOR", value_parser = values::factor)]
    size: Option<f64>,

    /// For syscalls and NFS: so many times the files, in every folder alike, such as 10x
    #[arg(long, value_name = "FACTOR", value_parser = values::factor)]
    files: Option<f64>,

    /// For syscalls and NFS: make all but reads and writes this share of the operations, such as 80%
    #[arg(long, value_name = "SHARE", value_parser = values::share)]
    metadata_share: Option<f64>,
}

#[derive(Clone, Copy)]
enum Change<T> {
    By(f64),
    To(T),
}

fn factor_or<T>(text: &str, parse: fn(&str) -> Result<T, String>) -> Result<Change<T>, String> {
    if text.contains(|c: char| c.is_alphabetic() && !"xX".contains(c)) {
        parse(text).map(Change::To)
    } else {
        values::factor(text).map(Change::By)
    }
}

impl Scale {
    pub(crate) fn run(self) -> Result<()> {
        output::ensure_distinct(&self.output, std::slice::from_ref(&self.model))?;
        let file = ModelFile::at(&self.output)?;
        let model = self.input.read(&self.model)?;
        let scaling = self.changes.scaling(&model);
        file.write(
            &model
                .scale(scaling)
                .with_context(|| format!("cannot scale {}", self.model.display()))?,
        )
    }
}

impl Changes {
    fn scaling(&self, model: &Model) -> Scaling {
        let ends = model
            .streams
            .iter()
            .filter_map(|stream| Some(stream.block()?.locality.as_ref()?.offsets.end));
        let mut scaling = Scaling::default();
        (scaling.rate, scaling.size) = (self.rate.unwrap_or(1.0), self.size.unwrap_or(1.0));
        (scaling.read_share, scaling.metadata_share) = (self.read_share, self.metadata_share);
        scaling.files = self.files.unwrap_or(1.0);
        scaling.duration = match self.duration.unwrap_or(Change::By(1.0)) {
            Change::By(factor) => factor,
            Change::To(duration) => duration.as_nanos() as f64 / model.duration_ns as f64,
        };
        scaling.address_space = match self.address_space.unwrap_or(Change::By(1.0)) {
            Change::By(factor) => factor,
            Change::To(size) => ends.max().map_or(1.0, |end| size as f64 / end as f64),
        };
        scaling
    }
}
