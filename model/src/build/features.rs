//! Turns each request into a cell of the matrix.

use iomold_trace::{BlockOp, BlockRequest};

use super::{cells::Cell, reuse::Reuse, scale::Scale};
use crate::Dimension;

const KIB: u64 = 1 << 10;
const MIB: u64 = 1 << 20;
const GIB: u64 = 1 << 30;

/// Each bucket multiplies the cells, so a dimension is cut only as finely as devices care about.
pub(super) const fn scale_of(dimension: Dimension) -> Scale {
    match dimension {
        Dimension::Op | Dimension::Flags => Scale::Floating { unit: 1, bits: 7 },
        // Exact to the sector up to 2 MiB, and to the page up to 16 MiB.
        Dimension::Size => Scale::Floating { unit: 512, bits: 11 },
        Dimension::Alignment => Scale::Steps(&[512, 4 * KIB, 64 * KIB, MIB]),
        // Sequential; within readahead, a track or two, a short seek, a long one; and farther.
        Dimension::Jump => {
            Scale::Steps(&[1, 128 * KIB + 1, 4 * MIB + 1, 64 * MIB + 1, 4 * GIB + 1])
        }
        Dimension::Reuse => Scale::Floating { unit: 4 * KIB, bits: 1 },
        Dimension::Gap => Scale::Floating { unit: 1000, bits: 0 },
        Dimension::Depth => Scale::Floating { unit: 1, bits: 0 },
    }
}

/// Measures requests against the ones before them.
#[derive(Debug)]
pub(super) struct Features {
    recent_ends: RecentEnds,
    pub(super) reuse: Reuse,
    previous_ns: Option<u64>,
}

impl Features {
    pub(super) fn new(page_budget: usize) -> Self {
        Self { recent_ends: RecentEnds::new(), reuse: Reuse::new(page_budget), previous_ns: None }
    }

    #[inline]
    pub(super) fn cell(&mut self, request: &BlockRequest) -> Cell {
        let has_data = request.op.moves_data() && request.size > 0;
        let jump = has_data.then(|| self.recent_ends.jump(request)).flatten();
        let reuse = has_data.then(|| self.reuse.distance(request, jump == Some(0))).flatten();
        let alignment =
            (request.op != BlockOp::Flush).then(|| 1 << request.offset.trailing_zeros().min(63));
        let previous_ns = self.previous_ns.replace(request.issued_ns);
        let gap = previous_ns.map(|previous_ns| request.issued_ns.saturating_sub(previous_ns));

        Cell::new([
            scale_of(Dimension::Op).bucket(Some(request.op as u64)),
            scale_of(Dimension::Flags).bucket(Some(request.flags.bits().into())),
            scale_of(Dimension::Size).bucket(Some(request.size.into())),
            scale_of(Dimension::Alignment).bucket(alignment),
            scale_of(Dimension::Jump).bucket(jump),
            scale_of(Dimension::Reuse).bucket(reuse),
            scale_of(Dimension::Gap).bucket(gap),
            scale_of(Dimension::Depth).bucket(request.in_flight.map(|depth| depth.get().into())),
        ])
    }
}

/// Where the last requests ended, so that interleaved sequential streams still look sequential.
///
/// They are floats because every processor can compare several of those at once. That is exact
/// up to 8 PiB.
#[derive(Debug)]
struct RecentEnds {
    ends: [f64; 32],
    oldest: usize,
}

impl RecentEnds {
    fn new() -> Self {
        Self { ends: [f64::INFINITY; _], oldest: 0 }
    }

    #[inline]
    fn jump(&mut self, request: &BlockRequest) -> Option<u64> {
        // `f64::min` would not vectorise, for its handling of NaN.
        let smaller = |a: f64, b: f64| if a < b { a } else { b };
        let start = request.offset as f64;
        let mut nearest = [f64::INFINITY; 8];
        for ends in self.ends.as_chunks::<8>().0 {
            for (nearest, end) in nearest.iter_mut().zip(ends) {
                *nearest = smaller(*nearest, (end - start).abs());
            }
        }
        let nearest = nearest.into_iter().fold(f64::INFINITY, smaller);

        self.ends[self.oldest] = start + f64::from(request.size);
        self.oldest = (self.oldest + 1) % self.ends.len();
        nearest.is_finite().then_some(nearest as u64)
    }
}
