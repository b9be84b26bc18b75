//! Samples of the pages and files that a model used. They let two models tell what they share.
//!
//! Every item has a key, which is a hash of it. A sample holds all items whose keys are below a
//! bound, and lowers the bound to stay small. Below the lower of their bounds, two samples have
//! therefore made the same choice about every item.

mod keys;
mod pages;

pub(crate) use self::{
    keys::{KeyCollector, KeySample},
    pages::{PageSample, SampledPage, page_key},
};
use crate::Locality;

/// Keys are below this, so a sample with this bound holds everything.
pub(crate) const ALL_KEYS: u64 = 1 << 40;
/// The most items in a model's sample. Counts made from so many are about 1.6% off.
pub(crate) const MAX_SAMPLE: usize = 4096;

/// How many items a model keeps in its sample.
pub(crate) fn sample_size(requests: u64, is_segment: bool) -> usize {
    // A model that stands alone must stay far smaller than its trace.
    if is_segment { MAX_SAMPLE } else { (requests / 1024).clamp(128, MAX_SAMPLE as u64) as usize }
}

/// The highest bound, up to `bound`, that at most `size` of `keys` are below.
fn bound_for(mut keys: Vec<u64>, size: usize, bound: u64) -> u64 {
    if keys.len() <= size {
        return bound;
    }
    let (_, first_left_out, _) = keys.select_nth_unstable(size);
    (*first_left_out).clamp(1, bound)
}

/// The pages that a series of models of one stream has touched, in bounded memory.
#[derive(Debug, Default)]
pub struct PageHistory(KeySample);

impl PageHistory {
    /// Adds the next model's pages. Returns how many of them no earlier one touched, which is an
    /// estimate past 4,096 pages.
    pub fn add(&mut self, locality: &Locality) -> u64 {
        let Some(sample) = &locality.sample else { return locality.cold_pages };
        let later = sample.keys();
        let (mut comparable, mut new) = (0u64, 0u64);
        for &key in later.keys.iter().filter(|key| **key < self.0.bound) {
            comparable += 1;
            new += u64::from(!self.0.contains(key));
        }
        self.0 = self.0.union(&later);
        let share = if comparable == 0 { 1.0 } else { new as f64 / comparable as f64 };
        (locality.cold_pages as f64 * share).round() as u64
    }
}
