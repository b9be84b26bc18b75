//! A map from pages to ticks that can be told what will be asked of it next.
//!
//! Looking pages up is a chain of cache misses, and the builder's largest cost. Unlike a general
//! hash map, this one takes one miss for a page and can start it early.

use std::hash::BuildHasher;

use foldhash::fast::RandomState;

/// No page has this number, since pages are offsets divided by their size.
const VACANT: u64 = u64::MAX;

#[derive(Clone, Copy, Debug)]
#[repr(C, packed(4))]
struct Slot {
    page: u64,
    tick: u32,
}

/// Open addressing with linear probing, at most half full.
#[derive(Debug)]
pub(crate) struct PageTable {
    slots: Vec<Slot>,
    len: usize,
    hasher: RandomState,
}

impl PageTable {
    pub(crate) fn with_room(pages: usize) -> Self {
        let slots = vec![Slot { page: VACANT, tick: 0 }; (2 * pages + 2).next_power_of_two()];
        Self { slots, len: 0, hasher: RandomState::default() }
    }

    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.len
    }

    pub(crate) fn get(&self, page: u64) -> Option<u32> {
        let slot = self.slots[self.slot_of(page)];
        (slot.page == page).then_some(slot.tick)
    }

    /// Returns the page's earlier tick.
    #[inline]
    pub(crate) fn insert(&mut self, page: u64, tick: u32) -> Option<u32> {
        let index = self.slot_of(page);
        let old = std::mem::replace(&mut self.slots[index], Slot { page, tick });
        if old.page == page {
            return Some(old.tick);
        }
        self.len += 1;
        if 2 * self.len > self.slots.len() {
            self.retain(|_, _| true);
        }
        None
    }

    #[inline]
    pub(crate) fn prefetch(&self, page: u64) {
        iomold_events::prefetch(&raw const self.slots[self.home_of(page)]);
    }

    pub(crate) fn map_ticks(&mut self, new_tick: impl Fn(u32) -> u32) {
        for slot in self.slots.iter_mut().filter(|slot| slot.page != VACANT) {
            slot.tick = new_tick(slot.tick);
        }
    }

    /// Also resizes the table to suit what is kept.
    #[cold]
    pub(crate) fn retain(&mut self, mut keep: impl FnMut(u64, u32) -> bool) {
        let mut kept = std::mem::take(&mut self.slots);
        kept.retain(|&Slot { page, tick }| page != VACANT && keep(page, tick));
        *self = Self::with_room(kept.len());
        for Slot { page, tick } in kept {
            self.insert(page, tick);
        }
    }

    /// Where the page is, or else where it would go.
    #[inline]
    fn slot_of(&self, page: u64) -> usize {
        let mut index = self.home_of(page);
        while self.slots[index].page != page && self.slots[index].page != VACANT {
            index = (index + 1) & (self.slots.len() - 1);
        }
        index
    }

    #[inline]
    fn home_of(&self, page: u64) -> usize {
        self.hasher.hash_one(page) as usize & (self.slots.len() - 1)
    }
}
