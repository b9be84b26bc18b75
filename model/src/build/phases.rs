//! Groups similar windows, adjacent or not, into a bounded number of phases.

use std::collections::BTreeSet;

use super::{
    cells::{AXES, Cells},
    features::scale_of,
};
use crate::{Axis, Dimension, Matrix};

const MAX_PHASES: usize = 16;

/// Windows are alike if, on every axis, at most this share of requests would have to move.
const SIMILARITY_THRESHOLD: f32 = 0.15;

#[derive(Debug, Default)]
pub(super) struct Phases {
    phases: Vec<Phase>,
    /// For each founded phase, the one that it has been merged into, or itself.
    merged_into: Vec<u32>,
}

#[derive(Debug)]
struct Phase {
    id: u32,
    cells: Cells,
    profile: Box<Profile>,
}

impl Phases {
    /// Adds a window's matrix to the nearest phase or founds a new one, and returns its id.
    pub(super) fn assign(&mut self, cells: Cells, cell_limit: usize) -> u32 {
        let id = self.merged_into.len() as u32;
        let window = Phase { id, profile: Box::new(Profile::of(&cells)), cells };
        let distances =
            self.phases.iter_mut().map(|phase| (phase.profile.distance(&window.profile), phase));
        if let Some((distance, nearest)) = distances.min_by(|a, b| a.0.total_cmp(&b.0))
            && distance <= SIMILARITY_THRESHOLD
        {
            nearest.absorb(&window, cell_limit);
            return nearest.id;
        }

        self.phases.push(window);
        self.merged_into.push(id);
        if self.phases.len() > MAX_PHASES {
            self.merge_cheapest_pair(cell_limit);
        }
        id
    }

    /// The cost is about the number of requests misdescribed, so a busy phase keeps its place.
    fn merge_cheapest_pair(&mut self, cell_limit: usize) {
        let cost = |&(a, b): &(usize, usize)| {
            let (a, b) = (&self.phases[a].profile, &self.phases[b].profile);
            let (size_a, size_b) = (a.requests as f32, b.requests as f32);
            a.distance(b) * size_a * size_b / (size_a + size_b)
        };
        let pairs = (0..self.phases.len())
            .flat_map(|later| (0..later).map(move |earlier| (earlier, later)));
        let cheapest = pairs.map(|pair| (cost(&pair), pair)).min_by(|a, b| a.0.total_cmp(&b.0));
        if let Some((_, (earlier, later))) = cheapest {
            let merged = self.phases.remove(later);
            self.phases[earlier].absorb(&merged, cell_limit);
            self.merged_into[merged.id as usize] = self.phases[earlier].id;
        }
    }

    /// Renumbers the phases from zero, in order of founding. Returns each old id's new one.
    pub(super) fn renumber(&mut self) -> Vec<u32> {
        let mut new_ids: Vec<u32> = Vec::with_capacity(self.merged_into.len());
        let mut survivors = 0;
        for (id, &target) in self.merged_into.iter().enumerate() {
            // A phase is only ever merged into an earlier one.
            let survives = target as usize == id;
            new_ids.push(if survives { survivors } else { new_ids[target as usize] });
            survivors += u32::from(survives);
        }
        self.merged_into = (0..survivors).collect();
        self.phases.iter_mut().zip(0..).for_each(|(phase, id)| phase.id = id);
        new_ids
    }

    /// Whether so many phases have come and gone that their ids are worth reclaiming.
    pub(super) fn has_many_ids(&self) -> bool {
        self.merged_into.len() >= 4096
    }

    /// The matrices, on axes that list only the buckets in use.
    pub(super) fn finish(mut self, cell_limit: usize) -> (Vec<Axis>, Vec<Matrix>) {
        self.phases.iter_mut().for_each(|phase| phase.cells.thin(cell_limit));
        let used: [Vec<u16>; AXES] = std::array::from_fn(|axis| {
            let cells = self.phases.iter().flat_map(|phase| phase.cells.iter());
            let buckets = cells.map(|(cell, _)| cell.buckets()[axis]);
            buckets.chain([0]).collect::<BTreeSet<u16>>().into_iter().collect()
        });

        let axes = Dimension::ALL.into_iter().zip(&used).map(|(dimension, used)| Axis {
            dimension,
            buckets: used[1..].iter().map(|bucket| scale_of(dimension).range(*bucket)).collect(),
        });
        let rank = |(bucket, used): (u16, &Vec<u16>)| used.partition_point(|b| *b < bucket) as u16;
        let matrices = self.phases.iter().map(|Phase { cells, .. }| Matrix {
            coordinates: cells
                .iter()
                .flat_map(|(cell, _)| cell.buckets().into_iter().zip(&used).map(rank))
                .collect(),
            counts: cells.iter().map(|(_, count)| count).collect(),
        });
        (axes.collect(), matrices.collect())
    }
}

impl Phase {
    fn absorb(&mut self, other: &Self, cell_limit: usize) {
        self.cells.add(other.cells.iter(), cell_limit);
        self.profile.absorb(&other.profile);
    }
}

/// A matrix's share of requests in each bucket of each axis. A window has far too few requests to
/// compare by cell, but enough to compare by axis.
#[derive(Debug)]
struct Profile {
    requests: u64,
    shares: [[f32; 64]; AXES],
}

impl Profile {
    fn of(cells: &Cells) -> Self {
        // Only sizes have more buckets. A prime keeps the powers of two among them apart.
        const FOLD: usize = 61;
        let requests: u64 = cells.iter().map(|(_, count)| count).sum();
        let mut shares = [[0.0; _]; AXES];
        for (cell, count) in cells.iter() {
            for (axis, bucket) in shares.iter_mut().zip(cell.buckets()) {
                axis[usize::from(bucket) % FOLD] += count as f32 / requests as f32;
            }
        }
        Self { requests, shares }
    }

    /// The largest total variation distance along any one axis.
    fn distance(&self, other: &Self) -> f32 {
        let variation = |(ours, theirs): (&[f32; 64], &[f32; 64])| {
            let mut sums = [0.0; 8];
            for (i, (a, b)) in ours.iter().zip(theirs).enumerate() {
                sums[i % 8] += (a - b).abs();
            }
            sums.iter().sum::<f32>() / 2.0
        };
        self.shares.iter().zip(&other.shares).map(variation).fold(0.0, f32::max)
    }

    fn absorb(&mut self, other: &Self) {
        self.requests += other.requests;
        let weight = other.requests as f32 / self.requests as f32;
        for (ours, theirs) in
            self.shares.as_flattened_mut().iter_mut().zip(other.shares.as_flattened())
        {
            *ours += (theirs - *ours) * weight;
        }
    }
}
