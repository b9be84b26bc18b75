//! Weighted k-means, with the number of clusters chosen by the Bayesian information criterion.

use std::f64::consts::TAU;

use fastrand::Rng;

use super::features::FEATURES;

const RESTARTS: usize = 4;
const MAX_ROUNDS: usize = 30;
/// A round that lowers the distortion by a smaller share is the last.
const SETTLED: f64 = 0.002;

/// Padded to whole vector registers.
type Coordinates = [f32; FEATURES.next_multiple_of(4)];

#[derive(Clone, Copy, Debug)]
pub(super) struct Point {
    pub(super) at: Coordinates,
    pub(super) weight: f64,
}

struct Clustering {
    members: Vec<Vec<usize>>,
    /// The weighted sum of squared distances to the centres.
    distortion: f64,
}

impl Point {
    /// Squared.
    pub(super) fn distance_to(&self, place: &Coordinates) -> f32 {
        let mut lanes = [0.0; 4];
        for (ours, theirs) in self.at.as_chunks::<4>().0.iter().zip(place.as_chunks::<4>().0) {
            for lane in 0..4 {
                lanes[lane] += (ours[lane] - theirs[lane]).powi(2);
            }
        }
        lanes.iter().sum()
    }

    pub(super) fn mean(points: impl Iterator<Item = Self>) -> Option<Coordinates> {
        let (mut sums, mut weight) = (Coordinates::default().map(f64::from), 0.0);
        for point in points {
            weight += point.weight;
            for (sum, at) in sums.iter_mut().zip(point.at) {
                *sum += point.weight * f64::from(at);
            }
        }
        (weight > 0.0).then(|| sums.map(|sum| (sum / weight) as f32))
    }
}

/// The members of each cluster.
pub(super) fn cluster(points: &[Point], most: usize, seed: u64) -> Vec<Vec<usize>> {
    let (mut random, most) = (Rng::with_seed(seed), most.min(points.len()));
    // Every count up to ten, and then steps of a fifth.
    let counts = std::iter::successors(Some(1), |count: &usize| {
        (*count < most).then(|| (count + (count / 5).max(1)).min(most))
    });
    let scored = counts.filter_map(|count| {
        let tries = (0..RESTARTS).map(|_| refine(points, scatter(points, count, &mut random)));
        let best = tries.min_by(|a, b| a.distortion.total_cmp(&b.distortion))?;
        Some((best.criterion(points), best.members))
    });
    scored.min_by(|a, b| a.0.total_cmp(&b.0)).map(|(_, members)| members).unwrap_or_default()
}

/// The start of k-means++: each centre is a point, drawn by its distance from those so far.
fn scatter(points: &[Point], count: usize, random: &mut Rng) -> Vec<Coordinates> {
    let (mut centres, mut distances) = (Vec::new(), vec![f32::MAX; points.len()]);
    while centres.len() < count {
        let chances =
            points.iter().zip(&distances).map(|(point, far)| point.weight * f64::from(*far));
        let mut left = random.f64() * chances.clone().sum::<f64>();
        let drawn = chances.into_iter().position(|chance| {
            left -= chance;
            left < 0.0
        });
        let Some(centre) = drawn.map(|drawn| points[drawn].at) else { break };
        for (point, distance) in points.iter().zip(&mut distances) {
            *distance = distance.min(point.distance_to(&centre));
        }
        centres.push(centre);
    }
    centres
}

/// Lloyd's algorithm.
fn refine(points: &[Point], mut centres: Vec<Coordinates>) -> Clustering {
    let mut best = Clustering { members: Vec::new(), distortion: f64::INFINITY };
    for _ in 0..MAX_ROUNDS {
        let (mut members, mut distortion) = (vec![Vec::new(); centres.len()], 0.0);
        for (index, point) in points.iter().enumerate() {
            let distances = centres.iter().map(|centre| point.distance_to(centre)).zip(0..);
            let (distance, nearest) = distances
                .fold((f32::MAX, 0), |least, next| if next.0 < least.0 { next } else { least });
            members[nearest].push(index);
            distortion += point.weight * f64::from(distance);
        }
        members.retain(|members| !members.is_empty());
        let mean = |members: &Vec<usize>| Point::mean(members.iter().map(|member| points[*member]));
        centres = members.iter().filter_map(mean).collect();
        let is_settled = distortion >= best.distortion * (1.0 - SETTLED);
        best = Clustering { members, distortion };
        if is_settled {
            break;
        }
    }
    best
}

impl Clustering {
    /// For spherical Gaussians of one variance, with the weights scaled to a mean of one. Lower is better.
    fn criterion(&self, points: &[Point]) -> f64 {
        let (count, dimensions) = (points.len() as f64, FEATURES as f64);
        let weight: f64 = points.iter().map(|point| point.weight).sum();
        let variance = (self.distortion / weight / dimensions).max(1e-12);
        let shares = self.members.iter().map(|members| {
            members.iter().map(|member| points[*member].weight).sum::<f64>() / weight
        });
        let mixing: f64 = shares.map(|share| share * share.ln()).sum();
        let likelihood = count * (mixing - dimensions / 2.0 * ((TAU * variance).ln() + 1.0));
        self.members.len() as f64 * (dimensions + 1.0) * count.ln() - 2.0 * likelihood
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_finds_how_many_blobs_there_are() {
        let mut random = Rng::with_seed(3);
        for blobs in [1, 3, 7] {
            let point = |index: usize| Point {
                at: std::array::from_fn(|axis| {
                    f32::from(u8::from(axis == index % blobs)) * 10.0
                        + random.f32() * f32::from(u8::from(axis < FEATURES))
                }),
                weight: (1 + index % 2) as f64,
            };
            let clusters = cluster(&(0..420).map(point).collect::<Vec<_>>(), 20, 0);
            assert_eq!(clusters.len(), blobs);
            assert!(
                clusters
                    .iter()
                    .all(|members| members.iter().all(|one| one % blobs == members[0] % blobs))
            );
        }
    }
}
