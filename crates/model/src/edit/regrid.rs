//! Moves a matrix's counts to other cells.

use std::{collections::BTreeSet, ops::RangeInclusive};

use crate::{Axis, BlockWorkload, Buckets, Cell, Dimension, Matrix, Unit};

/// Its multiples have the most evenly spread fractions.
const GOLDEN_SECTION: f64 = 0.618_033_988_749_895;

impl Matrix {
    /// Replaces each cell by those that `targets` lists for it, with their shares of its count.
    /// Shares that add up to more or less than one change the total.
    pub(super) fn spread(&mut self, mut targets: impl FnMut(Cell, &mut Vec<(Cell, f64)>)) {
        let (mut shares, mut spread) = (Vec::new(), Vec::new());
        // Rounding errors are passed on. Starting high keeps the first cell, however few are left.
        let (mut owed, mut offset) = (0.999, 0.5);
        for (cell, count) in self.cells() {
            targets(cell, &mut shares);
            let total: f64 = shares.iter().map(|(_, share)| share).sum();
            owed += total * count as f64;
            let requests = owed as u64;
            owed = owed.fract();
            // The requests are evenly spaced marks along the targets' shares. Each cell has its
            // marks at another offset, or a cell of one request would always go to its first target.
            offset = (offset + GOLDEN_SECTION).fract();
            let (mut covered, mut given) = (0.0, 0);
            for (target, share) in shares.drain(..) {
                covered += share;
                let marks = ((covered / total * requests as f64 + offset) as u64).min(requests);
                spread.push((target, marks.saturating_sub(given)));
                given = given.max(marks);
            }
        }
        let spread: Self = spread.into_iter().collect();
        if spread.cells().len() > 0 {
            *self = spread;
        }
    }
}

impl BlockWorkload {
    /// Maps the values along one dimension, and cuts them into `buckets`.
    pub(super) fn remap(
        &mut self,
        dimension: Dimension,
        buckets: Option<&Buckets>,
        map: impl Fn(RangeInclusive<u64>) -> RangeInclusive<u64>,
    ) {
        let Some(axis) = self.axes.iter_mut().find(|axis| axis.dimension == dimension) else {
            return;
        };
        let buckets = buckets.unwrap_or(&axis.buckets).clone();
        for matrix in &mut self.phases {
            matrix.spread(|cell, targets| match axis.range(cell) {
                Some(range) => {
                    let shares = buckets.shares(map(likely_values(dimension, range)));
                    targets.extend(
                        shares.map(|(bucket, share)| (cell.with(dimension, bucket), share)),
                    );
                }
                None => targets.push((cell, 1.0)),
            });
        }
        axis.buckets = buckets;
    }

    /// The dimensions that all of `workloads` have, each cut in the coarsest of their ways. Counts
    /// can be summed into wider buckets, but only guessed into narrower ones.
    pub fn common_axes(workloads: &[&Self]) -> Vec<Axis> {
        let coarsest = |dimension: Dimension| {
            let rules = workloads.iter().map(|workload| Some(&workload.axis(dimension)?.buckets));
            let rules: BTreeSet<&Buckets> = rules.collect::<Option<_>>()?;
            let in_use = || workloads.iter().flat_map(|workload| workload.marginal(dimension));
            let buckets_needed = |rule: &&Buckets| -> u64 {
                let ranges =
                    in_use().filter_map(|(range, _)| Some(likely_values(dimension, range?)));
                ranges
                    .map(|r| u64::from(rule.bucket(Some(*r.end())) - rule.bucket(Some(*r.start()))))
                    .sum()
            };
            let rule = if rules.len() == 1 {
                rules.first().copied()
            } else {
                rules.into_iter().min_by_key(buckets_needed)
            };
            Some(Axis { dimension, buckets: rule?.clone() })
        };
        Dimension::all().filter_map(coarsest).collect()
    }

    /// Keeps only the dimensions among `axes`, and cuts them as those are cut.
    pub fn conform_to(&mut self, axes: &[Axis]) {
        for Axis { dimension, buckets } in self.axes.clone() {
            match axes.iter().find(|axis| axis.dimension == dimension) {
                Some(axis) if axis.buckets == buckets || dimension.unit() == Unit::Code => {}
                Some(axis) => self.remap(dimension, Some(&axis.buckets), |range| range),
                None if dimension == Dimension::Op => {}
                None => {
                    self.axes.retain(|axis| axis.dimension != dimension);
                    for matrix in &mut self.phases {
                        matrix.spread(|cell, targets| targets.push((cell.with(dimension, 0), 1.0)));
                    }
                }
            }
        }
    }
}

/// Sizes sit at the start of a narrow bucket, and an endless bucket's values are near its start.
fn likely_values(dimension: Dimension, range: RangeInclusive<u64>) -> RangeInclusive<u64> {
    let (low, high) = range.into_inner();
    let is_point = dimension == Dimension::Size && high - low < (low / 256).max(512);
    match high {
        _ if is_point => low..=low,
        u64::MAX => low..=low.saturating_mul(2),
        _ => low..=high,
    }
}
