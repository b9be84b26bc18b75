//! Suggests addresses that are likely to suit a request.

use std::ops::Range;

use fastrand::Rng;
use iomold_trace::BlockOp;

use super::{
    card::{Card, NO_VALUE, Want},
    extents::Extents,
    frontier::Frontier,
    ledger::Aim,
};
use crate::{
    PAGE,
    recent::{RECENT, RecentEnds},
};

/// The addresses of a stream, and what has been done with them.
#[derive(Debug)]
pub(super) struct Space {
    pub(super) offsets: Range<u64>,
    pub(super) extents: Extents,
    pub(super) recent: RecentEnds,
    /// A bit for each recent request that was a write, the last request lowest.
    recent_writes: u32,
    frontier: Frontier,
    /// There may be more extents than can be followed, so they must adjoin to be joined.
    is_crowded: bool,
}

/// What a request is after.
#[derive(Clone, Copy, Debug)]
pub(super) struct Quest<'a> {
    pub(super) card: &'a Card,
    pub(super) size: u32,
    pub(super) jump: Want,
    pub(super) aim: Aim,
}

impl Space {
    pub(super) fn new(offsets: Range<u64>, requests: u64, footprint: u64, limit: usize) -> Self {
        Self {
            frontier: Frontier::new(&pages_of(&offsets), requests),
            offsets,
            extents: Extents::new(limit),
            recent: RecentEnds::new(),
            recent_writes: 0,
            is_crowded: requests.min(footprint) > limit as u64 / 2,
        }
    }

    pub(super) fn touch(&mut self, op: BlockOp, offset: u64, size: u32, run: u32) {
        self.recent.push(offset, size, run);
        self.recent_writes = self.recent_writes << 1 | u32::from(op == BlockOp::Write);
        self.extents.touch(pages_of(&(offset..offset + u64::from(size))));
    }

    /// Each `attempt` tries another way.
    pub(super) fn propose(
        &mut self,
        quest: Quest<'_>,
        attempt: u32,
        random: &mut Rng,
    ) -> Option<u64> {
        let Quest { card, size, jump, aim } = quest;
        // From there, a scan can cover the whole range in one run.
        if self.extents.pages() == 0 && card.region.admits(self.offsets.start) {
            return Some(self.offsets.start);
        }
        if jump.high == 0 && !attempt.is_multiple_of(2) {
            return self.recent.end(random.u8(1..=RECENT as u8));
        }
        let pages =
            u64::from(size).div_ceil(PAGE) + u64::from(card.alignment.high < PAGE && size > 512);
        // A jump that could lead anywhere is best left to chance.
        let is_bounded = jump.high > 0 && jump.high < (self.offsets.end - self.offsets.start) / 64;
        let is_bounded = is_bounded && (attempt > 0 || jump.low <= PAGE || aim.depth == NO_VALUE);
        let spot = if is_bounded || attempt % 4 == 3 {
            self.beside_recent(card.op, jump, random)
        } else {
            None
        };
        let spot = spot.filter(|spot| card.region.admits(*spot));
        let is_directed = spot.is_some() || card.region.known().is_some();
        let spot = spot.unwrap_or_else(|| self.anywhere(card, random)) / PAGE;

        let range = if aim.depth != NO_VALUE {
            let is_shallow = aim.depth < RECENT as u64 * pages;
            if is_directed && attempt.is_multiple_of(2) != is_shallow {
                self.extents.near(spot, aim.band.low..aim.band.high)?
            } else {
                self.extents.at_depth(aim.depth, random)?
            }
        } else if self.is_crowded && !is_directed && attempt == 0 || attempt % 3 == 2 && !is_bounded
        {
            self.frontier.gap(&self.extents, random)?
        } else {
            let gap = self.extents.gap(spot, pages).ok();
            let gap = gap.filter(|gap| gap.start + pages <= pages_of(&self.offsets).end);
            gap.or_else(|| self.frontier.gap(&self.extents, random))?
        };
        // A run that starts where an earlier one did can follow it all the way.
        let slack =
            if aim.depth == NO_VALUE { 0 } else { (range.end - range.start).saturating_sub(pages) };
        let page =
            range.start + if attempt < 2 && slack < 4 * pages { 0 } else { random.u64(..=slack) };
        Some(align(card, size, page, range.end, random))
    }

    /// Within the card's region, if it has one.
    pub(super) fn anywhere(&self, card: &Card, random: &mut Rng) -> u64 {
        let Range { start, end } = self.offsets;
        let (low, high) = (card.region.low.max(start), card.region.high.min(end - 1));
        if low <= high { random.u64(low..=high) } else { random.u64(start..end) }
    }

    fn beside_recent(&self, op: BlockOp, jump: Want, random: &mut Rng) -> Option<u64> {
        // Reads keep to reads and writes to writes, or they would get in the way of a log or a scan.
        let alike = if op == BlockOp::Write { self.recent_writes } else { !self.recent_writes };
        let first = random.u32(..RECENT as u32);
        let lag = (first + alike.rotate_right(first).trailing_zeros()) % RECENT as u32 + 1;
        let end = self.recent.end(lag as u8).or_else(|| self.recent.end(1))?;
        let low = jump.known()?.low.max(PAGE) as f64;
        let high = jump.high.min(self.offsets.end - self.offsets.start) as f64;
        let distance = (low * (high / low).powf(random.f64())) as u64;
        let mut sides = [end.checked_add(distance), end.checked_sub(distance)];
        sides.rotate_left(usize::from(random.bool()));
        sides.into_iter().flatten().find(|offset| self.offsets.contains(offset))
    }

    /// Moves a request that sticks out of the address range back in.
    pub(super) fn confine(&self, offset: u64, size: u32) -> u64 {
        offset.min(self.offsets.end.saturating_sub(size.into())).max(self.offsets.start)
    }
}

pub(super) fn pages_of(offsets: &Range<u64>) -> Range<u64> {
    offsets.start / PAGE..offsets.end.div_ceil(PAGE)
}

/// An offset with the card's alignment, in or near `page` and before the page `end` if possible.
pub(super) fn align(card: &Card, size: u32, page: u64, end: u64, random: &mut Rng) -> u64 {
    let offset = page * PAGE;
    let Some(Want { low, high }) = card.alignment.known() else { return offset };
    if high < PAGE {
        let grain = low.next_power_of_two().min(PAGE / 2);
        return offset + grain * random.u64(1..PAGE / grain);
    }
    let natural = 1 << size.trailing_zeros().min(high.ilog2()).min(16);
    let alignment = low.min(1 << 40).next_power_of_two();
    let fits = |offset: &u64| (offset + u64::from(size)).div_ceil(PAGE) <= end;
    let rounded_up = [alignment.max(natural), alignment].map(|to| offset.next_multiple_of(to));
    rounded_up.into_iter().find(fits).unwrap_or(offset - offset % alignment)
}
