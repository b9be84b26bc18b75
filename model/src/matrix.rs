//! The sparse multi-dimensional histogram of a phase.

use std::ops::RangeInclusive;

/// A property of a request that a matrix counts by.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Dimension {
    /// The number of its [`BlockOp`](iomold_trace::BlockOp).
    Op,
    /// The bits of its [`Flags`](iomold_trace::Flags).
    Flags,
    /// Its length in bytes.
    Size,
    /// The largest power of two that divides its offset.
    Alignment,
    /// Bytes from its start to the nearest end of the last 32 reads and writes.
    Jump,
    /// Distinct bytes touched since its middle page last was. No value for a cold page.
    Reuse,
    /// Nanoseconds since the request before it.
    Gap,
    /// Requests in flight, itself included.
    Depth,
}

impl Dimension {
    /// Most significant first: where a matrix has to shed cells, it blurs the last ones most.
    pub(crate) const ALL: [Self; 8] = [
        Self::Op,
        Self::Flags,
        Self::Size,
        Self::Alignment,
        Self::Jump,
        Self::Reuse,
        Self::Gap,
        Self::Depth,
    ];

    /// Its name in files.
    pub const fn name(self) -> &'static str {
        match self {
            Self::Op => "op",
            Self::Flags => "flags",
            Self::Size => "size",
            Self::Alignment => "alignment",
            Self::Jump => "jump",
            Self::Reuse => "reuse",
            Self::Gap => "gap",
            Self::Depth => "depth",
        }
    }
}

/// A dimension and the buckets in use along it. They are stored with the model, so a model stays
/// readable when the builder's buckets change.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Axis {
    /// What is measured.
    pub dimension: Dimension,
    pub(crate) buckets: Vec<RangeInclusive<u64>>,
}

impl Axis {
    /// The values in `bucket`. Bucket 0 is for requests that have no value.
    pub fn range(&self, bucket: u16) -> Option<RangeInclusive<u64>> {
        self.buckets.get(usize::from(bucket).checked_sub(1)?).cloned()
    }
}

/// Counts requests by their bucket on each axis.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Matrix {
    /// One bucket for each axis, cell after cell.
    pub(crate) coordinates: Vec<u16>,
    pub(crate) counts: Vec<u64>,
}

impl Matrix {
    /// Each non-empty cell's buckets, in the order of the axes, and its count.
    pub fn cells(&self) -> impl ExactSizeIterator<Item = (&[u16], u64)> {
        let axes = self.coordinates.len().checked_div(self.counts.len()).unwrap_or(1);
        self.coordinates.chunks_exact(axes).zip(self.counts.iter().copied())
    }
}
