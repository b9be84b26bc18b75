//! Reuse distance and working set in bounded memory.
//!
//! Every page is followed while they all fit. Each time they no longer do, half are dropped by a
//! hash of their address, and distances among the rest are scaled up (SHARDS). From then on the
//! hottest pages are counted apart.

use std::{hint::select_unpredictable, ops::Range};

use iomold_trace::{BlockOp, BlockRequest};

use super::{hot_pages::HotPages, lru::LruStack, scramble};
use crate::{Locality, PAGE, distribution::Recorder};

#[derive(Debug)]
pub(super) struct Reuse {
    stack: LruStack,
    /// Empty until `sampling` is over 1.
    hot: HotPages,
    page_budget: usize,
    /// One page in this many is followed: a power of two.
    sampling: u64,
    /// The last distance measured for each kind of request. It stands in for those of its kind
    /// that touch no followed page, and is a fair draw because the hash picks pages blindly.
    last_measured: [Option<u64>; 128],
    totals: Totals,
}

/// What starts afresh with each model.
#[derive(Debug)]
struct Totals {
    lowest_offset: u64,
    end_offset: u64,
    cold_pages: u64,
    reuse_pages: Recorder,
}

impl Totals {
    fn new() -> Self {
        let reuse_pages = Recorder::with_significant_digits(1);
        Self { lowest_offset: u64::MAX, end_offset: 0, cold_pages: 0, reuse_pages }
    }
}

impl Reuse {
    pub(super) fn new(page_budget: usize) -> Self {
        Self {
            stack: LruStack::new(),
            hot: HotPages::default(),
            page_budget,
            sampling: 1,
            last_measured: [None; _],
            totals: Totals::new(),
        }
    }

    pub(super) fn limit_to(&mut self, page_budget: usize) {
        self.page_budget = page_budget;
        while self.stack.len() >= page_budget {
            self.halve_sample();
        }
    }

    /// Prepares for `request` to come soon. A long one has time to hide its own misses.
    #[inline]
    pub(super) fn prefetch(&self, request: &BlockRequest) {
        for page in pages_of(request).take(16) {
            // Fetching one fixed page instead is cheaper than a branch that cannot be predicted.
            self.stack.prefetch(select_unpredictable(
                is_followed(scramble(page), self.sampling),
                page,
                0,
            ));
        }
    }

    /// Touches the pages of a request that is not empty. Returns the reuse distance in bytes of
    /// its middle page if that is hot, or else of the nearest followed page, unless that is cold.
    #[inline]
    pub(super) fn distance(&mut self, request: &BlockRequest, is_sequential: bool) -> Option<u64> {
        let end_offset = request.offset.saturating_add(request.size.into());
        self.totals.lowest_offset = self.totals.lowest_offset.min(request.offset);
        self.totals.end_offset = self.totals.end_offset.max(end_offset);

        let kind = request.size.ilog2() as usize * 4
            + usize::from(request.op == BlockOp::Write) * 2
            + usize::from(is_sequential);
        let pages = pages_of(request);
        let middle = pages.start.midpoint(pages.end);
        let (mut nearest, mut hot_middle) = (u64::MAX, None);
        for page in pages {
            let (hash, sampling) = (scramble(page), self.sampling);
            let depth = is_followed(hash, sampling).then(|| self.stack.touch(page));
            if sampling > 1
                && let Some(distance) = self.hot.touch(hash, depth.is_some(), &self.stack, sampling)
            {
                self.totals.reuse_pages.record(distance, 1);
                if page == middle {
                    hot_middle = Some(distance.saturating_mul(PAGE));
                }
            } else if let Some(depth) = depth {
                let distance = self.count_followed(depth);
                if page.abs_diff(middle) < nearest {
                    nearest = page.abs_diff(middle);
                    self.last_measured[kind] = distance.map(|pages| pages.saturating_mul(PAGE));
                }
            }
        }
        hot_middle.or(self.last_measured[kind])
    }

    /// Counts an access to a followed page for all the pages that it stands for.
    #[inline]
    fn count_followed(&mut self, depth: Option<u32>) -> Option<u64> {
        let distance = depth.map(|depth| u64::from(depth) * self.sampling);
        if let Some(distance) = distance {
            self.totals.reuse_pages.record(distance, self.sampling);
        } else {
            self.totals.cold_pages += self.sampling;
            self.limit_to(self.page_budget);
        }
        distance
    }

    #[cold]
    fn halve_sample(&mut self) {
        self.sampling *= 2;
        let sampling = self.sampling;
        self.stack.retain(|page| is_followed(scramble(page), sampling));
        self.hot = HotPages::beside(self.page_budget);
    }

    /// The figures since the last seal, if anything was touched.
    pub(super) fn seal(&mut self) -> Option<Locality> {
        let totals = std::mem::replace(&mut self.totals, Totals::new());
        let (followed, sampling) = (self.stack.take_recent(), self.sampling);
        // One large scan must not leave a small working set unmeasured for ever.
        if sampling >= 64 && followed < 32 {
            *self = Self::new(self.page_budget);
        }
        let pages = u64::from(followed) * sampling;
        (totals.end_offset > 0).then(|| Locality {
            offsets: totals.lowest_offset..totals.end_offset,
            working_set_bytes: pages.saturating_mul(PAGE),
            is_exact: sampling == 1,
            cold_pages: totals.cold_pages,
            reuse_pages: totals.reuse_pages.finish(),
        })
    }
}

#[inline]
fn pages_of(request: &BlockRequest) -> Range<u64> {
    request.offset / PAGE..request.offset.saturating_add(request.size.into()).div_ceil(PAGE)
}

#[inline]
fn is_followed(hash: u64, sampling: u64) -> bool {
    hash & (sampling - 1) == 0
}
