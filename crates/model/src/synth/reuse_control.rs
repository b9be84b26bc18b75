//! Keeps the miss-ratio curve on course, by feedback.
//!
//! A template gives the reuse distance of one page, but its request may touch many, and the distance
//! cannot always be had. So errors would add up. Distances are cut into classes, and for each class the
//! controller keeps a *surplus*: the pages produced there, less those that the model says were due by
//! now. From the surpluses it sets a *price* for each class, which `place` adds to the cost of an
//! address. What there has been too much of becomes dear, and so later requests pay the error back.
//!
//! Early on, the LRU stack is too shallow for long distances. Such a request takes a cold page
//! instead, as a *loan*: it is booked as if it had had its distance. Later, a request that should be
//! cold repays the loan by taking that distance.
//!
//! Invariant: just after repricing, the surpluses add up to zero, since each page that was produced
//! was also due in some class. A loan only moves surplus between its class and the cold one.

use fastrand::Rng;
use iomold_locality::PAGE;

use super::{
    classes::Classes,
    extents::Piece,
    template::{NO_VALUE, Want},
};
use crate::{Distribution, Locality};

/// Prices are worked out anew after this many requests' worth of pages.
const REFRESH: f64 = 16.0;
/// An error of this share of all accesses over one octave is worth one request in the wrong cell.
const CURVE_TOLERANCE: f64 = 0.002;
/// So is an error of this share of the footprint.
const FOOTPRINT_TOLERANCE: f64 = 0.001;

#[derive(Debug)]
pub(super) struct ReuseController {
    /// The model's distances, each with the accesses up to and including it.
    distances: Vec<(Want, u64)>,
    footprint: u64,
    classes: Classes,
    cold_share: f64,
    buckets: Vec<ReuseBucket>,
    /// Pages produced less pages due, by class. The last class is cold.
    surplus: Vec<f64>,
    prices: Vec<f64>,
    cheapest: usize,
    /// Pages that were made cold because the stack was not yet deep enough, by class.
    loans: Vec<f64>,
    /// Loans that may stay: for pages that were last touched before the model began.
    credit: f64,
    mean_pages: f64,
    curve_scale: f64,
    cold_scale: f64,
    unpriced: f64,
}

/// The templates that share a reuse bucket.
#[derive(Debug)]
struct ReuseBucket {
    /// How its pages are due to fall, by class.
    shares: Vec<f64>,
    /// Pages since prices were last worked out.
    pending: f64,
}

/// Where in the stack a request should go.
#[derive(Clone, Copy, Debug)]
pub(super) struct Aim {
    pub(super) depth: u64,
    /// The depths that are as good.
    pub(super) band: Want,
}

const COLD: Aim = Aim { depth: NO_VALUE, band: Want::NONE };

impl ReuseController {
    /// `buckets` has each reuse bucket with the pages that its templates will touch.
    pub(super) fn new(
        locality: &Locality,
        buckets: &[(Want, f64)],
        requests: u64,
        room: u64,
    ) -> Self {
        let footprint = (locality.working_set_bytes / PAGE).clamp(1, room);
        let mut accesses: u64 = 0;
        let reuses = locality.reuse_pages.iter().flat_map(Distribution::coarse_ranges);
        let reuses: Vec<(Want, u64)> = reuses
            .map(|(range, count)| {
                let [low, high] = [range.start(), range.end()].map(|end| (footprint - 1).min(*end));
                (Want { low, high }, count)
            })
            .collect();
        let mut distances = Vec::new();
        for &(want, count) in &reuses {
            accesses = accesses.saturating_add(count);
            distances.push((want, accesses));
        }

        let pages = buckets.iter().map(|(_, pages)| pages).sum::<f64>().max(1.0);
        let cold = if accesses == 0 {
            pages
        } else {
            pages.min(locality.cold_pages.min(footprint) as f64)
        };
        let scale = (pages - cold) / accesses.max(1) as f64;
        let due = reuses.iter().map(|&(want, count)| (want, count as f64 * scale));
        let due: Vec<_> = due.chain([(Want::NONE, cold)]).collect();
        let classes = Classes::new(footprint);
        let zeros = vec![0.0; classes.cold() + 1];
        let mean_pages = pages / requests.max(1) as f64;
        Self {
            distances,
            footprint,
            classes,
            cold_share: cold / pages,
            buckets: calibrate(buckets, &due, classes),
            surplus: zeros.clone(),
            prices: zeros.clone(),
            cheapest: classes.cold(),
            loans: zeros,
            credit: footprint as f64 - cold,
            mean_pages,
            curve_scale: (CURVE_TOLERANCE * pages).max(2.0 * mean_pages),
            cold_scale: (FOOTPRINT_TOLERANCE * footprint as f64).max(mean_pages),
            unpriced: 0.0,
        }
    }

    /// Where a request of so many pages belongs, in a stack that is `stack` pages deep.
    pub(super) fn aim(&mut self, want: Want, pages: u64, stack: u64, random: &mut Rng) -> Aim {
        let is_cold = want == Want::NONE || want == Want::ANY && random.f64() < self.cold_share;
        if is_cold {
            if let Some(repayment) = self.repay(pages, stack, random) {
                return repayment;
            }
        } else {
            let aim = self.draw(want, random);
            if aim.depth < stack {
                return aim;
            }
            if stack < self.footprint {
                self.lend(self.classes.of(aim.depth), pages as f64);
            }
        }
        if stack < self.footprint {
            return COLD;
        }
        // The footprint is used up, and the bottom of the stack is the nearest thing to cold.
        self.draw(self.classes.band(self.classes.of(stack - 1)), random)
    }

    /// The shortest distance that is owed, if more has been lent than may stay and it is now in reach.
    fn repay(&mut self, pages: u64, stack: u64, random: &mut Rng) -> Option<Aim> {
        if self.credit >= 0.0 {
            return None;
        }
        let class = self.loans[..self.classes.cold()].iter().position(|loan| *loan > 0.0)?;
        let aim = self.draw(self.classes.band(class), random);
        if aim.depth >= stack {
            return None;
        }
        self.lend(class, -(pages as f64));
        Some(aim)
    }

    /// Books cold pages as if they had been at the distance of `class`. Fewer than none repay that.
    fn lend(&mut self, class: usize, pages: f64) {
        let cold = self.classes.cold();
        self.loans[class] += pages;
        self.surplus[class] += pages;
        self.surplus[cold] -= pages;
        self.credit -= pages;
    }

    /// The class that is most owed, and what a request would gain by going there and not to `aim`.
    pub(super) fn better_than(&self, aim: Aim, pages: u64, random: &mut Rng) -> Option<Aim> {
        let gain = self.price_at(aim.depth, pages) - self.least_price(pages);
        if gain <= 1.0 {
            return None;
        }
        if self.cheapest == self.classes.cold() {
            return Some(COLD);
        }
        Some(self.draw(self.classes.band(self.cheapest), random))
    }

    /// A distance in `band`, as the model's own are spread.
    fn draw(&self, band: Want, random: &mut Rng) -> Aim {
        // `distances` has running totals, so a random access in the band picks its range by weight.
        let accesses_before = |end: usize| end.checked_sub(1).map_or(0, |at| self.distances[at].1);
        let first = self.distances.partition_point(|(want, _)| want.high < band.low);
        let end = self.distances.partition_point(|(want, _)| want.low <= band.high);
        let (mut range, mut band) = (band, band);
        let accesses = accesses_before(first)..accesses_before(end);
        if !accesses.is_empty() {
            let access = random.u64(accesses);
            range = self.distances[self.distances.partition_point(|(_, upto)| *upto <= access)].0;
            if band != Want::ANY {
                // Of the band, only what the model has distances in is as good, with a little slack.
                let (low, high) = (self.distances[first].0.low, self.distances[end - 1].0.high);
                band = Want {
                    low: band.low.max(low - low / 32),
                    high: band.high.min(high + high / 32),
                };
            }
        }
        let depth = range.draw(random).clamp(band.low, band.high).min(self.footprint - 1);
        Aim {
            depth,
            band: if band == Want::ANY { self.classes.band(self.classes.of(depth)) } else { band },
        }
    }

    /// In units of one request in the wrong cell.
    #[inline]
    pub(super) fn price_at(&self, depth: u64, pages: u64) -> f64 {
        self.prices[self.classes.of(depth)] * pages as f64
    }

    pub(super) fn least_price(&self, pages: u64) -> f64 {
        self.prices[self.cheapest] * pages as f64
    }

    /// Enters a request that was made for a template of this bucket.
    pub(super) fn enter(&mut self, bucket: usize, pieces: &[Piece], stack: u64) {
        for piece in pieces {
            let class = self.classes.of(piece.depth);
            self.surplus[class] += piece.pages as f64;
            self.buckets[bucket].pending += piece.pages as f64;
            self.unpriced += piece.pages as f64;
        }
        if self.unpriced >= REFRESH * self.mean_pages {
            self.reprice(stack);
        }
    }

    /// A page counts as a hit at every larger cache size, so its price is the sum of their errors.
    fn reprice(&mut self, stack: u64) {
        self.unpriced = 0.0;
        // The pages since the last time have been entered where they fell. Take off where they were due.
        for ReuseBucket { shares, pending } in
            self.buckets.iter_mut().filter(|bucket| bucket.pending > 0.0)
        {
            let pages = std::mem::take(pending);
            for (surplus, share) in self.surplus.iter_mut().zip(shares) {
                *surplus -= pages * *share;
            }
        }
        let cold = self.classes.cold();
        // Loans that were never repaid must not make the footprint grow past its size.
        let overdrawn = stack as f64 - self.surplus[cold] - self.footprint as f64;
        if overdrawn > 0.0 {
            let owed = self.loans.iter().position(|loan| *loan > 0.0);
            self.lend(owed.unwrap_or(self.classes.of(self.footprint - 1)), -overdrawn);
        }
        // From the largest cache down: the hits that a cache of each size has had too many of.
        let (mut excess_hits, mut price) = (-self.surplus[cold], 0.0);
        let per_hit = 1.0 / (self.curve_scale * self.mean_pages);
        for class in (0..cold).rev() {
            price += excess_hits * per_hit * self.classes.breadth(class);
            self.prices[class] = price;
            excess_hits -= self.surplus[class];
        }
        self.prices[cold] = self.surplus[cold] / self.cold_scale / self.mean_pages;
        let reachable = (0..=self.classes.of(stack)).filter(|class| self.surplus[*class] < 0.0);
        let by_price = |a: &usize, b: &usize| self.prices[*a].total_cmp(&self.prices[*b]);
        self.cheapest = reachable.chain([cold]).min_by(by_price).unwrap_or(cold);
    }
}

/// Shares the pages that are `due` at each distance among the buckets. Each takes those in its own
/// bucket as far as they go, and then its part of those that no bucket had enough pages for.
fn calibrate(buckets: &[(Want, f64)], due: &[(Want, f64)], classes: Classes) -> Vec<ReuseBucket> {
    let in_classes = |&(distances, pages): &(Want, f64)| {
        classes.shares(distances).map(move |(class, share)| (class, share * pages))
    };
    let mut unclaimed = vec![0.0; classes.cold() + 1];
    for (class, pages) in due.iter().flat_map(in_classes) {
        unclaimed[class] += pages;
    }
    let mut claims = Vec::new();
    for &(bucket, pages) in buckets {
        let own =
            due.iter().filter(|(distances, pages)| bucket.admits(distances.high) && *pages > 0.0);
        let larger = own.clone().map(|(_, pages)| pages).sum::<f64>().max(pages);
        let mut shares = vec![0.0; classes.cold() + 1];
        for (class, due) in own.flat_map(in_classes) {
            shares[class] += due / larger;
            unclaimed[class] -= due / larger * pages;
        }
        claims.push(ReuseBucket { shares, pending: 0.0 });
    }

    let all_unclaimed = unclaimed.iter().sum::<f64>().max(1e-9);
    for ReuseBucket { shares, .. } in &mut claims {
        let rest = (1.0 - shares.iter().sum::<f64>()) / all_unclaimed;
        for (share, pages) in shares.iter_mut().zip(&unclaimed) {
            *share += rest * pages;
        }
    }
    claims
}
