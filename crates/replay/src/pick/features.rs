//! The eleven features of an interval.

use std::collections::VecDeque;

use iomold_events::{BlockOp, BlockRequest};

pub(super) const FEATURES: usize = 11;
/// A request travels from the nearest end of so many before it, and is random past this distance.
const QUEUE: usize = 32;
const NEAR_BYTES: u64 = 128 << 10;
/// Of aggregation, each with buckets twice as wide as the last.
const LEVELS: u32 = 16;
/// An interval's first so many requests stand for the rest in its entropies and working set.
const MAX_KEPT: usize = 1 << 21;

#[derive(Clone, Copy, Debug)]
pub(super) struct Features {
    pub(super) values: [f32; FEATURES],
    pub(super) requests: u64,
    pub(super) bytes: u64,
}

#[derive(Debug, Default)]
pub(super) struct Gatherer {
    recent_ends: VecDeque<(u16, u64)>,
    sums: Sums,
    /// Each one's first byte and the one past its last.
    ranges: Vec<(u64, u64)>,
    /// Each one's place in the interval, as one of the finest buckets.
    moments: Vec<u16>,
}

#[derive(Debug, Default)]
struct Sums {
    requests: u64,
    reads: u64,
    random: u64,
    bytes: u64,
    travel: f64,
}

impl Gatherer {
    /// `elapsed` is the share of the interval that had passed.
    pub(super) fn add(&mut self, request: &BlockRequest, elapsed: f64) {
        let sums = &mut self.sums;
        sums.requests += 1;
        sums.reads += u64::from(request.op == BlockOp::Read);
        let is_kept = self.moments.len() < MAX_KEPT;
        if is_kept {
            self.moments.push((elapsed * f64::from(1 << LEVELS)) as u16);
        }
        if !request.op.moves_data() {
            return;
        }
        let (stream, size) = (request.stream.0, u64::from(request.size));
        let ends = self.recent_ends.iter().filter(|(other, _)| *other == stream);
        let travel = ends.map(|(_, end)| end.abs_diff(request.offset)).min().unwrap_or(0);
        sums.bytes += size;
        sums.travel += travel as f64;
        sums.random += u64::from(travel > NEAR_BYTES);
        self.recent_ends.truncate(QUEUE - 1);
        self.recent_ends.push_front((stream, request.offset.saturating_add(size)));
        let start = address(request);
        if is_kept {
            self.ranges.push((start, start.saturating_add(size)));
        }
    }

    /// Ends the interval, if it has any requests.
    pub(super) fn take(&mut self) -> Option<Features> {
        let Sums { requests, reads, random, bytes, travel } = std::mem::take(&mut self.sums);
        self.ranges.sort_unstable();
        let (mut kept_bytes, mut distinct_bytes, mut covered) = (0, 0, 0);
        for (start, end) in &self.ranges {
            kept_bytes += end - start;
            distinct_bytes += end.saturating_sub(covered.max(*start));
            covered = covered.max(*end);
        }
        let locality = kept_bytes.max(1) as f64 / distinct_bytes.max(1) as f64;
        let (count, traffic) = (requests as f64, bytes as f64);
        let shares = [
            random as f64 / count,
            reads as f64 / count,
            entropy(&self.ranges, |(start, _)| start / 512),
            entropy(&self.moments, |moment| (*moment).into()),
        ];
        // Roots, so that one huge interval does not make all the others look alike.
        let amounts =
            [traffic, count, traffic / locality, locality, traffic / count, travel, travel / count];
        let mut values = shares.into_iter().chain(amounts.map(f64::sqrt));
        self.ranges.clear();
        self.moments.clear();
        let values = std::array::from_fn(|_| values.next().unwrap_or_default() as f32);
        (requests > 0).then_some(Features { values, requests, bytes })
    }
}

/// On one line, where streams lie far apart.
pub(super) fn address(request: &BlockRequest) -> u64 {
    request.offset.wrapping_add(u64::from(request.stream.0) << 51)
}

/// In bits, as the mean over the levels. `items` are in order of their buckets.
fn entropy<T>(items: &[T], bucket: impl Fn(&T) -> u64) -> f64 {
    let at_level = |level: u32| {
        let buckets = items.chunk_by(|a, b| bucket(a) >> level == bucket(b) >> level);
        let shares = buckets.map(|members| members.len() as f64 / items.len() as f64);
        -shares.map(|share| share * share.log2()).sum::<f64>()
    };
    (0..LEVELS).map(at_level).sum::<f64>() / f64::from(LEVELS)
}

#[cfg(test)]
mod tests {
    use iomold_events::StreamId;

    use super::*;

    #[test]
    fn the_features_of_a_small_interval() {
        let mut gatherer = Gatherer::default();
        let far = (1 << 30) + 4096;
        for (op, offset, elapsed) in [
            (BlockOp::Read, 0, 0.0),
            (BlockOp::Write, 0, 0.0),
            (BlockOp::Write, far, 0.5),
            (BlockOp::Write, far, 0.5),
        ] {
            gatherer.add(&BlockRequest::new(StreamId(0), 0, op, offset, 4096), elapsed);
        }
        let travel = 8192.0 + f32::powi(2.0, 30);
        let amounts = [16_384.0, 4.0, 8192.0, 2.0, 4096.0, travel, travel / 4.0].map(f32::sqrt);
        let values = gatherer.take().unwrap().values;
        assert_eq!((&values[..4], &values[4..]), (&[0.25, 0.25, 1.0, 1.0][..], &amounts[..]));
        assert!(gatherer.take().is_none());
    }
}
