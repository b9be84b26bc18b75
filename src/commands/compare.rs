use std::{num::NonZero, path::PathBuf, time::Duration};

use anyhow::{Result, ensure};
use clap::builder::PossibleValuesParser;
use iomold_analysis::Comparison;
use iomold_model::{Options, StreamModel};

use crate::{
    input::{Opened, TraceArguments},
    modelling::ModelArguments,
    terminal, values,
};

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
        self.modelling.warn_unless_needed(&[&first, &second]);

        // A trace is measured as the model beside it was, and in all the detail that it has.
        let mut options = Options::default();
        options.cells = Some(NonZero::<usize>::MAX);
        for input in [&first, &second] {
            let Opened::Model(model) = input else { continue };
            for axis in model
                .streams
                .iter()
                .find_map(StreamModel::block)
                .iter()
                .flat_map(|found| &found.axes)
            {
                options.include(axis.dimension, Some(axis.buckets.clone()));
            }
            if let Some(workload) = model.streams.iter().find_map(StreamModel::files) {
                [options.window, options.idle] =
                    [workload.window_ns, workload.patterns.idle_ns].map(Duration::from_nanos);
            }
        }
        let options = self.modelling.applied_to(options);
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
