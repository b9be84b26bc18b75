//! Exact LRU stack distances, in close to constant time.
//!
//! Each access takes the next tick of a clock, and a page's earlier tick becomes a hole. The
//! distinct pages touched since a tick are the later ticks less the later holes.

use super::{holes::Holes, page_table::PageTable};

/// Pages in order of their last use.
#[derive(Debug)]
pub struct LruStack {
    last_tick: PageTable,
    holes: Holes,
    clock: u32,
    /// Counts the times that the ticks were given out afresh. It is never that of a default `Moment`.
    numbering: u32,
}

/// A reading of a stack's clock.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Moment {
    numbering: u32,
    tick: u32,
}

impl LruStack {
    /// With no pages.
    #[expect(clippy::new_without_default, reason = "it is not for general use")]
    pub fn new() -> Self {
        Self {
            last_tick: PageTable::with_room(0),
            holes: Holes::with_room(0),
            clock: 0,
            numbering: 1,
        }
    }

    pub(super) fn len(&self) -> usize {
        self.last_tick.len()
    }

    /// Puts `page` on top. Returns how many pages were above it, unless it is new.
    #[inline]
    pub fn touch(&mut self, page: u64) -> Option<u32> {
        if self.clock == self.holes.room() {
            self.renumber();
        }
        let previous = self.last_tick.insert(page, self.clock);
        let depth = previous.map(|tick| {
            self.holes.insert(tick);
            self.pages_since(tick)
        });
        self.clock += 1;
        depth
    }

    /// Prepares for `page` to be touched soon.
    #[inline]
    pub(super) fn prefetch(&self, page: u64) {
        self.last_tick.prefetch(page);
    }

    /// Forgets the pages that fail `keep`.
    pub(super) fn retain(&mut self, keep: impl Fn(u64) -> bool) {
        self.last_tick.retain(|page, tick| {
            let is_kept = keep(page);
            if !is_kept {
                self.holes.insert(tick);
            }
            is_kept
        });
        self.renumber();
    }

    /// A number that is larger for a page that was touched later.
    pub(super) fn last_touch(&self, page: u64) -> Option<u32> {
        self.last_tick.get(page)
    }

    #[inline]
    pub(super) fn now(&self) -> Moment {
        Moment { numbering: self.numbering, tick: self.clock }
    }

    /// Counts the distinct pages touched since `moment`, unless the clock has been set back since.
    #[inline]
    pub(super) fn touched_since(&self, moment: Moment) -> Option<u32> {
        (moment.numbering == self.numbering).then(|| self.pages_since(moment.tick))
    }

    #[inline]
    fn pages_since(&self, tick: u32) -> u32 {
        self.clock - tick - self.holes.count_from(tick)
    }

    /// Closes the holes, which keeps the clock in proportion to the pages.
    #[cold]
    fn renumber(&mut self) {
        let closed = self.holes.closed_up();
        self.last_tick.map_ticks(&closed);
        drop(closed);
        self.numbering = self.numbering.checked_add(1).unwrap_or(1);
        self.clock = self.len() as u32;
        self.holes = Holes::with_room(self.clock * 4);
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
