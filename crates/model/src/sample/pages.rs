//! A sample of pages, with the order in which they were first and last touched.

use iomold_locality::scramble;

use super::{ALL_KEYS, KeySample, bound_for};

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct PageSample {
    /// From 1 to [`ALL_KEYS`].
    pub(crate) bound: u64,
    /// All whose keys are below the bound, in the order of their first touches.
    pub(crate) pages: Vec<SampledPage>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct SampledPage {
    /// Its offset, divided by the size of a page.
    pub(crate) number: u64,
    /// Larger for a page whose last touch came later.
    pub(crate) last_touch: u32,
    /// Whether its first touch was a write.
    pub(crate) is_written_first: bool,
}

/// The builder follows the pages whose hashes end in zeros. Reversed, those have the lowest keys,
/// so a sample never needs a page that is not followed.
#[inline]
pub(crate) fn page_key(number: u64) -> u64 {
    scramble(number).reverse_bits() >> (u64::BITS - ALL_KEYS.ilog2())
}

impl Default for PageSample {
    fn default() -> Self {
        Self { bound: ALL_KEYS, pages: Vec::new() }
    }
}

impl PageSample {
    pub(crate) fn is_whole(&self) -> bool {
        self.bound == ALL_KEYS
    }

    pub(crate) fn lower_bound_to(&mut self, bound: u64) {
        self.bound = self.bound.min(bound.max(1));
        self.pages.retain(|page| page_key(page.number) < self.bound);
    }

    pub(crate) fn limit_to(&mut self, size: usize) {
        let keys = self.pages.iter().map(|page| page_key(page.number)).collect();
        self.lower_bound_to(bound_for(keys, size, self.bound));
    }

    /// The places of the pages, in the order of their last touches.
    pub(crate) fn by_last_touch(&self) -> Vec<usize> {
        let mut places: Vec<usize> = (0..self.pages.len()).collect();
        places.sort_by_key(|place| self.pages[*place].last_touch);
        places
    }

    /// Numbers the last touches from zero, without gaps.
    pub(crate) fn renumber(&mut self) {
        for (rank, place) in (0..).zip(self.by_last_touch()) {
            self.pages[place].last_touch = rank;
        }
    }

    pub(super) fn keys(&self) -> KeySample {
        let keys = self.pages.iter().map(|page| page_key(page.number)).collect();
        KeySample::new(keys, usize::MAX, self.bound)
    }
}
