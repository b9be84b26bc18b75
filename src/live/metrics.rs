//! What a capture tells Prometheus.

use std::{
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    time::Duration,
};

use iomold_agent::Capture;
use iomold_events::Batch;
use prometheus_client::{
    metrics::{counter::Counter, family::Family, gauge::Gauge},
    registry::Registry,
};

/// Each probe's figures take a read of procfs.
const PROBE_INTERVAL: Duration = Duration::from_secs(1);

type ByProbe<M> = Family<[(&'static str, &'static str); 1], M>;

#[derive(Default)]
pub(super) struct Metrics {
    events: Counter,
    tallied: Counter,
    lost: Counter,
    lost_details: Counter,
    lag: Gauge<f64, AtomicU64>,
    ring_use: Gauge<f64, AtomicU64>,
    probe_runs: ByProbe<Counter>,
    probe_time: ByProbe<Counter<f64, AtomicU64>>,
    until_ns: u64,
    next_look: Duration,
}

impl Metrics {
    pub(super) fn new(registry: &mut Registry) -> Self {
        let metrics = Self::default();
        registry.register("events", "Events captured", metrics.events.clone());
        registry.register(
            "tallied_events",
            "Events only counted, to keep to --max-cpu",
            metrics.tallied.clone(),
        );
        registry.register("lost_events", "Events that the capture missed", metrics.lost.clone());
        registry.register(
            "lost_details",
            "Records of detail that it missed",
            metrics.lost_details.clone(),
        );
        registry.register(
            "lag_seconds",
            "How far the events handed on are behind the present",
            metrics.lag.clone(),
        );
        registry.register(
            "ring_use_ratio",
            "How full the fullest CPU's ring was when last read",
            metrics.ring_use.clone(),
        );
        registry.register(
            "probe_runs",
            "Runs of each probe, while the kernel times them",
            metrics.probe_runs.clone(),
        );
        registry.register("probe_seconds", "The time of those runs", metrics.probe_time.clone());
        metrics
    }

    pub(super) fn observe(&mut self, batch: &Batch) {
        self.events.inc_by(batch.events() as u64);
        self.tallied.inc_by(batch.tallies.iter().map(|tally| tally.requests).sum());
        for loss in &batch.losses {
            self.lost.inc_by(loss.requests);
            self.lost_details.inc_by(loss.details);
        }
        self.until_ns = batch.until_ns;
    }

    pub(super) fn before_drain(&self, capture: &Capture) {
        self.ring_use.set(capture.buffer_use());
    }

    pub(super) fn after_drain(&mut self, capture: &Capture) {
        let now = capture.elapsed();
        self.lag.set(now.saturating_sub(Duration::from_nanos(self.until_ns)).as_secs_f64());
        if now >= self.next_look {
            self.next_look = now + PROBE_INTERVAL;
            // Zeros would say that a probe is free, when the kernel is only not counting.
            for cost in capture.probe_costs().iter().filter(|cost| cost.runs > 0) {
                let label = [("probe", cost.probe)];
                self.probe_runs.get_or_create(&label).inner().store(cost.runs, Relaxed);
                self.probe_time
                    .get_or_create(&label)
                    .inner()
                    .store(cost.time.as_secs_f64().to_bits(), Relaxed);
            }
        }
    }
}
