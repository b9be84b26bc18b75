//! What a step's requests are like, in the terms that benchmarks have.

use std::collections::BTreeMap;

use iomold_events::{BlockOp, Flags};
use iomold_model::{BlockWorkload, Cell, Dimension, Sizes};

/// For a model that does not know its own.
const ASSUMED_DEPTH: u64 = 16;
pub(crate) const SECTOR: u64 = 512;

/// Requests that a benchmark has to issue in different ways.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum RequestKind {
    Read,
    Write,
    /// One with FUA.
    DurableWrite,
    Discard,
}

#[derive(Debug, Default)]
pub(crate) struct Profile {
    pub(crate) kinds: BTreeMap<RequestKind, Traffic>,
    /// Those that were asked for, by themselves or ahead of a write.
    pub(crate) flushes: f64,
    /// Enough for nine requests in ten.
    pub(crate) depth: u64,
    pub(crate) has_steady_gaps: bool,
    /// Requests that no benchmark can issue.
    pub(crate) inexpressible: f64,
}

#[derive(Debug, Default)]
pub(crate) struct Traffic {
    pub(crate) requests: f64,
    pub(crate) sequential: f64,
    pub(crate) alignments: BTreeMap<u64, f64>,
    /// Requests by their size, in whole sectors.
    pub(crate) sizes: BTreeMap<u64, f64>,
    /// Requests by the first offset of their region, if the model has regions.
    pub(crate) regions: BTreeMap<(u64, u64), f64>,
}

impl Profile {
    /// For so many `requests` of each phase and operation.
    pub(crate) fn of(
        workload: &BlockWorkload,
        sizes: &Sizes,
        requests: &BTreeMap<(u16, BlockOp), f64>,
    ) -> Self {
        let mut profile = Self::default();
        let (mut depths, mut gaps) = (BTreeMap::<u64, f64>::new(), BTreeMap::<u16, f64>::new());
        for (&(phase, op), &count) in requests {
            let is_of_op = |(cell, _): &(Cell, u64)| cell.op() == op;
            let mut cells: Vec<_> =
                workload.phases[usize::from(phase)].cells().filter(is_of_op).collect();
            if cells.is_empty() {
                cells.extend(workload.cells().filter(is_of_op));
            }
            let scale = count / cells.iter().map(|(_, count)| *count as f64).sum::<f64>();
            for (cell, count) in cells {
                let requests = count as f64 * scale;
                profile.add(workload, sizes, cell, requests);
                *gaps.entry(cell.bucket(Dimension::Gap)).or_default() += requests;
                if let Some((low, high)) = bounds(workload, cell, Dimension::Depth) {
                    *depths.entry(high.min(low.saturating_mul(2))).or_default() += requests;
                }
            }
        }
        profile.depth = quantile(&depths, 0.9).map_or(ASSUMED_DEPTH, |depth| depth.clamp(1, 1024));
        let all: f64 = gaps.values().sum();
        profile.has_steady_gaps =
            gaps.iter().any(|(bucket, requests)| *bucket > 0 && *requests > 0.8 * all);
        profile
    }

    fn add(&mut self, workload: &BlockWorkload, sizes: &Sizes, cell: Cell, requests: f64) {
        let op = cell.op();
        let bounds = |dimension: Dimension| bounds(workload, cell, dimension);
        let flags =
            Flags::from_bits_truncate(bounds(Dimension::Flags).map_or(0, |(bits, _)| bits as u8));
        if flags.contains(Flags::PREFLUSH)
            || op == BlockOp::Flush && !flags.contains(Flags::IMPLIED)
        {
            self.flushes += requests;
        }
        let kind = match op {
            BlockOp::Read => RequestKind::Read,
            BlockOp::Write if flags.contains(Flags::FUA) => RequestKind::DurableWrite,
            BlockOp::Write => RequestKind::Write,
            BlockOp::Discard => RequestKind::Discard,
            BlockOp::Flush => return,
            BlockOp::WriteZeroes | BlockOp::Other => return self.inexpressible += requests,
        };
        let traffic = self.kinds.entry(kind).or_default();
        traffic.requests += requests;
        for (size, share) in sizes.around_mean(cell).into_iter().filter(|(_, share)| *share > 0.0) {
            let size = size.clamp(1, 1 << 30).next_multiple_of(SECTOR);
            *traffic.sizes.entry(size).or_default() += requests * share;
        }
        traffic.sequential += if workload.is_sequential(cell) { requests } else { 0.0 };
        if let Some((alignment, _)) = bounds(Dimension::Alignment) {
            *traffic.alignments.entry(alignment).or_default() += requests;
        }
        if let Some(region) = bounds(Dimension::Region) {
            *traffic.regions.entry(region).or_default() += requests;
        }
    }

    pub(crate) fn requests(&self, kinds: &[RequestKind]) -> f64 {
        kinds.iter().filter_map(|kind| self.kinds.get(kind)).fold(0.0, |sum, t| sum + t.requests)
    }

    /// Rounds each size up to whole sectors. Returns whether that changed any.
    pub(crate) fn fit_to(&mut self, sector_bytes: u64) -> bool {
        let mut has_changed = false;
        for traffic in self.kinds.values_mut() {
            for (size, requests) in std::mem::take(&mut traffic.sizes) {
                has_changed |= !size.is_multiple_of(sector_bytes);
                *traffic.sizes.entry(size.next_multiple_of(sector_bytes)).or_default() += requests;
            }
        }
        has_changed
    }

    pub(crate) fn largest_size(&self) -> u64 {
        self.kinds
            .values()
            .filter_map(|traffic| traffic.sizes.keys().last().copied())
            .max()
            .unwrap_or(0)
    }
}

impl Traffic {
    /// What three offsets in four are multiples of.
    pub(crate) fn alignment(&self) -> u64 {
        quantile(&self.alignments, 0.25).unwrap_or(4096)
    }
}

/// The value that this share of the requests do not exceed.
fn quantile(requests: &BTreeMap<u64, f64>, share: f64) -> Option<u64> {
    let mut left = share * requests.values().sum::<f64>();
    requests.iter().find_map(|(value, requests)| {
        left -= requests;
        (left <= 0.0).then_some(*value)
    })
}

fn bounds(workload: &BlockWorkload, cell: Cell, dimension: Dimension) -> Option<(u64, u64)> {
    Some(workload.axis(dimension)?.range(cell)?.into_inner())
}
