//! Counts requests, in memory that does not grow with their number.

use std::collections::BTreeMap;

use hdrhistogram::Histogram;
use iomold_model::Distribution;
use serde::Serialize;

use super::label::Op;

/// Past this many, windows double in length.
const MAX_WINDOWS: u64 = 16_384;

#[derive(Debug)]
pub(crate) struct Tally {
    ops: BTreeMap<Op, (Sums, Spread)>,
    window_ns: u64,
    windows: Vec<Sums>,
    intervals: Vec<Sums>,
    end_ns: u64,
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Sums {
    requests: u64,
    bytes: u64,
    errors: u64,
    timed: u64,
    latency_ns: f64,
}

/// Percentiles are up to 0.8% too high.
#[derive(Clone, Debug)]
pub(crate) struct Spread(Histogram<u64>);

/// The same for a replay and its original.
#[derive(Debug, Serialize)]
pub(crate) struct Figures {
    pub(crate) requests: u64,
    pub(crate) errors: u64,
    pub(crate) bytes: u64,
    pub(crate) duration_ns: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) iops: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) bytes_per_second: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) mean_depth: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) mean_latency_ns: Option<u64>,
    pub(crate) ops: BTreeMap<&'static str, OpFigures>,
    pub(crate) window_ns: u64,
    pub(crate) windows: Vec<Window>,
    #[serde(skip)]
    pub(crate) intervals: Vec<Sums>,
}

#[derive(Debug, Serialize)]
pub(crate) struct OpFigures {
    pub(crate) count: u64,
    bytes: u64,
    errors: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) latency_ns: Option<Latency>,
}

#[derive(Clone, Copy, Debug, Serialize)]
pub(crate) struct Latency {
    pub(crate) mean: u64,
    #[serde(flatten)]
    pub(crate) percentiles: Option<Percentiles>,
}

#[derive(Clone, Copy, Debug, Default, Serialize)]
pub(crate) struct Percentiles {
    pub(crate) p50: u64,
    pub(crate) p90: u64,
    pub(crate) p99: u64,
    pub(crate) p999: u64,
    pub(crate) max: u64,
}

/// The requests that were issued in one window.
#[derive(Debug, Serialize)]
pub(crate) struct Window {
    start_ns: u64,
    pub(crate) requests: u64,
    pub(crate) bytes: u64,
    errors: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) mean_latency_ns: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    mean_depth: Option<f64>,
}

impl Tally {
    pub(crate) fn new(window_ns: u64) -> Self {
        let (ops, windows, intervals) = Default::default();
        Self { ops, window_ns: window_ns.max(1), windows, intervals, end_ns: 0 }
    }

    /// `time_ns` counts from the first request.
    pub(crate) fn add(
        &mut self,
        op: Op,
        interval: u16,
        time_ns: u64,
        bytes: u64,
        latency_ns: Option<u64>,
        has_failed: bool,
    ) {
        let (timed, errors) = (latency_ns.is_some().into(), has_failed.into());
        let one =
            Sums { requests: 1, bytes, errors, timed, latency_ns: latency_ns.unwrap_or(0) as f64 };
        self.add_sums(op, interval, time_ns, one, latency_ns);
    }

    /// For a request of a whole trace that has been added without its latency.
    pub(crate) fn add_latency(&mut self, op: Op, time_ns: u64, latency_ns: u64) {
        let timed = Sums { timed: 1, latency_ns: latency_ns as f64, ..Sums::default() };
        self.add_sums(op, 0, time_ns, timed, Some(latency_ns));
    }

    fn add_sums(
        &mut self,
        op: Op,
        interval: u16,
        time_ns: u64,
        one: Sums,
        latency_ns: Option<u64>,
    ) {
        let (sums, spread) = self.ops.entry(op).or_default();
        sums.add(one);
        if let Some(latency_ns) = latency_ns {
            spread.record(latency_ns);
        }
        while time_ns / self.window_ns >= MAX_WINDOWS {
            self.window_ns *= 2;
            self.windows = self.windows.chunks(2).map(Sums::of).collect();
        }
        for (all, index) in [
            (&mut self.windows, (time_ns / self.window_ns) as usize),
            (&mut self.intervals, interval.into()),
        ] {
            all.resize(all.len().max(index + 1), Sums::default());
            all[index].add(one);
        }
        self.end_ns = self.end_ns.max(time_ns.saturating_add(latency_ns.unwrap_or(0)));
    }

    pub(crate) fn figures(&self) -> Figures {
        let (all, duration_ns, window_ns) =
            (Sums::of(&self.intervals), self.end_ns, self.window_ns);
        let per_second =
            |amount: u64| (duration_ns > 0).then(|| amount as f64 * 1e9 / duration_ns as f64);
        let op = |(op, (sums, spread)): (&Op, &(Sums, Spread))| {
            let percentiles = Some(spread.percentiles());
            let latency_ns = sums.mean_latency_ns().map(|mean| Latency { mean, percentiles });
            (
                op.name(),
                OpFigures {
                    count: sums.requests,
                    bytes: sums.bytes,
                    errors: sums.errors,
                    latency_ns,
                },
            )
        };
        let window = |(sums, index): (&Sums, u64)| Window {
            start_ns: index * window_ns,
            requests: sums.requests,
            bytes: sums.bytes,
            errors: sums.errors,
            mean_latency_ns: sums.mean_latency_ns(),
            mean_depth: sums.mean_depth(window_ns.min(duration_ns - index * window_ns)),
        };
        Figures {
            requests: all.requests,
            errors: all.errors,
            bytes: all.bytes,
            duration_ns,
            iops: per_second(all.requests),
            bytes_per_second: per_second(all.bytes),
            mean_depth: all.mean_depth(duration_ns),
            mean_latency_ns: all.mean_latency_ns(),
            ops: self.ops.iter().map(op).collect(),
            window_ns,
            windows: self.windows.iter().zip(0..).map(window).collect(),
            intervals: self.intervals.clone(),
        }
    }
}

impl Sums {
    fn of(parts: &[Self]) -> Self {
        let mut all = Self::default();
        for part in parts {
            all.add(*part);
        }
        all
    }

    fn add(&mut self, more: Self) {
        self.requests += more.requests;
        self.bytes += more.bytes;
        self.errors += more.errors;
        self.timed += more.timed;
        self.latency_ns += more.latency_ns;
    }

    pub(crate) fn mean_latency_ns(self) -> Option<u64> {
        (self.timed > 0).then(|| (self.latency_ns / self.timed as f64) as u64)
    }

    /// By Little's law.
    fn mean_depth(self, duration_ns: u64) -> Option<f64> {
        (self.timed > 0).then(|| self.latency_ns / duration_ns.max(1) as f64)
    }
}

impl Default for Spread {
    fn default() -> Self {
        Self(Histogram::new(2).expect("two digits are allowed"))
    }
}

impl Spread {
    pub(crate) fn record(&mut self, value: u64) {
        // It grows as needed, up to half of the range.
        let _ = self.0.record(value.min(u64::MAX / 4));
    }

    pub(crate) fn percentiles(&self) -> Percentiles {
        Percentiles::of(|share| self.0.value_at_quantile(share))
    }
}

impl Percentiles {
    fn of(quantile: impl Fn(f64) -> u64) -> Self {
        let [p50, p90, p99, p999, max] = [0.5, 0.9, 0.99, 0.999, 1.0].map(quantile);
        Self { p50, p90, p99, p999, max }
    }
}

impl Figures {
    /// Those of a plan's scattered intervals would mean nothing.
    pub(crate) fn drop_rates(&mut self) {
        (self.iops, self.bytes_per_second, self.mean_depth) = (None, None, None);
        self.windows.clear();
    }

    /// A model's requests were counted with their mean latencies, so their spread is the model's.
    /// Those of several streams cannot be joined.
    pub(crate) fn take_percentiles_from(&mut self, modelled: &BTreeMap<Op, Vec<&Distribution>>) {
        for (op, streams) in modelled {
            let latency = self.ops.get_mut(op.name()).and_then(|op| op.latency_ns.as_mut());
            if let Some(latency) = latency {
                latency.percentiles = (streams.len() == 1)
                    .then(|| Percentiles::of(|share| streams[0].quantile(share)));
            }
        }
    }
}
