//! An LRU stack of pages by their numbers.

use crate::{clock::LruClock, page_table::PageTable};

/// Pages in order of their last use.
#[derive(Debug)]
pub struct LruStack {
    last_tick: PageTable,
    clock: LruClock,
    /// Counts the times that the ticks were given out afresh. It is never that of a default `Moment`.
    numbering: u32,
}

/// A reading of a stack's clock.
#[derive(Clone, Copy, Debug, Default)]
pub struct Moment {
    numbering: u32,
    tick: u32,
}

impl Default for LruStack {
    fn default() -> Self {
        Self::new()
    }
}

impl LruStack {
    /// With no pages.
    pub fn new() -> Self {
        Self { last_tick: PageTable::with_room(0), clock: LruClock::default(), numbering: 1 }
    }

    /// How many pages it has.
    #[inline]
    pub fn pages(&self) -> usize {
        self.last_tick.len()
    }

    /// Puts `page` on top. Returns how many pages were above it, unless it is new.
    #[inline]
    pub fn touch(&mut self, page: u64) -> Option<u32> {
        if self.clock.is_full() {
            self.renumber();
        }
        let previous = self.last_tick.insert(page, self.clock.now());
        self.clock.access(previous)
    }

    /// Prepares for `page` to be touched soon.
    #[inline]
    pub fn prefetch(&self, page: u64) {
        self.last_tick.prefetch(page);
    }

    /// Forgets the pages that fail `keep`.
    pub fn retain(&mut self, keep: impl Fn(u64) -> bool) {
        self.last_tick.retain(|page, tick| {
            let is_kept = keep(page);
            if !is_kept {
                self.clock.remove(tick);
            }
            is_kept
        });
        self.renumber();
    }

    /// A number that is larger for a page that was touched later.
    pub fn last_touch(&self, page: u64) -> Option<u32> {
        self.last_tick.get(page)
    }

    /// For [`Self::touched_since`].
    #[inline]
    pub fn now(&self) -> Moment {
        Moment { numbering: self.numbering, tick: self.clock.now() }
    }

    /// Counts the distinct pages touched since `moment`, unless the clock has been set back since.
    #[inline]
    pub fn touched_since(&self, moment: Moment) -> Option<u32> {
        (moment.numbering == self.numbering).then(|| self.clock.pages_since(moment.tick))
    }

    #[cold]
    fn renumber(&mut self) {
        self.last_tick.map_ticks(self.clock.renumber(self.last_tick.len()));
        self.numbering = self.numbering.checked_add(1).unwrap_or(1);
    }
}

#[cfg(test)]
mod tests {
    use proptest::{collection::vec, prelude::*, test_runner::RngSeed};

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig {
            cases: 24,
            rng_seed: RngSeed::Fixed(1),
            failure_persistence: None,
            ..ProptestConfig::default()
        })]

        #[test]
        fn agrees_with_a_plain_list(pages in vec(prop_oneof![0..8u64, 0..1500u64], 0..20_000)) {
            let (mut stack, mut list) = (LruStack::new(), Vec::new());
            for (step, page) in pages.into_iter().enumerate() {
                let depth = list.iter().rev().position(|other| *other == page);
                list.retain(|other| *other != page);
                list.push(page);
                prop_assert_eq!(stack.touch(page), depth.map(|depth| depth as u32));

                if step % 7001 == 7000 {
                    stack.retain(|page| page % 3 != 0);
                    list.retain(|page| page % 3 != 0);
                }
            }
            prop_assert!(list.is_sorted_by_key(|page| stack.last_touch(*page).unwrap()));
        }
    }
}
