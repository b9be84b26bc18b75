//! Joins working sets and reuse distances, from the parts' samples of their pages.
//!
//! A part has measured all reuse within itself, and calls each page's first touch cold. Only those
//! touches can be wrong. To correct them, the earlier part's sample is stacked in the order of its
//! last touches, and the later part's first touches are played onto that stack: a page that is
//! found there was not cold, and its depth is its reuse distance. Parts are joined in halves, so
//! that the two samples are of about equal density. With whole samples the result is exact.

use std::collections::BTreeMap;

use foldhash::HashMap;
use iomold_events::BlockOp;
use iomold_locality::{LruStack, PAGE};

use super::Part;
use crate::{
    BlockWorkload, Dimension, Distribution, Locality,
    apportion::Apportion,
    distribution::Recorder,
    sample::{MAX_SAMPLE, PageSample, SampledPage},
};

/// The locality of some neighbouring parts.
struct Stretch {
    locality: Locality,
    /// For each sampled page, the place of the part that touched it first.
    first_parts: HashMap<u64, usize>,
}

/// A page of the later sample, as the earlier one explains it.
#[derive(Clone, Copy)]
struct FirstTouch {
    part: usize,
    is_write: bool,
    /// In pages. Absent if it is still cold.
    distance: Option<u64>,
}

/// Takes the parts' localities, and corrects the cold cells of their matrices.
pub(super) fn join(parts: &mut [Part<BlockWorkload>]) -> Option<Locality> {
    join_halves(parts, 0).map(|stretch| stretch.locality)
}

/// `first_place` is that of the first of `parts` among all.
fn join_halves(parts: &mut [Part<BlockWorkload>], first_place: usize) -> Option<Stretch> {
    if parts.len() < 2 {
        let locality = parts.first_mut()?.workload.locality.take()?;
        let pages = locality.sample.iter().flat_map(|sample| &sample.pages);
        let first_parts = pages.map(|page| (page.number, first_place)).collect();
        return Some(Stretch { locality, first_parts });
    }
    let (earlier_parts, later_parts) = parts.split_at_mut(parts.len() / 2);
    let middle_place = first_place + earlier_parts.len();
    let (earlier, later) =
        match (join_halves(earlier_parts, first_place), join_halves(later_parts, middle_place)) {
            (Some(earlier), Some(later)) => (earlier, later),
            (earlier, later) => return earlier.or(later),
        };
    let (joined, touches) = earlier.followed_by(later);
    for (place, part) in (middle_place..).zip(later_parts) {
        part.workload.warm_cold_cells(place, &touches);
    }
    Some(joined)
}

impl Stretch {
    /// Also returns what became of the later one's sampled first touches.
    fn followed_by(self, later: Self) -> (Self, Vec<FirstTouch>) {
        let (mut a, mut b) = (self.locality, later.locality);
        let (Some(mut earlier_sample), Some(mut later_sample)) = (a.sample.take(), b.sample.take())
        else {
            let locality = a.followed_by_new_pages(&b);
            return (Self { locality, first_parts: HashMap::default() }, Vec::new());
        };
        earlier_sample.lower_bound_to(later_sample.bound);
        later_sample.lower_bound_to(earlier_sample.bound);
        let depths = depths_of_first_touches(&earlier_sample, &later_sample);

        // The share that is in both is taken from the side with fewer pages, where it errs least.
        let shared_samples = depths.iter().flatten().count();
        let [a_pages, b_pages] = [&a, &b].map(|side| (side.working_set_bytes / PAGE) as f64);
        let [a_samples, b_samples] = [&earlier_sample, &later_sample].map(|side| side.pages.len());
        let (pages, samples) =
            if a_pages < b_pages { (a_pages, a_samples) } else { (b_pages, b_samples) };
        let shared_pages = pages * shared_samples as f64 / samples.max(1) as f64;
        let all_pages = a_pages + b_pages - shared_pages;
        let pages_per_sample = all_pages / (a_samples + b_samples - shared_samples).max(1) as f64;
        let distance = |depth: u32| {
            ((f64::from(depth + 1) * pages_per_sample).round() as u64).saturating_sub(1)
        };
        let touch = |(page, depth): (&SampledPage, &Option<u32>)| FirstTouch {
            part: later.first_parts[&page.number],
            is_write: page.is_written_first,
            distance: depth.map(distance),
        };
        let touches: Vec<FirstTouch> = later_sample.pages.iter().zip(&depths).map(touch).collect();

        let warmed = (b.cold_pages as f64 * shared_pages / b_pages.max(1.0)).round() as u64;
        let warmed = warmed.min(b.cold_pages);
        let within = Distribution::joined(a.reuse_pages, b.reuse_pages.as_ref());
        let across = spread_over_distances(warmed, &touches);
        let is_exact = a.is_exact && b.is_exact && earlier_sample.is_whole();
        let sample = concatenate(earlier_sample, &later_sample);
        let first_part = |page: &SampledPage| {
            let part = self.first_parts.get(&page.number);
            (page.number, *part.unwrap_or_else(|| &later.first_parts[&page.number]))
        };
        let first_parts = sample.pages.iter().map(first_part).collect();
        let locality = Locality {
            offsets: a.offsets.start.min(b.offsets.start)..a.offsets.end.max(b.offsets.end),
            working_set_bytes: (all_pages.round() as u64).saturating_mul(PAGE),
            is_exact,
            cold_pages: a.cold_pages.saturating_add(b.cold_pages - warmed),
            reuse_pages: Distribution::joined(within, across.as_ref()),
            sample: Some(sample),
        };
        (Self { locality, first_parts }, touches)
    }
}

/// For each page of `later`, the sampled pages touched since `earlier` last touched it.
fn depths_of_first_touches(earlier: &PageSample, later: &PageSample) -> Vec<Option<u32>> {
    let mut stack = LruStack::new();
    for place in earlier.by_last_touch() {
        stack.touch(earlier.pages[place].number);
    }
    later.pages.iter().map(|page| stack.touch(page.number)).collect()
}

/// Shares `accesses` out evenly among the distances that were found.
fn spread_over_distances(accesses: u64, touches: &[FirstTouch]) -> Option<Distribution> {
    let distances = touches.iter().filter_map(|touch| touch.distance);
    let mut shares = Apportion::new(accesses, distances.clone().count() as u64);
    let mut recorder = Recorder::with_significant_digits(1);
    for distance in distances {
        recorder.record_some(distance, shares.part(1));
    }
    recorder.finish()
}

/// The sample of both stretches together. The two have the same bound.
fn concatenate(mut earlier: PageSample, later: &PageSample) -> PageSample {
    earlier.renumber();
    let after_earlier = earlier.pages.len() as u32;
    let numbers = earlier.pages.iter().map(|page| page.number);
    let places: HashMap<u64, usize> = numbers.zip(0..).collect();
    for page in &later.pages {
        let last_touch = after_earlier + page.last_touch;
        match places.get(&page.number) {
            Some(place) => earlier.pages[*place].last_touch = last_touch,
            None => earlier.pages.push(SampledPage { last_touch, ..*page }),
        }
    }
    earlier.limit_to(MAX_SAMPLE);
    earlier.renumber();
    earlier
}

impl BlockWorkload {
    /// Gives the cold reads and writes of the part at `place` the fates of its sampled first touches.
    fn warm_cold_cells(&mut self, place: usize, touches: &[FirstTouch]) {
        let Some(axis) = self.axis(Dimension::Reuse).filter(|_| !touches.is_empty()).cloned()
        else {
            return;
        };
        let shares_of = |is_write: bool| {
            let same_op = || touches.iter().filter(|touch| touch.is_write == is_write);
            // A part with no such page in the sample fares as its neighbours do.
            let mut alike: Vec<_> = same_op().filter(|touch| touch.part == place).collect();
            if alike.is_empty() {
                alike = same_op().collect();
            }
            if alike.is_empty() {
                alike = touches.iter().collect();
            }
            let mut shares = BTreeMap::<u16, f64>::new();
            for touch in &alike {
                let bytes = touch.distance.map(|pages| pages.saturating_mul(PAGE));
                *shares.entry(axis.buckets.bucket(bytes)).or_default() += 1.0 / alike.len() as f64;
            }
            shares
        };
        let [reads, writes] = [false, true].map(shares_of);
        for matrix in &mut self.phases {
            matrix.spread(|cell, targets| {
                if !cell.op().moves_data() || cell.bucket(Dimension::Reuse) != 0 {
                    return targets.push((cell, 1.0));
                }
                for (bucket, share) in if cell.op() == BlockOp::Write { &writes } else { &reads } {
                    targets.push((cell.with(Dimension::Reuse, *bucket), *share));
                }
            });
        }
    }
}

impl Locality {
    /// Without samples, the later model's cold pages are taken to be new. That is so for
    /// neighbouring segments of an agent that kept none, since it measured across them.
    fn followed_by_new_pages(self, later: &Self) -> Self {
        let offsets =
            self.offsets.start.min(later.offsets.start)..self.offsets.end.max(later.offsets.end);
        let room = (offsets.end.div_ceil(PAGE) - offsets.start / PAGE).saturating_mul(PAGE);
        let grown = self.working_set_bytes.saturating_add(later.cold_pages.saturating_mul(PAGE));
        Self {
            offsets,
            working_set_bytes: grown.max(later.working_set_bytes).min(room),
            is_exact: false,
            cold_pages: self.cold_pages.saturating_add(later.cold_pages),
            reuse_pages: Distribution::joined(self.reuse_pages, later.reuse_pages.as_ref()),
            sample: None,
        }
    }
}
