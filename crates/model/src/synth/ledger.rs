//! Keeps the miss-ratio curve on course.
//!
//! A card gives the reuse distance of one page, but its request may touch many, and the distance
//! cannot always be had. So the ledger compares the pages produced at each distance with the
//! model's own count, and puts a price on those that there have been too many of.

use fastrand::Rng;
use iomold_locality::PAGE;

use super::{
    card::{NO_VALUE, Want},
    classes::Classes,
    extents::Piece,
};
use crate::{Distribution, Locality};

/// Prices are worked out anew after this many requests' worth of pages.
const REFRESH: f64 = 16.0;
/// An error of this share of all accesses over one octave is worth one request in the wrong cell.
const CURVE_TOLERANCE: f64 = 0.002;
/// So is an error of this share of the footprint.
const FOOTPRINT_TOLERANCE: f64 = 0.001;

#[derive(Debug)]
pub(super) struct Ledger {
    /// The model's distances, each with the accesses up to and including it.
    distances: Vec<(Want, u64)>,
    footprint: u64,
    classes: Classes,
    cold_share: f64,
    kinds: Vec<Kind>,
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

/// The cards that share a reuse bucket.
#[derive(Debug)]
struct Kind {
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

impl Ledger {
    /// `kinds` has each reuse bucket with the pages that its cards will touch.
    pub(super) fn new(
        locality: &Locality,
        kinds: &[(Want, f64)],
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
        let distances = reuses.iter().map(|&(want, count)| {
            accesses = accesses.saturating_add(count);
            (want, accesses)
        });
        let distances: Vec<_> = distances.collect();

        let pages = kinds.iter().map(|(_, pages)| pages).sum::<f64>().max(1.0);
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
            kinds: calibrate(kinds, &due, classes),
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
        let (cold, pages) = (self.classes.cold(), pages as f64);
        let is_cold = want == Want::NONE || want == Want::ANY && random.f64() < self.cold_share;
        let aim = if is_cold { COLD } else { self.draw(want, random) };
        if aim.depth < stack {
            return aim;
        }
        let has_room = stack < self.footprint;
        if !is_cold && has_room {
            self.lend(self.classes.of(aim.depth), pages);
            return COLD;
        }
        if is_cold
            && self.credit < 0.0
            && let Some(class) = self.loans[..cold].iter().position(|loan| *loan > 0.0)
            && let repaid = self.draw(self.classes.band(class), random)
            && repaid.depth < stack
        {
            self.lend(class, -pages);
            return repaid;
        }
        if has_room {
            COLD
        } else {
            self.draw(self.classes.band(self.classes.of(stack - 1)), random)
        }
    }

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
        let is_cold = self.cheapest == self.classes.cold();
        (gain > 1.0).then(|| {
            if is_cold { COLD } else { self.draw(self.classes.band(self.cheapest), random) }
        })
    }

    /// A distance in `band`, as the model's own are spread.
    fn draw(&self, band: Want, random: &mut Rng) -> Aim {
        let accesses_before = |end: usize| end.checked_sub(1).map_or(0, |at| self.distances[at].1);
        let first = self.distances.partition_point(|(want, _)| want.high < band.low);
        let end = self.distances.partition_point(|(want, _)| want.low <= band.high);
        let (mut range, mut band) = (band, band);
        let accesses = accesses_before(first)..accesses_before(end);
        if !accesses.is_empty() {
            let access = random.u64(accesses);
            range = self.distances[self.distances.partition_point(|(_, upto)| *upto <= access)].0;
            if band != Want::ANY {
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

    /// Enters a request that was made for a card of this kind.
    pub(super) fn enter(&mut self, kind: usize, pieces: &[Piece], stack: u64) {
        for piece in pieces {
            let class = self.classes.of(piece.depth);
            self.surplus[class] += piece.pages as f64;
            self.kinds[kind].pending += piece.pages as f64;
            self.unpriced += piece.pages as f64;
        }
        if self.unpriced >= REFRESH * self.mean_pages {
            self.reprice(stack);
        }
    }

    /// A page counts as a hit at every larger cache size, so its price is the sum of their errors.
    fn reprice(&mut self, stack: u64) {
        self.unpriced = 0.0;
        for Kind { shares, pending } in self.kinds.iter_mut().filter(|kind| kind.pending > 0.0) {
            let pages = std::mem::take(pending);
            self.surplus
                .iter_mut()
                .zip(shares)
                .for_each(|(surplus, share)| *surplus -= pages * *share);
        }
        let cold = self.classes.cold();
        // Loans that were never repaid must not make the footprint grow past its size.
        let overdrawn = stack as f64 - self.surplus[cold] - self.footprint as f64;
        if overdrawn > 0.0 {
            let owed = self.loans.iter().position(|loan| *loan > 0.0);
            self.lend(owed.unwrap_or(self.classes.of(self.footprint - 1)), -overdrawn);
        }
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

/// Shares the pages that are `due` at each distance among the kinds. Each takes those in its own
/// bucket as far as they go, and then its part of those that no kind had enough pages for.
fn calibrate(kinds: &[(Want, f64)], due: &[(Want, f64)], classes: Classes) -> Vec<Kind> {
    let in_classes = |&(distances, pages): &(Want, f64)| {
        classes.shares(distances).map(move |(class, share)| (class, share * pages))
    };
    let mut unclaimed = vec![0.0; classes.cold() + 1];
    due.iter().flat_map(in_classes).for_each(|(class, pages)| unclaimed[class] += pages);
    let mut claim = |&(bucket, pages): &(Want, f64)| {
        let own =
            due.iter().filter(|(distances, pages)| bucket.admits(distances.high) && *pages > 0.0);
        let larger = own.clone().map(|(_, pages)| pages).sum::<f64>().max(pages);
        let mut shares = vec![0.0; classes.cold() + 1];
        for (class, due) in own.flat_map(in_classes) {
            shares[class] += due / larger;
            unclaimed[class] -= due / larger * pages;
        }
        shares
    };
    let claims: Vec<Vec<f64>> = kinds.iter().map(&mut claim).collect();
    let all_unclaimed = unclaimed.iter().sum::<f64>().max(1e-9);
    let complete = |mut shares: Vec<f64>| {
        let rest = (1.0 - shares.iter().sum::<f64>()) / all_unclaimed;
        shares.iter_mut().zip(&unclaimed).for_each(|(share, pages)| *share += rest * pages);
        Kind { shares, pending: 0.0 }
    };
    claims.into_iter().map(complete).collect()
}
