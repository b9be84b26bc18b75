//! Cuts a target into zones of different popularity.
//!
//! They are in whole percents. fio has absolute zones too, but on a device that is too small for
//! them it repeats one request and reports no error.

use crate::{plan::Plan, profile::Traffic, whole_parts};

/// Unless regions say where requests go, the zones span at most this many working sets, so that a
/// percent is fine enough.
const SPAN: u64 = 4;
const MIB: u64 = 1 << 20;

#[derive(Debug)]
pub(crate) struct Zones {
    /// From the start of the target.
    pub(crate) bytes: u64,
    /// Each zone's percentage of the requests, and of the bytes.
    pub(crate) shares: Vec<(u64, u64)>,
}

impl Zones {
    /// They follow the model's regions if it has those. Otherwise each percent takes the hits that
    /// a cache would gain by growing over it, and the misses fall beyond the working set.
    pub(crate) fn new(plan: &Plan<'_>, traffic: &Traffic) -> Self {
        let (mut bytes, mut weights) = (plan.target_bytes, [0.0; 100]);
        let locality = plan.workload.locality.as_ref();
        if let Some(locality) = locality.filter(|_| traffic.regions.is_empty()) {
            let least =
                200 * plan.steps.iter().map(|step| step.profile.largest_size()).max().unwrap_or(0);
            let span = locality.working_set_bytes.saturating_mul(SPAN).max(least);
            bytes = span.clamp(MIB, bytes).next_multiple_of(MIB);
            let missed = |percent: usize| locality.miss_ratio(bytes / 100 * percent as u64);
            let warm = (locality.working_set_bytes / (bytes / 100)).min(100) as usize;
            let cold = if warm < 50 { warm..100 } else { 0..100 };
            for (percent, weight) in weights.iter_mut().enumerate() {
                let misses =
                    if cold.contains(&percent) { missed(100) / cold.len() as f64 } else { 0.0 };
                *weight = (missed(percent) - missed(percent + 1)).max(0.0) + misses;
            }
        }
        for (&(low, high), &requests) in &traffic.regions {
            let [first, last] = [low, high].map(|offset| (offset / (bytes / 100)).min(99) as usize);
            for weight in &mut weights[first..=last] {
                *weight += requests / (last - first + 1) as f64;
            }
        }

        // Neighbours of about one popularity are one zone, which spares them the rounding.
        let is_alike = |a: &f64, b: &f64| {
            a.max(*b) <= 1.2 * a.min(*b) || a.max(*b) < 0.002 * weights.iter().sum::<f64>()
        };
        let zones: Vec<&[f64]> = weights.chunk_by(is_alike).collect();
        let requests = whole_parts(zones.iter().map(|zone| zone.iter().sum()), 100);
        Self { bytes, shares: requests.zip(zones.iter().map(|zone| zone.len() as u64)).collect() }
    }
}
