//! The flags that say what is stored, where, and for how long.

use std::time::Duration;

use anyhow::Result;
use iomold_collector::{Archive, Modelling, Store, Traces, Upkeep};
use iomold_model::Options;

use crate::values;

pub(crate) const DEFAULT_STORE: &str = "file:///var/lib/iomold";

#[derive(clap::Args)]
#[command(next_help_heading = "Archive")]
pub(crate) struct ArchiveArguments {
    /// Where to keep the models: a folder, or a URL such as `s3://bucket/prefix`
    #[arg(long, value_name = "URL", default_value = DEFAULT_STORE)]
    store: String,

    /// Let a cloud store ask this machine's metadata service for credentials
    #[arg(long)]
    cloud_credentials: bool,

    /// Join segments that are this old, twelve into one; or `never`
    #[arg(long, value_name = "DURATION", default_value = "24h", value_parser = age)]
    compact_after: Age,

    /// Delete models, tables and traces that are this old, such as 90d; or `never`
    #[arg(long, value_name = "DURATION", default_value = "never", value_parser = age)]
    retention: Age,

    /// Archive every event too, as .iot files
    #[arg(long, conflicts_with = "trace_slower_than")]
    trace_all: bool,

    /// Archive the events around each request that takes this long, such as 50ms
    #[arg(long, value_name = "DURATION", value_parser = values::duration)]
    trace_slower_than: Option<Duration>,

    /// How much to archive before and after such a request
    #[arg(long, value_name = "DURATION", default_value = "10s", value_parser = values::duration, requires = "trace_slower_than")]
    trace_margin: Duration,

    /// Delete traces that are this old; or `never` [default: as --retention]
    #[arg(long, value_name = "DURATION", value_parser = age)]
    trace_retention: Option<Age>,
}

#[derive(Clone, Copy)]
struct Age(Option<Duration>);

fn age(text: &str) -> Result<Age, String> {
    (text != "never").then(|| values::duration(text)).transpose().map(Age)
}

impl ArchiveArguments {
    pub(crate) fn archive(&self) -> Result<Archive> {
        let mut upkeep = Upkeep::default();
        (upkeep.compact_after, upkeep.retention) = (self.compact_after.0, self.retention.0);
        upkeep.trace_retention = self.trace_retention.unwrap_or(self.retention).0;
        Ok(Archive::new(Store::open_to_write(&self.store, self.cloud_credentials)?, upkeep))
    }

    pub(crate) fn modelling(&self, options: Options) -> Modelling {
        let around = |latency| Traces::Around { latency, margin: self.trace_margin };
        Modelling::new(
            options,
            self.trace_slower_than.map(around).or(self.trace_all.then_some(Traces::Always)),
        )
    }
}
