//! The sparse multi-dimensional histogram of a phase.

use std::ops::RangeInclusive;

use iomold_events::BlockOp;

use crate::{Buckets, Dimension};

/// A dimension and how it is cut.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Axis {
    /// What is measured.
    pub dimension: Dimension,
    /// How its values are numbered.
    pub buckets: Buckets,
}

impl Axis {
    /// The values that the requests in `cell` have, unless they have none.
    pub fn range(&self, cell: Cell) -> Option<RangeInclusive<u64>> {
        self.buckets.range(cell.bucket(self.dimension))
    }
}

impl From<Dimension> for Axis {
    fn from(dimension: Dimension) -> Self {
        Self { dimension, buckets: dimension.default_buckets() }
    }
}

/// A bucket along each dimension. Cells sort by the first dimension, then the second, and so on.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Cell([u64; Dimension::ALL.len().div_ceil(4)]);

impl Cell {
    /// Zero if its requests have no value there, or the model lacks the dimension.
    #[inline]
    pub fn bucket(self, dimension: Dimension) -> u16 {
        let (word, shift) = Self::place(dimension);
        (self.0[word] >> shift) as u16
    }

    /// What its requests ask for.
    pub fn op(self) -> BlockOp {
        let code = self.code(Dimension::Op).and_then(|code| BlockOp::ALL.get(usize::from(code)));
        code.copied().unwrap_or(BlockOp::Other)
    }

    #[inline]
    pub(crate) fn set(&mut self, dimension: Dimension, bucket: u16) {
        let (word, shift) = Self::place(dimension);
        self.0[word] = self.0[word] & !(0xffff << shift) | u64::from(bucket) << shift;
    }

    pub(crate) fn with(mut self, dimension: Dimension, bucket: u16) -> Self {
        self.set(dimension, bucket);
        self
    }

    /// The value along a dimension whose unit is [`Code`](crate::Unit::Code).
    pub(crate) fn code(self, dimension: Dimension) -> Option<u16> {
        self.bucket(dimension).checked_sub(1)
    }

    pub(crate) fn with_code(self, dimension: Dimension, code: u8) -> Self {
        self.with(dimension, u16::from(code) + 1)
    }

    #[inline]
    const fn place(dimension: Dimension) -> (usize, usize) {
        (dimension as usize / 4, 48 - dimension as usize % 4 * 16)
    }
}

impl std::hash::Hash for Cell {
    /// By word, which is faster than as a slice with a length.
    #[inline]
    fn hash<H: std::hash::Hasher>(&self, hasher: &mut H) {
        for word in &self.0 {
            hasher.write_u64(*word);
        }
    }
}

/// Counts requests by cell.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Matrix(
    /// Distinct cells, in order, none with a count of zero.
    pub(crate) Vec<(Cell, u64)>,
);

impl Matrix {
    /// Each non-empty cell with its count, in order.
    pub fn cells(&self) -> impl ExactSizeIterator<Item = (Cell, u64)> + Clone {
        self.0.iter().copied()
    }

    /// The sum of the counts.
    pub fn requests(&self) -> u64 {
        self.cells().fold(0, |total, (_, count)| total.saturating_add(count))
    }
}

impl Extend<(Cell, u64)> for Matrix {
    fn extend<I: IntoIterator<Item = (Cell, u64)>>(&mut self, more: I) {
        self.0.extend(more.into_iter().filter(|(_, count)| *count > 0));
        // The stable sort takes advantage of the part that is in order already.
        self.0.sort_by_key(|(cell, _)| *cell);
        self.0.dedup_by(|(cell, count), (kept_cell, kept_count)| {
            if cell == kept_cell {
                *kept_count = kept_count.saturating_add(*count);
            }
            cell == kept_cell
        });
    }
}

impl FromIterator<(Cell, u64)> for Matrix {
    fn from_iter<I: IntoIterator<Item = (Cell, u64)>>(cells: I) -> Self {
        let mut matrix = Self::default();
        matrix.extend(cells);
        matrix
    }
}
