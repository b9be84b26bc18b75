use std::{num::NonZero, path::PathBuf, time::Duration};

use anyhow::{Context, Result, bail};
use iomold_doubts::DoubtCounter;
use iomold_replay::Picker;
use iomold_trace::AtomicFile;

use crate::{
    input::{Opened, TraceArguments},
    output::{ensure_distinct, ensure_no_recording},
    terminal, values,
};

#[derive(clap::Args)]
pub(crate) struct Pick {
    /// Block traces, which are merged by time; - is stdin
    #[arg(required = true, value_name = "TRACE")]
    traces: Vec<PathBuf>,

    /// The plan to write, for `iomold replay`
    #[arg(short, long, value_name = "PLAN")]
    output: PathBuf,

    /// The length of an interval
    #[arg(long, value_name = "DURATION", default_value = "10s", value_parser = values::duration)]
    interval: Duration,

    /// The most intervals to pick, up to 255
    #[arg(long, value_name = "N", default_value = "50")]
    most: NonZero<u8>,

    /// The same seed gives the same plan
    #[arg(long, value_name = "N", default_value_t = 0)]
    seed: u64,

    /// Print the plan as JSON
    #[arg(long)]
    json: bool,

    #[command(flatten)]
    reading: TraceArguments,
}

impl Pick {
    pub(crate) fn run(self) -> Result<()> {
        let failure = || format!("cannot write the plan to {}", self.output.display());
        ensure_distinct(&self.output, &self.traces)?;
        ensure_no_recording(&self.output, None)?;
        AtomicFile::check(&self.output).with_context(failure)?;
        let Opened::Traces(events) = self.reading.open_either(&self.traces)? else {
            bail!("a model has no intervals to pick; `iomold scale --duration` shortens one");
        };
        let mut picker = Picker::new(self.interval);
        let mut doubts = DoubtCounter::default();
        events.for_each(|batch| {
            doubts.push(batch);
            Ok(picker.push(batch)?)
        })?;
        terminal::warn_of(&doubts.doubts());
        let mut plan = picker.finish(self.most, self.seed)?;

        let folder = std::path::absolute(&self.output)?.with_file_name("");
        for path in &self.traces {
            let path = if path == "-" { path.clone() } else { std::path::absolute(path)? };
            plan.traces
                .push(path.strip_prefix(&folder).unwrap_or(&path).to_string_lossy().into_owned());
        }
        plan.flags = TraceArguments::as_given();
        let text = serde_json::to_string_pretty(&plan)? + "\n";
        AtomicFile::write(&self.output, text.as_bytes()).with_context(failure)?;
        terminal::report(&plan, self.json)
    }
}
