use std::{path::PathBuf, time::Duration};

use anyhow::Result;
use clap::builder::{PossibleValuesParser, TypedValueParser};
use iomold_cache::{CachePolicy, CacheQuestion, CacheStudy};

use crate::{
    input::{Opened, TraceArguments},
    pipeline::Pipeline,
    terminal, values,
};

#[derive(clap::Args)]
pub(crate) struct Cache {
    /// A model, or block traces. Their streams share the cache
    #[arg(required = true)]
    input: Vec<PathBuf>,

    /// What to try, such as lru,arc. The last two go by content, and `vanilla` is LRU
    #[arg(long, value_name = "NAME", value_delimiter = ',', default_value = "lru", ignore_case = true, value_parser = policy())]
    policy: Vec<CachePolicy>,

    /// At which sizes, such as 1GiB,4GiB [default: a curve, from 1MiB to the working set]
    #[arg(long, value_delimiter = ',', value_parser = values::size)]
    size: Vec<u64>,

    /// Find the least size that serves this share of accesses, such as 90%
    #[arg(long, value_name = "SHARE", value_parser = values::share)]
    target_hit_ratio: Option<f64>,

    /// Write a page to the disk only when it leaves the cache
    #[arg(long)]
    write_back: bool,

    /// For iodedup: the share of the size that holds content
    #[arg(long, value_name = "SHARE", default_value = "10%", value_parser = content_share)]
    content_share: f64,

    /// Follow only this share of the pages, such as 1%, which is faster and takes less memory
    #[arg(long, value_name = "SHARE", default_value = "100%", value_parser = sample)]
    sample: f64,

    /// What a read from the cache takes
    #[arg(long = "cache-time", value_name = "DURATION", default_value = "10us", value_parser = humantime::parse_duration)]
    hit_time: Duration,

    /// What a miss adds to that
    #[arg(long, value_name = "DURATION", default_value = "1ms", value_parser = humantime::parse_duration)]
    disk_time: Duration,

    /// For a trace that is drawn from a model
    #[arg(long, value_name = "N", default_value_t = 0)]
    seed: u64,

    /// Print JSON
    #[arg(long)]
    json: bool,

    #[command(flatten)]
    reading: TraceArguments,
}

impl Cache {
    pub(crate) fn run(self) -> Result<()> {
        let mut question = CacheQuestion::default();
        (question.policies, question.sizes, question.writes_back) =
            (self.policy, self.size, self.write_back);
        (question.content_share, question.sample) = (self.content_share, self.sample);
        (question.cache_time, question.disk_time) = (self.hit_time, self.disk_time);
        question.target_hit_ratio = self.target_hit_ratio;

        let mut study = CacheStudy::new(question.clone())?;
        let report = match self.reading.open_either(&self.input)? {
            Opened::Traces(events) => {
                events.for_each(|batch| Ok(study.push(batch)?))?;
                study.finish(false)?
            }
            Opened::Model(mut model) => {
                if let Some(report) = CacheStudy::of_model(&model, &question) {
                    return terminal::report(&report, self.json);
                }
                model.streams.retain(|stream| stream.block().is_some());
                Pipeline::drawn_from(&model, self.seed).for_each(|batch| Ok(study.push(batch)?))?;
                study.finish_drawn_from(&model)?
            }
        };
        terminal::report(&report, self.json)
    }
}

fn policy() -> impl TypedValueParser<Value = CachePolicy> {
    let all = || CachePolicy::ALL.iter().copied();
    PossibleValuesParser::new(all().map(CachePolicy::name)).try_map(move |name| {
        all().find(|policy| policy.name().eq_ignore_ascii_case(&name)).ok_or("unknown")
    })
}

fn content_share(text: &str) -> Result<f64, String> {
    let share = values::share(text)?;
    (0.01..=0.99)
        .contains(&share)
        .then_some(share)
        .ok_or_else(|| "it must be from 1% to 99%".to_owned())
}

fn sample(text: &str) -> Result<f64, String> {
    let share = values::share(text)?;
    (share >= 1e-6).then_some(share).ok_or_else(|| "the least is 0.0001%".to_owned())
}
