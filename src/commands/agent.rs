use std::time::Duration;

use anyhow::{Context, Result};
use iomold_analysis::Summary;
use iomold_collector::{Collector, Schedule, Store};
use iomold_model::{Builder, Options};

use crate::{
    live::{CaptureArguments, Session},
    modelling::ModelArguments,
    terminal, values,
};

#[derive(clap::Args)]
pub(crate) struct Agent {
    /// Where to keep the models: a file:// URL or a folder
    #[arg(long, value_name = "URL", default_value = "file:///var/lib/iomold")]
    store: String,

    /// How much time each model covers
    #[arg(long, value_name = "DURATION", default_value = "5m", value_parser = parse_segment)]
    segment: Duration,

    #[command(flatten)]
    capture: CaptureArguments,

    #[command(flatten)]
    modelling: ModelArguments,
}

impl Agent {
    pub(crate) fn run(self) -> Result<()> {
        self.capture.check(None)?;
        let session = Session::start(&self.capture, false)?;
        let store = Store::open(&self.store).context("the --store is unusable")?;
        let host = rustix::system::uname().nodename().to_string_lossy().into_owned();
        let schedule = Schedule::new(self.segment, self.capture.duration);
        let builder =
            Builder::new(session.timebase(), self.modelling.applied_to(Options::frugal()));
        let mut collector = Collector::start(store, &host, builder, schedule);
        let captured = session.run(None, |batch| collector.push(batch));

        let last = collector.finish()?;
        terminal::print(Summary::of(&last.model))?;
        tracing::info!("sealed {}", last.path.display());
        if last.earlier > 0 {
            tracing::info!("the summary is of the last of this run's {} models", last.earlier + 1);
        }
        captured
    }
}

fn parse_segment(text: &str) -> Result<Duration, String> {
    let segment = values::duration(text)?;
    (segment >= Duration::from_secs(1))
        .then_some(segment)
        .ok_or_else(|| "the least is 1s".to_owned())
}
