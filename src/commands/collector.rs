use std::{net::SocketAddr, num::NonZero, path::PathBuf};

use anyhow::{Result, anyhow};
use iomold_collector::{Security, Server};
use iomold_model::Options;
use prometheus_client::registry::Registry;
use tokio::signal::unix::{SignalKind, signal};

use crate::{
    daemon::{
        ArchiveArguments, config::ConfigArgument, metrics::MetricsArguments, read_pem, read_text,
    },
    modelling::ModelArguments,
    values,
};

#[derive(clap::Args)]
pub(crate) struct Collector {
    /// Where agents and consumers connect. Beyond loopback it needs TLS and authentication
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:7465", value_parser = values::address)]
    listen: SocketAddr,

    /// The most agents at once. Others are turned away, and try their next collector
    #[arg(long, value_name = "N", default_value = "1024")]
    max_agents: NonZero<u16>,

    #[command(flatten)]
    config: ConfigArgument,

    #[command(flatten)]
    security: SecurityArguments,

    #[command(flatten)]
    archive: ArchiveArguments,

    #[command(flatten)]
    modelling: ModelArguments,

    #[command(flatten)]
    metrics: MetricsArguments,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Security")]
struct SecurityArguments {
    /// This collector's certificate chain
    #[arg(long, value_name = "PEM", requires = "tls_key")]
    tls_cert: Option<PathBuf>,

    /// Its private key
    #[arg(long, value_name = "PEM", requires = "tls_cert")]
    tls_key: Option<PathBuf>,

    /// The authority of clients' certificates. Each may write as the hosts of its DNS names
    #[arg(long, value_name = "PEM", requires = "tls_cert")]
    client_ca: Option<PathBuf>,

    /// A TOML file that lets tokens and certificates read, or write as a host
    #[arg(long, value_name = "FILE")]
    access: Option<PathBuf>,

    /// Listen beyond loopback even without TLS or authentication
    #[arg(long)]
    insecure: bool,
}

impl Collector {
    pub(crate) fn run(self) -> Result<()> {
        let security = self.security.read()?;
        security.check(self.listen)?;
        let (endpoint, archive) = (self.metrics.bind()?, self.archive.archive()?);
        let modelling = self.archive.modelling(self.modelling.applied_to(Options::frugal()));
        crate::input::allow_many_descriptors();
        let runtime = tokio::runtime::Runtime::new()?;
        let served = runtime.block_on(async {
            let mut registry = Registry::with_prefix("iomold_collector");
            let server = Server::bind(
                self.listen,
                security,
                self.max_agents,
                archive,
                modelling,
                &mut registry,
            )
            .await?;
            let (mut terminate, mut interrupt) =
                (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
            endpoint.map(|endpoint| endpoint.serve(registry)).transpose()?;
            let scheme = if self.security.tls_cert.is_some() { "https" } else { "http" };
            tracing::info!("ready: listening on {scheme}://{}", server.address()?);
            let stop = async {
                tokio::select! {
                    _ = terminate.recv() => {}
                    _ = interrupt.recv() => {}
                }
            };
            Ok(server.serve(stop).await?)
        });
        // A hung store is not waited for.
        runtime.shutdown_background();
        served
    }
}

impl SecurityArguments {
    fn read(&self) -> Result<Security> {
        let mut security = Security::default();
        if let Some((certificate, key)) = self.tls_cert.as_ref().zip(self.tls_key.as_ref()) {
            security.identity = Some((read_pem(certificate)?, read_pem(key)?));
        }
        security.client_authority = self.client_ca.as_deref().map(read_pem).transpose()?;
        if let Some(path) = &self.access {
            let access = read_text(path)?.parse();
            security.access =
                Some(access.map_err(|problem| anyhow!("{}, {problem}", path.display()))?);
        }
        security.is_insecure = self.insecure;
        Ok(security)
    }
}
