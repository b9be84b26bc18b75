//! Finds untouched pages where trying at random does not, or would scatter them too widely.

use std::ops::Range;

use fastrand::Rng;

use super::extents::Extents;

/// So many that no device takes them for sequential streams.
const MAX_LANES: u64 = 65_536;

/// The address range is cut into lanes, and each fills from its start.
#[derive(Debug)]
pub(super) struct Frontier {
    /// What may still be untouched of each.
    lanes: Vec<Range<u64>>,
}

impl Frontier {
    pub(super) fn new(pages: &Range<u64>, requests: u64) -> Self {
        let lanes = (requests / 16).clamp(1, MAX_LANES);
        let width = ((pages.end - pages.start) / lanes).max(64).next_power_of_two();
        let lane =
            |index: u64| (index * width).max(pages.start)..((index + 1) * width).min(pages.end);
        Self { lanes: (pages.start / width..pages.end.div_ceil(width)).map(lane).collect() }
    }

    pub(super) fn gap(&mut self, extents: &Extents, random: &mut Rng) -> Option<Range<u64>> {
        while !self.lanes.is_empty() {
            let index = random.usize(..self.lanes.len());
            let lane = &mut self.lanes[index];
            let found = extents.gap(lane.start, 1);
            lane.start = found.as_ref().map_or_else(|page| *page, |gap| gap.start);
            if lane.is_empty() {
                self.lanes.swap_remove(index);
            } else if let Ok(gap) = found {
                return Some(gap);
            }
        }
        None
    }
}
