//! What a collector tells Prometheus.

use prometheus_client::{
    metrics::{
        counter::Counter,
        gauge::Gauge,
        histogram::{Histogram, exponential_buckets},
    },
    registry::Registry,
};

#[derive(Clone, Debug, Default)]
pub(crate) struct StoreMetrics {
    pub(crate) segments: Counter,
    pub(crate) bytes: Counter,
    pub(crate) failures: Counter,
    pub(crate) compacted: Counter,
    pub(crate) expired: Counter,
}

impl StoreMetrics {
    pub(crate) fn register(&self, registry: &mut Registry) {
        let Self { segments, bytes, failures, compacted, expired } = self.clone();
        registry.register("stored_segments", "Segments made durable", segments);
        registry.register("stored_bytes", "Their models, tables and traces", bytes);
        registry.register("store_failures", "Attempts to store a segment that failed", failures);
        registry.register("compacted_segments", "Segments joined into longer ones", compacted);
        registry.register("expired_objects", "Objects deleted for their age", expired);
    }
}

#[derive(Clone, Debug)]
pub(crate) struct ServerMetrics {
    pub(crate) events: Counter,
    pub(crate) lost: Counter,
    pub(crate) bytes: Counter,
    pub(crate) lag: Histogram,
    pub(crate) unacknowledged_bytes: Gauge,
    pub(crate) agents: Gauge,
    pub(crate) refusals: Counter,
    pub(crate) missed_windows: Counter,
}

impl ServerMetrics {
    pub(crate) fn new(registry: &mut Registry) -> Self {
        let metrics = Self {
            events: Counter::default(),
            lost: Counter::default(),
            bytes: Counter::default(),
            lag: Histogram::new(exponential_buckets(0.25, 4.0, 8)),
            unacknowledged_bytes: Gauge::default(),
            agents: Gauge::default(),
            refusals: Counter::default(),
            missed_windows: Counter::default(),
        };
        let Self {
            events,
            lost,
            bytes,
            lag,
            unacknowledged_bytes,
            agents,
            refusals,
            missed_windows,
        } = metrics.clone();
        registry.register("events", "Events modelled, resent ones counted again", events);
        registry.register("lost_events", "Events that agents reported missing", lost);
        registry.register("batch_bytes", "Compressed events received", bytes);
        registry.register("lag_seconds", "The age of each batch's end on arrival", lag);
        registry.register(
            "unacknowledged_bytes",
            "Batches of the open segments",
            unacknowledged_bytes,
        );
        registry.register("agents", "Agents that are sending", agents);
        registry.register("refusals", "Calls and connections turned away", refusals);
        registry.register("missed_windows", "Windows that slow subscribers missed", missed_windows);
        metrics
    }
}
