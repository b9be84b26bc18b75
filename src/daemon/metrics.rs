//! The Prometheus endpoint. It has a thread of its own, so that it answers under any load.

use std::{
    fmt,
    net::{SocketAddr, TcpListener},
    sync::Arc,
};

use anyhow::{Context, Result, ensure};
use axum::{Router, http::header::CONTENT_TYPE, routing::get};
use prometheus_client::{
    collector::Collector,
    encoding::{DescriptorEncoder, EncodeMetric, text},
    metrics::{counter::ConstCounter, gauge::ConstGauge},
    registry::Registry,
};
use rustix::time::{ClockId, clock_gettime};

const OPEN_METRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

#[derive(clap::Args)]
#[command(next_help_heading = "Metrics")]
pub(crate) struct MetricsArguments {
    /// Serve Prometheus metrics on this address, such as 127.0.0.1:9464
    #[arg(long, value_name = "ADDR", value_parser = crate::values::address)]
    metrics: Option<SocketAddr>,

    /// Allow that beyond loopback. Metrics are figures only, with no TLS and no authentication
    #[arg(long, requires = "metrics")]
    insecure_metrics: bool,
}

pub(crate) struct Endpoint(TcpListener);

impl MetricsArguments {
    pub(crate) fn bind(&self) -> Result<Option<Endpoint>> {
        let Some(address) = self.metrics else { return Ok(None) };
        ensure!(
            self.insecure_metrics || address.ip().to_canonical().is_loopback(),
            "{address} is not on loopback, so metrics there need --insecure-metrics"
        );
        let listener =
            TcpListener::bind(address).with_context(|| format!("cannot listen on {address}"))?;
        listener.set_nonblocking(true)?;
        Ok(Some(Endpoint(listener)))
    }
}

impl Endpoint {
    pub(crate) fn serve(self, mut registry: Registry) -> Result<()> {
        tracing::info!("metrics are at http://{}/metrics", self.0.local_addr()?);
        registry.register_collector(Box::new(OwnUse));
        let registry = Arc::new(registry);
        let page = move || {
            let mut page = String::new();
            let encoded = text::encode(&mut page, &registry);
            debug_assert!(encoded.is_ok());
            std::future::ready(([(CONTENT_TYPE, OPEN_METRICS)], page))
        };
        std::thread::spawn(move || {
            let served = super::block_on(async {
                let listener = tokio::net::TcpListener::from_std(self.0)?;
                Ok(axum::serve(listener, Router::new().route("/metrics", get(page))).await?)
            });
            served
                .unwrap_or_else(|error| tracing::warn!("metrics are no longer served: {error:#}"));
        });
        Ok(())
    }
}

/// What this process uses.
#[derive(Debug)]
struct OwnUse;

impl Collector for OwnUse {
    fn encode(&self, mut encoder: DescriptorEncoder<'_>) -> fmt::Result {
        let mut add = |name: &str, help: &str, metric: &dyn EncodeMetric| {
            metric.encode(encoder.encode_descriptor(name, help, None, metric.metric_type())?)
        };
        let cpu = clock_gettime(ClockId::ProcessCPUTime);
        let seconds = cpu.tv_sec as f64 + cpu.tv_nsec as f64 / 1e9;
        add("cpu_seconds", "This process's CPU time.", &ConstCounter::new(seconds))?;
        let Ok(memory) = procfs::process::Process::myself().and_then(|myself| myself.statm())
        else {
            return Ok(());
        };
        let bytes = memory.resident * procfs::page_size();
        add(
            "resident_bytes",
            "This process's resident memory.",
            &ConstGauge::new(bytes.cast_signed()),
        )
    }
}
