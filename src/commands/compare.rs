use std::path::PathBuf;

use anyhow::{Result, ensure};
use clap::builder::PossibleValuesParser;
use iomold_analysis::Comparison;

use crate::{input::TraceArguments, modelling::ModelArguments, terminal, values};

#[derive(clap::Args)]
pub(crate) struct Compare {
    /// A model, a trace file or a folder of blktrace files
    #[arg(value_name = "INPUT")]
    first: PathBuf,

    /// Another
    #[arg(value_name = "OTHER")]
    second: PathBuf,

    /// Print JSON, with distances from 0 to 1
    #[arg(long)]
    json: bool,

    /// Exit with 1 if any distance is over this, such as 5%
    #[arg(long, value_name = "SHARE", value_parser = values::share)]
    threshold: Option<f64>,

    /// Leave these out, such as requests,bytes,duration
    #[arg(long, value_name = "LIST", value_delimiter = ',', value_parser = PossibleValuesParser::new(Comparison::measures()))]
    ignore: Vec<String>,

    #[command(flatten)]
    reading: TraceArguments,

    #[command(flatten)]
    modelling: ModelArguments,
}

impl Compare {
    pub(crate) fn run(self) -> Result<()> {
        ensure!(self.first != *"-" || self.second != *"-", "stdin can be read only once");
        let open = |path: &PathBuf| self.reading.open_either(std::slice::from_ref(path));
        let (first, second) = (open(&self.first)?, open(&self.second)?);
        let options = self.modelling.to_compare(&[&first, &second]);
        let (first, second) = (first.into_model(options.clone())?, second.into_model(options)?);

        let comparison = Comparison::of(&first, &second, &self.ignore);
        terminal::report(&comparison, self.json)?;
        let (distance, threshold) = (comparison.distance(), self.threshold.unwrap_or(1.0));
        ensure!(
            distance <= threshold,
            "the distance of {:.2}% is over the threshold of {}%",
            100.0 * distance,
            (100.0 * threshold) as f32
        );
        Ok(())
    }
}
