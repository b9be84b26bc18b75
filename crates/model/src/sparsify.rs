//! Keeps matrices small, and their marginals almost exact.
//!
//! Cells of at least some weight stay as they are. The lighter ones are lined up in order and cut
//! into strata of that weight, and one cell stands for each stratum. So a count moves only to a
//! neighbour in the order, and of the neighbours it goes to the one whose buckets are most owed.

use crate::{Cell, Dimension, Matrix};

/// Remembers what sparsifying has added to each bucket, so that the next choice can make up for it.
#[derive(Clone, Debug, Default)]
pub(crate) struct Sparsifier {
    surplus: [Vec<i64>; Dimension::ALL.len()],
}

impl Sparsifier {
    /// Leaves at most `limit` cells, or one for each operation. Each operation's total stays exact.
    pub(crate) fn sparsify(&mut self, matrix: &mut Matrix, limit: usize) {
        if matrix.0.len() <= limit {
            return;
        }
        let step = smallest_step(matrix, limit);
        let mut sparsified = Vec::with_capacity(limit);
        for_each_stratum(matrix, step, |stratum| sparsified.push(self.choose(stratum)));
        *matrix = sparsified.into_iter().collect();
    }

    /// Adds cells. Sparsifying starts only at twice `limit`, so that it is seldom needed.
    pub(crate) fn add(
        &mut self,
        matrix: &mut Matrix,
        more: impl Iterator<Item = (Cell, u64)>,
        limit: usize,
    ) {
        matrix.extend(more);
        if matrix.0.len() > 2 * limit {
            self.sparsify(matrix, limit);
        }
    }

    fn choose(&mut self, stratum: &[(Cell, u64)]) -> (Cell, u64) {
        if let [only] = stratum {
            return *only;
        }
        for (cell, count) in stratum {
            self.credit(*cell, -count.cast_signed());
        }
        let surplus = |cell: &Cell| -> i64 {
            let buckets = Dimension::all().map(|dimension| usize::from(cell.bucket(dimension)));
            self.surplus.iter().zip(buckets).map(|(surplus, bucket)| surplus[bucket]).sum()
        };
        let cell = stratum.iter().map(|(cell, _)| *cell).min_by_key(surplus).unwrap_or_default();
        let weight: u64 = stratum.iter().map(|(_, count)| count).sum();
        self.credit(cell, weight.cast_signed());
        (cell, weight)
    }

    fn credit(&mut self, cell: Cell, count: i64) {
        for (surplus, dimension) in self.surplus.iter_mut().zip(Dimension::ALL) {
            let bucket = usize::from(cell.bucket(dimension));
            if surplus.len() <= bucket {
                surplus.resize(bucket + 1, 0);
            }
            surplus[bucket] += count;
        }
    }
}

/// To within a sixteenth.
fn smallest_step(matrix: &Matrix, limit: usize) -> u64 {
    let (mut too_small, mut enough) = (1, matrix.requests().saturating_mul(256));
    while enough - too_small > (too_small / 16).max(1) {
        let step = ((too_small as f64 * enough as f64).sqrt() as u64).max(too_small + 1);
        let mut strata = 0;
        for_each_stratum(matrix, step, |_| strata += 1);
        *(if strata <= limit { &mut enough } else { &mut too_small }) = step;
    }
    enough
}

/// A heavy cell is a stratum by itself.
fn for_each_stratum(matrix: &Matrix, step: u64, mut visit: impl FnMut(&[(Cell, u64)])) {
    // A stratum ends early where one of these changes, unless it is too light to be worth a cell.
    // The default buckets of size count sectors, so a change of octave would cost many bytes.
    let is_border = |a: Cell, b: Cell, weight: u64| {
        let differs = |dimension: Dimension| a.bucket(dimension) != b.bucket(dimension);
        let octave = |cell: Cell| cell.bucket(Dimension::Size).saturating_sub(1).checked_ilog2();
        differs(Dimension::Op)
            || weight >= step / 128 && (differs(Dimension::Flags) || octave(a) != octave(b))
            || weight >= step / 4 && differs(Dimension::Size)
    };
    let (mut stratum, mut weight) = (Vec::<(Cell, u64)>::new(), 0);
    for (cell, count) in matrix.cells() {
        if count >= step {
            visit(&[(cell, count)]);
            continue;
        }
        if let Some((previous, _)) = stratum.last()
            && is_border(*previous, cell, weight)
        {
            visit(&stratum);
            stratum.clear();
            weight = 0;
        }
        let fitting = count.min(step - weight);
        stratum.push((cell, fitting));
        weight += fitting;
        if weight == step {
            visit(&stratum);
            stratum.clear();
            weight = count - fitting;
            if weight > 0 {
                stratum.push((cell, weight));
            }
        }
    }
    if !stratum.is_empty() {
        visit(&stratum);
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use proptest::{collection::vec, prelude::*, test_runner::RngSeed};

    use super::*;

    fn cell(buckets: impl IntoIterator<Item = u16>) -> Cell {
        Dimension::all()
            .zip(buckets)
            .fold(Cell::default(), |cell, (d, bucket)| cell.with(d, bucket))
    }

    fn marginal(matrix: &Matrix, dimension: Dimension) -> BTreeMap<u16, u64> {
        let mut counts = BTreeMap::new();
        for (cell, n) in matrix.cells() {
            *counts.entry(cell.bucket(dimension)).or_default() += n;
        }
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
        fn sparsifying_meets_the_limit_and_keeps_each_operation_whole(
            points in vec((0..6u16, 0..500u16, prop_oneof![1..4u64, 1..100_000u64]), 0..1000),
            limit in 6..200usize,
        ) {
            let mut matrix: Matrix = points.into_iter().map(|(op, x, n)| (cell([op, x % 9, x]), n)).collect();
            let before = marginal(&matrix, Dimension::Op);
            Sparsifier::default().sparsify(&mut matrix, limit);
            prop_assert!(matrix.cells().len() <= limit);
            prop_assert_eq!(marginal(&matrix, Dimension::Op), before);
        }
    }

    #[test]
    fn repeated_sparsifying_leaves_every_marginal_close() {
        let (mut sparsifier, mut sparsified) = (Sparsifier::default(), Matrix::default());
        let mut whole = Matrix::default();
        for round in 0..40 {
            let points = (0..5000).map(|i| {
                let bits = iomold_locality::scramble(round * 5000 + i).to_le_bytes();
                (cell(bits.map(|byte| byte.trailing_zeros() as u16 % 6)), 1)
            });
            sparsifier.add(&mut sparsified, points.clone(), 4096);
            whole.extend(points);
        }
        sparsifier.sparsify(&mut sparsified, 1024);
        assert!(whole.cells().len() > 40_000);
        for dimension in Dimension::ALL {
            let (found, expected) = (marginal(&sparsified, dimension), marginal(&whole, dimension));
            let moved: u64 =
                expected.iter().map(|(bucket, n)| n.saturating_sub(found[bucket])).sum();
            assert!(moved < 200_000 / 100, "{dimension:?}: {moved} requests moved");
        }
    }
}
