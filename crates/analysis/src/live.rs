//! The table that `watch` shows.

use std::{
    collections::BTreeMap,
    fmt,
    time::{Duration, Instant},
};

use iomold_rpc::v1::{Transfers, Window};
use iomold_units as units;
use iomold_units::table;

/// Each stream's latest window, busiest first.
#[derive(Debug, Default)]
pub struct LiveTable(BTreeMap<String, Row>);

#[derive(Debug)]
struct Row {
    window: Window,
    arrived: Instant,
    /// That of its longest window. One that a segment's end has cut short says nothing of the next.
    period: Duration,
}

impl LiveTable {
    /// Takes a window that has just closed.
    pub fn add(&mut self, window: Window, now: Instant) {
        let earlier = self.0.get(&window.stream).map(|row| row.period);
        let period = Duration::from_nanos(window.duration_ns).max(earlier.unwrap_or_default());
        self.0.insert(window.stream.clone(), Row { window, arrived: now, period });
    }

    /// Drops the streams that have gone quiet. Returns whether there were any.
    pub fn expire(&mut self, now: Instant) -> bool {
        /// An agent holds events back for up to 2 s, and sends every second.
        const SLACK: Duration = Duration::from_secs(4);

        let before = self.0.len();
        self.0.retain(|_, row| now.duration_since(row.arrived) <= row.period + SLACK);
        self.0.len() < before
    }
}

impl fmt::Display for LiveTable {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let per_second =
            |count: u64, window: &Window| count as f64 * 1e9 / window.duration_ns.max(1) as f64;
        let mut windows: Vec<&Window> = self.0.values().map(|row| &row.window).collect();
        windows.sort_by(|a, b| per_second(b.requests, b).total_cmp(&per_second(a.requests, a)));
        let row = |window: &&Window| {
            let [reads, writes] = [window.reads, window.writes].map(Option::unwrap_or_default);
            let throughput = |all: Transfers| units::bytes(per_second(all.bytes, window) as u64);
            let p99 = |all: Transfers| {
                all.latency.map_or("-".to_owned(), |latency| units::duration(latency.p99_ns))
            };
            let sync = (writes.count > 0)
                .then(|| units::percent(window.sync_writes as f64 / writes.count as f64));
            [
                units::printable(&window.stream),
                units::printable(&window.layer),
                units::rate(per_second(window.requests, window)),
                throughput(reads),
                p99(reads),
                throughput(writes),
                p99(writes),
                sync.unwrap_or("-".to_owned()),
                units::count(window.errors),
                units::count(window.lost),
            ]
        };
        if windows.is_empty() {
            return writeln!(out, "\n  every stream is idle");
        }
        let header = [
            "stream",
            "layer",
            "ops/s",
            "read/s",
            "read p99",
            "written/s",
            "write p99",
            "sync",
            "errors",
            "lost",
        ];
        table(out, &header, 2, &windows.iter().map(row).collect::<Vec<_>>())
    }
}
