//! A sample that keeps only keys: enough to count what is distinct in several sets together.

use foldhash::HashSet;

use super::{ALL_KEYS, MAX_SAMPLE, bound_for};

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct KeySample {
    /// From 1 to [`ALL_KEYS`].
    pub(crate) bound: u64,
    /// All those below the bound, in rising order.
    pub(crate) keys: Vec<u64>,
}

impl Default for KeySample {
    fn default() -> Self {
        Self { bound: ALL_KEYS, keys: Vec::new() }
    }
}

impl KeySample {
    /// From every key below `bound`, in any order. It keeps at most `size` of them.
    pub(super) fn new(mut keys: Vec<u64>, size: usize, bound: u64) -> Self {
        keys.sort_unstable();
        keys.dedup();
        let bound = bound_for(keys.clone(), size, bound);
        keys.retain(|key| *key < bound);
        Self { bound, keys }
    }

    pub(super) fn contains(&self, key: u64) -> bool {
        self.keys.binary_search(&key).is_ok()
    }

    pub(crate) fn union(&self, other: &Self) -> Self {
        let keys = [&self.keys[..], &other.keys[..]].concat();
        Self::new(keys, MAX_SAMPLE, self.bound.min(other.bound))
    }

    pub(crate) fn is_whole(&self) -> bool {
        self.bound == ALL_KEYS
    }

    /// How many distinct items it was taken from.
    pub(crate) fn population(&self) -> u64 {
        (self.keys.len() as f64 * (ALL_KEYS as f64 / self.bound as f64)).round() as u64
    }
}

/// Makes a [`KeySample`] from items that come one by one, any number of times each.
#[derive(Debug)]
pub(crate) struct KeyCollector {
    bound: u64,
    keys: HashSet<u64>,
}

impl Default for KeyCollector {
    fn default() -> Self {
        Self { bound: ALL_KEYS, keys: HashSet::default() }
    }
}

impl KeyCollector {
    /// The high bits of `hash` become the key.
    #[inline]
    pub(crate) fn add(&mut self, hash: u64) {
        let key = hash >> (u64::BITS - ALL_KEYS.ilog2());
        if key < self.bound && self.keys.insert(key) && self.keys.len() > MAX_SAMPLE * 3 / 2 {
            let bound = bound_for(self.keys.iter().copied().collect(), MAX_SAMPLE, self.bound);
            self.keys.retain(|key| *key < bound);
            self.bound = bound;
        }
    }

    pub(crate) fn finish(self, size: usize) -> KeySample {
        KeySample::new(self.keys.into_iter().collect(), size, self.bound)
    }
}
