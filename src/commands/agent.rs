use std::{path::PathBuf, time::Duration};

use anyhow::{Context, Result, anyhow};
use iomold_agent::{Shipper, Shipping};
use iomold_analysis::Summary;
use iomold_collector::Embedded;
use iomold_model::Options;
use iomold_rpc::{HostName, Schedule};
use iomold_units as units;
use prometheus_client::registry::Registry;

use crate::{
    daemon::{
        ArchiveArguments, ConnectionArguments, config::ConfigArgument, metrics::MetricsArguments,
    },
    live::{CaptureArguments, Ending, Session},
    modelling::ModelArguments,
    terminal, values,
};

#[derive(clap::Args)]
pub(crate) struct Agent {
    /// Send the events to this collector, which then does the modelling and archiving
    ///
    /// Repeat it to name others, which are tried in turn when one fails. Without it, the agent
    /// models its own events into --store.
    #[arg(long, value_name = "URL", conflicts_with_all = ["ArchiveArguments", "ModelArguments"])]
    collector: Vec<String>,

    /// The name to record under [default: this machine's]
    #[arg(long, value_name = "NAME")]
    host: Option<HostName>,

    /// How much time each model covers
    #[arg(long, value_name = "DURATION", default_value = "5m", value_parser = parse_segment)]
    segment: Duration,

    /// Memory for events that no collector has stored yet. Past it they are dropped, and counted
    #[arg(long, value_name = "SIZE", default_value = "64MiB", value_parser = parse_buffer, requires = "collector")]
    send_buffer: u64,

    /// A folder that takes such events while no collector does, and keeps them over a restart
    #[arg(long, value_name = "DIR", requires = "collector")]
    spool: Option<PathBuf>,

    /// The most that the spool may hold
    #[arg(long, value_name = "SIZE", default_value = "1GiB", value_parser = values::size, requires = "spool")]
    spool_size: u64,

    #[command(flatten)]
    config: ConfigArgument,

    #[command(flatten)]
    capture: CaptureArguments,

    #[command(flatten)]
    connection: ConnectionArguments,

    #[command(flatten)]
    archive: ArchiveArguments,

    #[command(flatten)]
    modelling: ModelArguments,

    #[command(flatten)]
    metrics: MetricsArguments,

    /// Export each probe's cost. The kernel then times every BPF program on the host
    #[arg(long, requires = "metrics")]
    time_probes: bool,
}

impl Agent {
    pub(crate) fn run(self) -> Result<()> {
        self.capture.check(None)?;
        let host = self.host.clone().map_or_else(own_name, Ok)?;
        let shipping = self.shipping(&host)?;
        let endpoint = self.metrics.bind()?;
        let mut options = self.capture.options(false);
        (options.host, options.times_probes) = (Some(host.to_string()), self.time_probes);
        let mut session = Session::start(&options, self.capture.duration)?;
        let (timebase, schedule) =
            (session.timebase(), Schedule::new(self.segment, self.capture.duration));
        let mut registry = Registry::with_prefix("iomold_agent");
        if endpoint.is_some() {
            session.register(&mut registry);
        }

        let (ending, stored) = if let Some(shipping) = shipping {
            let mut shipper = Shipper::start(shipping, timebase, schedule)?;
            shipper.register(&mut registry);
            endpoint.map(|endpoint| endpoint.serve(registry)).transpose()?;
            (session.run(None, |batch| shipper.push(batch)), finish_shipping(shipper))
        } else {
            let archive = self.archive.archive()?;
            archive.register(&mut registry);
            let modelling = self.archive.modelling(self.modelling.applied_to(Options::frugal()));
            let mut collector = Embedded::start(archive, host, &modelling, timebase, schedule)?;
            endpoint.map(|endpoint| endpoint.serve(registry)).transpose()?;
            (session.run(None, |batch| collector.push(batch)), finish_storing(collector))
        };
        // A daemon that was told to stop has done so, whatever became of the other side.
        match (ending?, stored) {
            (Ending::Signalled, Err(error)) => tracing::error!("{error:#}"),
            (_, stored) => stored?,
        }
        Ok(())
    }

    fn shipping(&self, host: &HostName) -> Result<Option<Shipping>> {
        let clients: Result<Vec<_>> =
            self.collector.iter().map(|url| self.connection.client(url)).collect();
        let mut clients = clients?.into_iter();
        Ok(clients.next().map(|first| {
            let mut shipping = Shipping::new(host.clone(), first, clients);
            shipping.buffer_bytes = self.send_buffer;
            shipping.spool = self.spool.clone().map(|folder| (folder, self.spool_size));
            shipping
        }))
    }
}

fn finish_shipping(shipper: Shipper) -> Result<()> {
    let delivery = shipper.finish()?;
    let events = |count| units::counted(count, "event", "events");
    tracing::info!("a collector has stored {}", events(delivery.acknowledged));
    if delivery.dropped > 0 {
        tracing::warn!("the send buffer had no room for {}", events(delivery.dropped));
    }
    if delivery.spooled > 0 {
        tracing::warn!("the spool keeps {} for the next run", events(delivery.spooled));
    }
    anyhow::ensure!(
        delivery.abandoned == 0,
        "no collector has acknowledged {}, which may be lost; a --spool with room would keep them",
        events(delivery.abandoned)
    );
    Ok(())
}

fn finish_storing(collector: Embedded) -> Result<()> {
    let last = collector.finish();
    terminal::print(Summary::of(&last.model))?;
    if last.earlier > 0 {
        tracing::info!("the summary is of the last of this run's {} models", last.earlier + 1);
    }
    last.failure.map_or(Ok(()), Err).context("a model is lost")
}

fn own_name() -> Result<HostName> {
    let name = rustix::system::uname().nodename().to_string_lossy().into_owned();
    // A machine that has not been named calls itself `(none)`.
    name.trim_matches(['(', ')'])
        .parse()
        .map_err(|problem| anyhow!("{problem}; give one with --host"))
}

fn parse_segment(text: &str) -> Result<Duration, String> {
    let segment = values::duration(text)?;
    (segment >= Duration::from_secs(1))
        .then_some(segment)
        .ok_or_else(|| "the least is 1s".to_owned())
}

fn parse_buffer(text: &str) -> Result<u64, String> {
    let size = values::size(text)?;
    (16 << 10..=64 << 30)
        .contains(&size)
        .then_some(size)
        .ok_or_else(|| "it must be from 16KiB to 64GiB".to_owned())
}
