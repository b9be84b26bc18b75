//! How far shipping has come.

use prometheus_client::metrics::{counter::Counter, gauge::Gauge};

/// What became of a run's events.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Delivery {
    /// A collector has stored them.
    pub acknowledged: u64,
    /// The buffer had no room for them.
    pub dropped: u64,
    /// The next run will send them.
    pub spooled: u64,
    /// They are gone, and unless a collector has kept them no model covers their time.
    pub abandoned: u64,
    /// The size of the batches, resent ones counted once.
    pub bytes: u64,
}

#[derive(Clone, Debug, Default)]
pub(super) struct Metrics {
    pub(super) acknowledged: Counter,
    pub(super) dropped: Counter,
    pub(super) bytes: Counter,
    pub(super) failures: Counter,
    pub(super) connected: Gauge,
    pub(super) held_bytes: Gauge,
    pub(super) limit_bytes: Gauge,
    pub(super) spooled_bytes: Gauge,
}
