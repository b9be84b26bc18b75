//! Picks the intervals of a block trace that can stand for the whole, after DiskAccel (Tarihi,
//! Asadi and Sarbazi-Azad, 2015). Recorded latencies play no part.

mod cluster;
mod features;
mod itinerary;
mod plan;

use std::{num::NonZero, time::Duration};

use iomold_events::{Batch, BlockRequest};

pub(crate) use self::itinerary::{Itinerary, Scout};
pub use self::plan::Plan;
use self::{
    cluster::{Point, cluster},
    features::{FEATURES, Features, Gatherer},
    plan::{Fingerprint, Interval},
};
use crate::{Error, error::refuse};

const MAX_BUSY_INTERVALS: usize = 1 << 20;

/// Takes a trace's events, and gives a [`Plan`].
#[derive(Debug)]
pub struct Picker {
    length_ns: u64,
    /// Of the first request, and of the last.
    span_ns: Option<(u64, u64)>,
    open_ns: u64,
    gatherer: Gatherer,
    closed: Vec<(u64, Features)>,
    fingerprint: Fingerprint,
}

impl Picker {
    /// For intervals of this length, which are laid from the first request on.
    pub fn new(length: Duration) -> Self {
        let length_ns = length.as_nanos().clamp(1, 1 << 62) as u64;
        let (gatherer, closed, fingerprint) = Default::default();
        Self { length_ns, span_ns: None, open_ns: 0, gatherer, closed, fingerprint }
    }

    /// Adds the next batch's block requests.
    pub fn push(&mut self, batch: &Batch) -> Result<(), Error> {
        for request in &batch.requests {
            self.add(request);
        }
        if self.closed.len() >= MAX_BUSY_INTERVALS {
            refuse!("the trace has over {MAX_BUSY_INTERVALS} busy intervals; choose longer ones");
        }
        Ok(())
    }

    fn add(&mut self, request: &BlockRequest) {
        self.fingerprint.add(request);
        let (first_ns, last_ns) = self.span_ns.get_or_insert((request.issued_ns, 0));
        *last_ns = request.issued_ns.max(*last_ns);
        let within_ns = (*last_ns - *first_ns) % self.length_ns;
        let start_ns = *last_ns - within_ns;
        if start_ns != self.open_ns {
            self.close();
            self.open_ns = start_ns;
        }
        self.gatherer.add(request, within_ns as f64 / self.length_ns as f64);
    }

    fn close(&mut self) {
        self.closed.extend(self.gatherer.take().map(|features| (self.open_ns, features)));
    }

    /// Chooses up to `most` intervals. The same seed gives the same choice.
    pub fn finish(mut self, most: NonZero<u8>, seed: u64) -> Result<Plan, Error> {
        self.close();
        let Some((first_ns, last_ns)) = self.span_ns else {
            refuse!("the trace has no block requests");
        };
        let points = standardised(&self.closed);
        let mut intervals: Vec<_> = cluster(&points, most.get().into(), seed)
            .iter()
            .filter_map(|members| self.representative(members, &points))
            .collect();
        intervals.sort_by_key(|interval| interval.start_ns);
        Ok(Plan::new(self.fingerprint, last_ns - first_ns, intervals))
    }

    /// The member that is nearest to the cluster's average request.
    fn representative(&self, members: &[usize], points: &[Point]) -> Option<Interval> {
        let requests = |member: &usize| self.closed[*member].1.requests;
        let by_requests = members
            .iter()
            .map(|member| Point { weight: requests(member) as f64, ..points[*member] });
        let centre = Point::mean(by_requests)?;
        let distance = |member: &&usize| points[**member].distance_to(&centre);
        let nearest = members.iter().min_by(|a, b| distance(a).total_cmp(&distance(b)))?;
        let (start_ns, weight) = (self.closed[*nearest].0, members.iter().map(requests).sum());
        Some(Interval { start_ns, end_ns: start_ns.saturating_add(self.length_ns), weight })
    }
}

/// Each feature gets a mean of zero and a variance of one.
///
/// The paper weighs an interval by its requests. Its share of all response time grows also with the
/// bytes that those queue behind, so with both in the weight, rare bursts get clusters of their own.
fn standardised(intervals: &[(u64, Features)]) -> Vec<Point> {
    let count = intervals.len() as f64;
    let scales: [_; FEATURES] = std::array::from_fn(|feature| {
        let values = intervals.iter().map(|(_, features)| f64::from(features.values[feature]));
        let mean = values.clone().sum::<f64>() / count;
        (mean, (values.map(|value| (value - mean).powi(2)).sum::<f64>() / count).sqrt())
    });
    let point = |(_, features): &(u64, Features)| Point {
        at: std::array::from_fn(|feature| match scales.get(feature) {
            Some(&(mean, spread)) if spread > 1e-6 * mean.abs() => {
                ((f64::from(features.values[feature]) - mean) / spread) as f32
            }
            _ => 0.0,
        }),
        weight: features.requests as f64
            * (features.bytes as f64 + 512.0 * features.requests as f64),
    };
    intervals.iter().map(point).collect()
}
