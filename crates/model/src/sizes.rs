//! Where in its bucket a request's size lies.

use std::ops::RangeInclusive;

use fastrand::Rng;
use iomold_events::BlockOp;

use crate::{Axis, BlockWorkload, Cell, Dimension};

const LARGEST: u64 = u32::MAX as u64;

/// Estimates sizes inside their buckets, such that each operation's bytes add up. That matters only
/// if the buckets are wider than a sector, or the model has none.
#[derive(Debug)]
pub struct Sizes {
    axis: Option<Axis>,
    by_op: [Habit; BlockOp::ALL.len()],
}

#[derive(Clone, Copy, Debug)]
struct Habit {
    /// Every size seems to be a multiple of this.
    granule: u64,
    mean: u64,
    /// How far up its bucket a size lies on average, from 0 to 1.
    tilt: f64,
}

/// The sizes of one cell's requests.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Size {
    least: u64,
    granule: u64,
    /// How many granules are added on average, and at most.
    extra: f64,
    most: u64,
}

impl Sizes {
    /// Those of `workload`.
    pub fn of(workload: &BlockWorkload) -> Self {
        let habit = |op: BlockOp| {
            let shifts =
                workload.timeline.spans().map(|(span, _)| span.load(op).bytes.trailing_zeros());
            let shift = shifts.fold(12, u32::min);
            let load = workload.ops.get(&op).map(|totals| totals.load).unwrap_or_default();
            Habit {
                granule: if shift < 9 { 1 } else { 1 << shift },
                mean: load.bytes / load.count.max(1),
                tilt: 0.0,
            }
        };
        let mut sizes =
            Self { axis: workload.axis(Dimension::Size).cloned(), by_op: BlockOp::ALL.map(habit) };
        let mut sums = [[0.0; 3]; BlockOp::ALL.len()];
        for (cell, count) in workload.cells() {
            let Size { least, granule, most, .. } = sizes.size(cell);
            let terms = [1, least, granule * most].map(|term| term as f64 * count as f64);
            for (sum, term) in sums[cell.op() as usize].iter_mut().zip(terms) {
                *sum += term;
            }
        }
        for (habit, [requests, least, leeway]) in sizes.by_op.iter_mut().zip(sums) {
            habit.tilt = ((habit.mean as f64 * requests - least) / leeway.max(1.0)).clamp(0.0, 1.0);
        }
        sizes
    }

    /// The mean size of the requests in `cell`.
    pub fn mean(&self, cell: Cell) -> f64 {
        self.size(cell).mean()
    }

    /// The two neighbouring sizes that make up that mean, each with its share of the requests.
    pub fn around_mean(&self, cell: Cell) -> [(u64, f64); 2] {
        let Size { least, granule, extra, .. } = self.size(cell);
        let smaller = least + extra as u64 * granule;
        [(smaller, 1.0 - extra.fract()), (smaller + granule, extra.fract())]
    }

    pub(crate) fn size(&self, cell: Cell) -> Size {
        let Habit { granule, mean, tilt } = self.by_op[cell.op() as usize];
        let around_mean = mean.min(LARGEST) / granule * granule;
        let range = self.axis.as_ref().and_then(|axis| axis.range(cell));
        let (low, high) =
            range.map_or((around_mean, around_mean + granule), RangeInclusive::into_inner);
        let (low, high) = (low.min(LARGEST), high.min(LARGEST));
        // A request that moves data is hardly ever empty.
        let aligned =
            low.max((cell.op().moves_data() && mean > 0).into()).next_multiple_of(granule);
        let least = if aligned <= high { aligned } else { low };
        // In a bucket this narrow, what seems to be missing is only the error of sparsifying.
        let most = if high - least < least / 256 { 0 } else { (high - least) / granule };
        Size { least, granule, extra: tilt * most as f64, most }
    }
}

impl Size {
    pub(crate) fn mean(self) -> f64 {
        self.least as f64 + self.extra * self.granule as f64
    }

    #[inline]
    pub(crate) fn draw(self, random: &mut Rng) -> u32 {
        let granules =
            if self.most == 0 { 0 } else { self.most.min((self.extra + random.f64()) as u64) };
        (self.least + granules * self.granule) as u32
    }
}
