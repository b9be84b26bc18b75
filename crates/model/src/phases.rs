//! Groups similar windows, adjacent or not, into a bounded number of phases.

use foldhash::HashMap;

use crate::{Dimension, Matrix, Timeline, sparsify::Sparsifier};

const MAX_PHASES: usize = 16;
pub(crate) const MAX_CELLS_PER_PHASE: usize = 4096;

#[derive(Debug)]
pub(crate) struct Phases {
    similarity: f32,
    list: Vec<Phase>,
    /// For each founded phase, the one that it has been merged into, or itself.
    merged_into: Vec<u16>,
    pub(crate) sparsifier: Sparsifier,
}

#[derive(Debug)]
struct Phase {
    id: u16,
    matrix: Matrix,
    profile: Box<Profile>,
}

impl Phases {
    pub(crate) fn new(similarity: f32) -> Self {
        Self {
            similarity,
            list: Vec::new(),
            merged_into: Vec::new(),
            sparsifier: Sparsifier::default(),
        }
    }

    /// Adds a matrix to the nearest phase or founds a new one, and returns its id. Ids hold until
    /// the next [`Self::tidy`].
    pub(crate) fn assign(&mut self, matrix: Matrix, cell_limit: usize) -> u16 {
        let id = self.merged_into.len() as u16;
        let window = Phase { id, profile: Box::new(Profile::of(&matrix)), matrix };
        // A few requests differ from any phase by chance alone.
        let chance = 4.0 / (window.profile.requests as f32).sqrt();
        let threshold = self.similarity.max(if chance > 0.15 { chance } else { 0.0 });
        let distances =
            self.list.iter_mut().map(|phase| (phase.profile.distance(&window.profile), phase));
        if let Some((distance, nearest)) = distances.min_by(|a, b| a.0.total_cmp(&b.0))
            && distance <= threshold
        {
            nearest.absorb(&window, &mut self.sparsifier, cell_limit);
            return nearest.id;
        }

        self.list.push(window);
        self.merged_into.push(id);
        if self.list.len() > MAX_PHASES {
            self.merge_cheapest_pair(cell_limit);
        }
        id
    }

    /// The cost is about the number of requests misdescribed, so a busy phase keeps its place.
    fn merge_cheapest_pair(&mut self, cell_limit: usize) {
        let cost = |&(a, b): &(usize, usize)| {
            let (a, b) = (&self.list[a].profile, &self.list[b].profile);
            let (size_a, size_b) = (a.requests as f32, b.requests as f32);
            a.distance(b) * size_a * size_b / (size_a + size_b)
        };
        let pairs =
            (0..self.list.len()).flat_map(|later| (0..later).map(move |earlier| (earlier, later)));
        let cheapest = pairs.map(|pair| (cost(&pair), pair)).min_by(|a, b| a.0.total_cmp(&b.0));
        if let Some((_, (earlier, later))) = cheapest {
            let merged = self.list.remove(later);
            self.list[earlier].absorb(&merged, &mut self.sparsifier, cell_limit);
            self.merged_into[usize::from(merged.id)] = self.list[earlier].id;
        }
    }

    /// Reclaims ids if many phases have come and gone. At most 60,000 may be given between calls.
    pub(crate) fn tidy(&mut self, timeline: &mut Timeline) {
        if self.merged_into.len() >= 4096 {
            self.renumber(timeline);
        }
    }

    /// Numbers the phases from zero, in order of founding.
    fn renumber(&mut self, timeline: &mut Timeline) {
        let mut new_ids: Vec<u16> = Vec::with_capacity(self.merged_into.len());
        let mut survivors = 0;
        for (id, &target) in (0..).zip(&self.merged_into) {
            // A phase is only ever merged into an earlier one.
            new_ids.push(if target == id { survivors } else { new_ids[usize::from(target)] });
            survivors += u16::from(target == id);
        }
        self.merged_into = (0..survivors).collect();
        for (phase, id) in self.list.iter_mut().zip(0..) {
            phase.id = id;
        }
        for span in &mut timeline.spans {
            span.phase = new_ids[usize::from(span.phase)];
        }
    }

    /// The matrices, with about `cells` cells between them.
    pub(crate) fn finish(
        mut self,
        timeline: &mut Timeline,
        cells: Option<usize>,
        cell_limit: usize,
    ) -> Vec<Matrix> {
        self.renumber(timeline);
        let mut matrices: Vec<Matrix> = self.list.into_iter().map(|phase| phase.matrix).collect();
        share_cells(&mut matrices, &self.sparsifier, cells, cell_limit);
        matrices
    }
}

/// Sparsifies the matrices to about `cells` between them. By default a model's size follows its trace's,
/// and grows if that would lose too many sizes.
pub(crate) fn share_cells(
    matrices: &mut Vec<Matrix>,
    sparsifier: &Sparsifier,
    cells: Option<usize>,
    cell_limit: usize,
) {
    let requests: u64 = matrices.iter().map(Matrix::requests).sum();
    let mut budget = cells.unwrap_or((requests as usize / 64).max(1536));
    loop {
        let mut sparsified = matrices.clone();
        sparsify_in_proportion(&mut sparsified, &mut sparsifier.clone(), budget, cell_limit);
        let can_grow =
            cells.is_none() && budget < (requests as usize / 8).min(cell_limit * matrices.len());
        if !can_grow || size_error(matrices, &sparsified) < 0.01 {
            return *matrices = sparsified;
        }
        budget += budget / 2;
    }
}

/// The share of requests whose operation and size are no longer right.
fn size_error(whole: &[Matrix], sparsified: &[Matrix]) -> f64 {
    let mut surplus = HashMap::<_, f64>::default();
    for (matrices, sign) in [(whole, -1), (sparsified, 1)] {
        for (cell, count) in matrices.iter().flat_map(Matrix::cells) {
            *surplus.entry((cell.op(), cell.bucket(Dimension::Size))).or_default() +=
                f64::from(sign) * count as f64;
        }
    }
    let requests: u64 = whole.iter().map(Matrix::requests).sum();
    surplus.values().map(|surplus| surplus.abs()).sum::<f64>() / 2.0 / requests as f64
}

fn sparsify_in_proportion(
    matrices: &mut [Matrix],
    sparsifier: &mut Sparsifier,
    mut cells: usize,
    cell_limit: usize,
) {
    const LEAST: usize = 16;
    let mut requests: f64 = matrices.iter().map(|matrix| matrix.requests() as f64).sum();
    // The plainest come first, so that what they do not need goes to the others.
    let variety = |matrix: &&mut Matrix| matrix.cells().len() as f64 / matrix.requests() as f64;
    let mut by_variety: Vec<&mut Matrix> = matrices.iter_mut().collect();
    by_variety.sort_by(|a, b| variety(a).total_cmp(&variety(b)));
    for matrix in by_variety {
        let own = matrix.requests() as f64;
        let part = (cells as f64 * own / requests) as usize;
        sparsifier.sparsify(matrix, part.max(LEAST).min(cell_limit));
        (cells, requests) = (cells.saturating_sub(matrix.cells().len()), requests - own);
    }
}

impl Phase {
    fn absorb(&mut self, other: &Self, sparsifier: &mut Sparsifier, cell_limit: usize) {
        sparsifier.add(&mut self.matrix, other.matrix.cells(), cell_limit);
        self.profile.absorb(&other.profile);
    }
}

/// A matrix's share of requests in each bucket of each axis. A window has far too few requests to
/// compare by cell, but enough to compare by axis.
#[derive(Debug)]
struct Profile {
    requests: u64,
    shares: [[f32; 64]; Dimension::ALL.len()],
}

impl Profile {
    fn of(matrix: &Matrix) -> Self {
        // Few dimensions have more buckets. A prime keeps the powers of two among them apart.
        const FOLD: u16 = 61;
        let requests = matrix.requests();
        let mut shares = [[0.0; _]; _];
        for (cell, count) in matrix.cells() {
            for (axis, dimension) in shares.iter_mut().zip(Dimension::ALL) {
                axis[usize::from(cell.bucket(dimension) % FOLD)] += count as f32 / requests as f32;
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
        self.requests = self.requests.saturating_add(other.requests);
        let weight = other.requests as f32 / self.requests.max(1) as f32;
        for (ours, theirs) in
            self.shares.as_flattened_mut().iter_mut().zip(other.shares.as_flattened())
        {
            *ours += (theirs - *ours) * weight;
        }
    }
}
