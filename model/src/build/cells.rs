//! Matrices under construction, and how they are kept small.

use crate::Dimension;

pub(super) const AXES: usize = Dimension::ALL.len();

/// A bucket on each axis, packed so that cells sort by the first axis, then the second, and so on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[repr(C, packed(8))]
pub(super) struct Cell(u128);

impl Cell {
    #[inline]
    pub(super) fn new(buckets: [u16; AXES]) -> Self {
        Self(buckets.into_iter().fold(0, |packed, bucket| packed << 16 | u128::from(bucket)))
    }

    pub(super) fn buckets(self) -> [u16; AXES] {
        std::array::from_fn(|axis| (self.0 >> (16 * (AXES - 1 - axis))) as u16)
    }
}

/// Distinct cells with their counts, in order.
#[derive(Clone, Debug, Default)]
pub(super) struct Cells(Vec<(Cell, u64)>);

impl Cells {
    pub(super) fn iter(&self) -> impl ExactSizeIterator<Item = (Cell, u64)> {
        self.0.iter().copied()
    }

    /// Adds counts. Thinning starts only at twice `limit`, so that it is seldom needed.
    pub(super) fn add(&mut self, more: impl Iterator<Item = (Cell, u64)>, limit: usize) {
        self.0.extend(more);
        // The stable sort takes advantage of the part that is in order already.
        self.0.sort_by_key(|(cell, _)| *cell);
        self.0.dedup_by(|(cell, count), (kept_cell, kept_count)| {
            *kept_count += if cell == kept_cell { *count } else { 0 };
            cell == kept_cell
        });
        if self.0.len() > 2 * limit {
            self.thin(limit);
        }
    }

    /// Leaves at most `limit` cells, which must be more than there are operations.
    ///
    /// Cells of at least some weight stay as they are. The lighter ones are sampled at even
    /// steps of that weight, so a count moves only to a neighbour in the order. The result is
    /// unbiased, close to exact along the first axes, and exact for each operation's total.
    pub(super) fn thin(&mut self, limit: usize) {
        if self.0.len() <= limit {
            return;
        }
        let step = self.smallest_step(limit);
        let mut thinned = Vec::with_capacity(limit);
        for group in self.by_op() {
            let mut light: u64 = group.iter().map(|(_, count)| *count).filter(|n| *n < step).sum();
            let mut draws = light.div_ceil(step);
            let Some(even_step) = light.checked_div(draws) else {
                thinned.extend(group);
                continue;
            };
            let mut until_draw = super::scramble(light) % even_step;
            for &(cell, count) in group {
                if count >= step {
                    thinned.push((cell, count));
                    continue;
                }
                let mut weight = 0;
                while until_draw < count && draws > 0 {
                    let share = light / draws;
                    (light, draws) = (light - share, draws - 1);
                    weight += share;
                    until_draw += share;
                }
                until_draw = until_draw.saturating_sub(count);
                thinned.extend((weight > 0).then_some((cell, weight)));
            }
        }
        self.0 = thinned;
    }

    fn by_op(&self) -> impl Iterator<Item = &[(Cell, u64)]> {
        self.0.chunk_by(|(a, _), (b, _)| a.buckets()[0] == b.buckets()[0])
    }

    fn smallest_step(&self, limit: usize) -> u64 {
        let groups: Vec<_> = self.by_op().collect();
        let cells_left = |step: u64| -> u64 {
            let capped =
                |group: &[(Cell, u64)]| group.iter().map(|(_, n)| step.min(*n)).sum::<u64>();
            groups.iter().map(|group| capped(group).div_ceil(step)).sum()
        };
        let (mut too_small, mut enough) = (1, self.0.iter().map(|(_, count)| count).sum::<u64>());
        while enough - too_small > 1 {
            let step = enough.midpoint(too_small);
            *(if cells_left(step) <= limit as u64 { &mut enough } else { &mut too_small }) = step;
        }
        enough
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use proptest::{collection::vec, prelude::*, test_runner::RngSeed};

    use super::*;

    fn marginal(cells: &Cells, axis: usize) -> BTreeMap<u16, u64> {
        let mut counts = BTreeMap::new();
        cells.iter().for_each(|(cell, n)| *counts.entry(cell.buckets()[axis]).or_default() += n);
        counts
    }

    proptest! {
        #![proptest_config(ProptestConfig {
            cases: 200,
            rng_seed: RngSeed::Fixed(2),
            failure_persistence: None,
            ..ProptestConfig::default()
        })]

        #[test]
        fn thinning_meets_the_limit_and_keeps_each_operation_whole(
            points in vec((0..6u16, 0..500u16, prop_oneof![1..4u64, 1..100_000u64]), 0..1000),
            limit in 8..200usize,
        ) {
            let mut cells = Cells::default();
            let points = points.into_iter().map(|(op, x, n)| (Cell::new([op, x, 0, 0, 0, 0, 0, 0]), n));
            cells.add(points, usize::MAX / 2);
            let before = marginal(&cells, 0);
            cells.thin(limit);
            prop_assert!(cells.iter().len() <= limit);
            prop_assert_eq!(marginal(&cells, 0), before);
        }
    }

    #[test]
    fn repeated_thinning_leaves_every_marginal_close() {
        let (mut thinned, mut whole) = (Cells::default(), Cells::default());
        for round in 0..40 {
            let points = (0..5000).map(|i| {
                let bits = crate::build::scramble(round * 5000 + i).to_le_bytes();
                (Cell::new(bits.map(|byte| byte.trailing_zeros() as u16 % 6)), 1)
            });
            thinned.add(points.clone(), 4096);
            whole.add(points, usize::MAX / 2);
        }
        thinned.thin(4096);
        assert!(whole.iter().len() > 40_000);
        for axis in 0..AXES {
            let (found, expected) = (marginal(&thinned, axis), marginal(&whole, axis));
            let moved: u64 =
                expected.iter().map(|(bucket, n)| n.saturating_sub(found[bucket])).sum();
            assert!(moved < 200_000 * 3 / 100, "axis {axis}: {moved} requests moved");
        }
    }
}
