//! The pages touched most lately, whether or not a sample follows them.
//!
//! A few pages take most accesses of a skewed workload, so a sample by address has far too much or
//! far too little of their traffic. This small table sees all of it, and leaves the sample the rest.

use iomold_locality::{LruStack, Moment};

const MAX_SLOTS: usize = 4096;

#[derive(Debug, Default)]
pub(super) struct HotPages {
    /// A power of two of them. A page takes the place of whichever shares its slot.
    slots: Vec<Slot>,
    accesses: u32,
}

#[derive(Clone, Copy, Debug, Default)]
struct Slot {
    tag: u32,
    access: u32,
    moment: Moment,
}

impl HotPages {
    /// Takes a small part of the memory that following `page_budget` pages does.
    pub(super) fn beside(page_budget: usize) -> Self {
        let slots = (page_budget / 16).next_power_of_two().min(MAX_SLOTS);
        Self { slots: vec![Slot::default(); slots], accesses: 0 }
    }

    /// Notes an access to the page with `hash`. Returns about how many pages came between it and
    /// the last, if that is still known. `sample` has one page in `sampling`, and if this one
    /// `is_followed` it is on top already.
    #[inline]
    pub(super) fn touch(
        &mut self,
        hash: u64,
        is_followed: bool,
        sample: &LruStack,
        sampling: u64,
    ) -> Option<u64> {
        // The low bits choose the sample, and the slot must not depend on that.
        let index = (hash >> 48) as usize & (self.slots.len() - 1);
        let now = Slot { tag: (hash >> 16) as u32, access: self.accesses, moment: sample.now() };
        let last = std::mem::replace(&mut self.slots[index], now);
        self.accesses = self.accesses.wrapping_add(1);
        if last.tag != now.tag {
            return None;
        }
        let others = sample.touched_since(last.moment)?.saturating_sub(is_followed.into());
        // The sample is too coarse for the shortest distances, which the count of accesses bounds.
        let accesses_between = now.access.wrapping_sub(last.access).wrapping_sub(1);
        Some((u64::from(others) * sampling).max(sampling / 2).min(accesses_between.into()))
    }
}
