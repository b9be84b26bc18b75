//! Numbers a stream's pages.
//!
//! Looking pages up is most of a study's cost. So this table can be told what will be asked of it next,
//! keeps a request's pages in the same cache lines, and grows in one sweep.

use std::hash::BuildHasher;

use foldhash::quality::RandomState;

use crate::memory;

/// So many pages in a row have their homes in a row.
const RUN: u64 = 8;
/// Takes a run past the one that it met. It is odd, so that it reaches every slot.
const STRIDE: usize = RUN as usize + 1;

/// The halves of a page's address, and one more than its number. Zeros are vacant.
type Slot = [u32; 3];

/// Open addressing, at most five eighths full.
#[derive(Debug)]
pub(crate) struct Numbers {
    slots: Vec<Slot>,
    len: usize,
    hasher: RandomState,
}

impl Default for Numbers {
    fn default() -> Self {
        Self { slots: vec![[0; 3]; 16], len: 0, hasher: RandomState::default() }
    }
}

impl Numbers {
    #[inline]
    pub(crate) fn prefetch(&self, address: u64) {
        iomold_events::prefetch(&raw const self.slots[self.home_of(address)]);
    }

    /// A page that has no number gets `next`.
    #[inline]
    pub(crate) fn of(&mut self, address: u64, next: u32) -> u32 {
        let key = [address as u32, (address >> 32) as u32];
        let mut index = self.home_of(address);
        while let [low, high, after] = self.slots[index]
            && after > 0
        {
            if [low, high] == key {
                return after - 1;
            }
            index = (index + STRIDE) & (self.slots.len() - 1);
        }
        self.slots[index] = [key[0], key[1], next + 1];
        self.len += 1;
        if 8 * self.len > 5 * self.slots.len() {
            self.grow();
        }
        next
    }

    #[cold]
    fn grow(&mut self) {
        let larger = vec![[0; 3]; 2 * self.slots.len()];
        memory::prefer_huge_pages(&larger);
        self.len = 0;
        for [low, high, after] in std::mem::replace(&mut self.slots, larger) {
            if after > 0 {
                self.of(u64::from(high) << 32 | u64::from(low), after - 1);
            }
        }
    }

    /// By the hash's highest bits, so that growing keeps the slots' order.
    #[inline]
    fn home_of(&self, address: u64) -> usize {
        let start = self.hasher.hash_one(address / RUN) >> (64 - self.slots.len().trailing_zeros());
        (start + address % RUN) as usize & (self.slots.len() - 1)
    }
}
