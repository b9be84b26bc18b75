//! Reuse distance and working set in bounded memory.
//!
//! Every page is followed while they all fit. Each time they no longer do, half are dropped by a
//! hash of their address, and distances among the rest are scaled up (SHARDS). From then on the
//! hottest pages are counted apart.

use std::hint::select_unpredictable;

use iomold_events::{BlockOp, BlockRequest};
use iomold_locality::{LruStack, PAGE, is_sampled, pages_of, scramble};

use super::hot_pages::HotPages;
use crate::{
    Locality,
    distribution::Recorder,
    sample::{ALL_KEYS, MAX_SAMPLE, PageSample, SampledPage, page_key},
};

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
    lowest_offset: u64,
    end_offset: u64,
    cold_pages: u64,
    /// In pages.
    distances: Recorder,
    /// Part of the followed pages. Their last touches are filled in at the end.
    sample: PageSample,
}

impl Reuse {
    pub(super) fn new(page_budget: usize) -> Self {
        Self {
            stack: LruStack::new(),
            hot: HotPages::default(),
            page_budget,
            sampling: 1,
            last_measured: [None; _],
            lowest_offset: u64::MAX,
            end_offset: 0,
            cold_pages: 0,
            distances: Recorder::with_significant_digits(1),
            sample: PageSample::default(),
        }
    }

    pub(super) fn limit_to(&mut self, page_budget: usize) {
        self.page_budget = page_budget;
        while self.stack.pages() >= page_budget {
            self.halve_sample();
        }
    }

    /// Prepares for `request` to come soon. A long one has time to hide its own misses.
    #[inline]
    pub(super) fn prefetch(&self, request: &BlockRequest) {
        for page in pages_of(request.offset, request.size).take(16) {
            // Fetching one fixed page instead is cheaper than a branch that cannot be predicted.
            self.stack.prefetch(select_unpredictable(
                is_sampled(scramble(page), self.sampling),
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
        self.lowest_offset = self.lowest_offset.min(request.offset);
        self.end_offset = self.end_offset.max(end_offset);

        let kind = request.size.ilog2() as usize * 4
            + usize::from(request.op == BlockOp::Write) * 2
            + usize::from(is_sequential);
        let pages = pages_of(request.offset, request.size);
        let middle = pages.start.midpoint(pages.end);
        let (mut nearest, mut hot_middle) = (u64::MAX, None);
        for page in pages {
            let (hash, sampling) = (scramble(page), self.sampling);
            let depth = is_sampled(hash, sampling).then(|| self.stack.touch(page));
            if sampling > 1
                && let Some(distance) = self.hot.touch(hash, depth.is_some(), &self.stack, sampling)
            {
                self.distances.record(distance, 1);
                if page == middle {
                    hot_middle = Some(distance.saturating_mul(PAGE));
                }
            } else if let Some(depth) = depth {
                if depth.is_none() {
                    self.sample_first_touch(page, request.op);
                }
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
            self.distances.record(distance, self.sampling);
        } else {
            self.cold_pages += self.sampling;
            self.limit_to(self.page_budget);
        }
        distance
    }

    #[inline]
    fn sample_first_touch(&mut self, number: u64, op: BlockOp) {
        if page_key(number) < self.sample.bound {
            let is_written_first = op == BlockOp::Write;
            self.sample.pages.push(SampledPage { number, last_touch: 0, is_written_first });
            if self.sample.pages.len() == 2 * MAX_SAMPLE {
                self.sample.limit_to(MAX_SAMPLE);
            }
        }
    }

    #[cold]
    fn halve_sample(&mut self) {
        self.sampling *= 2;
        let sampling = self.sampling;
        self.stack.retain(|page| is_sampled(scramble(page), sampling));
        self.sample.lower_bound_to(ALL_KEYS / sampling);
        self.hot = HotPages::beside(self.page_budget);
    }

    /// The figures so far, if anything was touched. It then starts afresh.
    pub(super) fn seal(&mut self, sample_size: usize) -> Option<Locality> {
        let mut done = std::mem::replace(self, Self::new(self.page_budget));
        done.sample.limit_to(sample_size);
        for page in &mut done.sample.pages {
            page.last_touch = done.stack.last_touch(page.number).unwrap_or(0);
        }
        done.sample.renumber();
        let pages = done.stack.pages() as u64 * done.sampling;
        (done.end_offset > 0).then(|| Locality {
            offsets: done.lowest_offset..done.end_offset,
            working_set_bytes: pages.saturating_mul(PAGE),
            is_exact: done.sampling == 1,
            cold_pages: done.cold_pages,
            reuse_pages: done.distances.finish(),
            sample: Some(done.sample),
        })
    }
}
