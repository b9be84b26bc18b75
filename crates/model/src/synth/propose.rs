//! Suggests addresses that are likely to suit a request.

use std::ops::Range;

use fastrand::Rng;
use iomold_events::BlockOp;
use iomold_locality::PAGE;

use super::{
    extents::Extents,
    frontier::Frontier,
    reuse_control::Aim,
    template::{NO_VALUE, Template, Want},
};
use crate::recent::{RECENT, RecentEnds};

/// The addresses of a stream, and what has been done with them.
#[derive(Debug)]
pub(super) struct Space {
    pub(super) offsets: Range<u64>,
    pub(super) extents: Extents,
    pub(super) recent: RecentEnds,
    /// A bit for each recent request that was a write, the last request lowest.
    recent_writes: u32,
    /// Of the last request that reused a page from beyond the recent ones.
    pub(super) last_depth: u64,
    frontier: Frontier,
    /// There may be more extents than can be followed, so they must adjoin to be joined.
    is_crowded: bool,
}

/// What a request is after.
#[derive(Clone, Copy, Debug)]
pub(super) struct Quest<'a> {
    pub(super) template: &'a Template,
    pub(super) size: u32,
    pub(super) jump: Want,
    pub(super) aim: Aim,
    /// From [`skew`]. It is drawn once, or the search would favour those that touch fewer pages.
    pub(super) skew: u64,
}

impl Space {
    pub(super) fn new(offsets: Range<u64>, requests: u64, footprint: u64, limit: usize) -> Self {
        Self {
            frontier: Frontier::new(&pages_of(&offsets), requests),
            offsets,
            extents: Extents::new(limit),
            recent: RecentEnds::new(),
            recent_writes: 0,
            last_depth: 0,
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
        let Quest { template, size, jump, aim, skew } = quest;
        // From there, a scan can cover the whole range in one run.
        if self.extents.pages() == 0 && template.region.admits(self.offsets.start) {
            return Some(self.offsets.start);
        }
        if jump.high == 0 && !attempt.is_multiple_of(2) {
            return self.recent.end(random.u8(1..=RECENT as u8));
        }
        let pages = (skew + u64::from(size)).div_ceil(PAGE);
        let is_near = jump.high > 0 && jump.high < (self.offsets.end - self.offsets.start) / 64;
        // A seek is left to chance at first, which mostly gets it right.
        let is_led =
            is_near && (attempt > 0 || jump.low <= PAGE || aim.depth == NO_VALUE) || attempt == 3;
        let spot = is_led.then(|| self.beside_recent(quest, attempt, random)).flatten();
        let spot = spot.filter(|spot| template.region.admits(*spot));
        let spot =
            spot.or_else(|| template.region.known().map(|_| self.anywhere(template, random)));
        let spot = spot.map(|offset| offset / PAGE);

        let (page, end) = if aim.depth == NO_VALUE {
            let gap = self.untouched(template, pages, spot, attempt, random)?;
            (gap.start, gap.end)
        } else {
            let extent = self.touched(quest, pages, spot, attempt, random)?;
            // A run that starts where an earlier one did can follow it all the way.
            let slack = (extent.end - extent.start).saturating_sub(pages);
            (
                extent.start
                    + if attempt < 2 && slack < 4 * pages { 0 } else { random.u64(..=slack) },
                extent.end,
            )
        };
        Some(align(template, size, page, end) + skew)
    }

    fn touched(
        &self,
        Quest { jump, aim, .. }: Quest<'_>,
        pages: u64,
        spot: Option<u64>,
        attempt: u32,
        random: &mut Rng,
    ) -> Option<Range<u64>> {
        let is_shallow = aim.depth < RECENT as u64 * pages;
        // What came after the last page that was reused has now risen to its depth. Going on there
        // retraces an earlier pass, with its strides.
        let retraces =
            attempt == 0 && spot.is_some() && !is_shallow && aim.band.admits(self.last_depth);
        match spot {
            _ if retraces => self.extents.at_depth(self.last_depth, random),
            Some(spot) if attempt.is_multiple_of(2) != is_shallow => {
                // In the end, the right seek at the wrong depth is worth putting forward.
                let anyway = (attempt > 3 && jump.low > PAGE).then_some(spot..spot + pages);
                self.extents.near(spot, aim.band.low..aim.band.high).or(anyway)
            }
            _ => self.extents.at_depth(aim.depth, random),
        }
    }

    fn untouched(
        &mut self,
        template: &Template,
        pages: u64,
        spot: Option<u64>,
        attempt: u32,
        random: &mut Rng,
    ) -> Option<Range<u64>> {
        if spot.is_none() && (self.is_crowded && attempt == 0 || attempt % 3 == 2) {
            return self.frontier.gap(&self.extents, random);
        }
        let spot = spot.unwrap_or_else(|| self.anywhere(template, random) / PAGE);
        let gap = self.extents.gap(spot, pages).ok();
        let gap = gap.filter(|gap| gap.start + pages <= pages_of(&self.offsets).end);
        gap.or_else(|| self.frontier.gap(&self.extents, random))
    }

    /// Within the template's region, if it has one.
    pub(super) fn anywhere(&self, template: &Template, random: &mut Rng) -> u64 {
        let Range { start, end } = self.offsets;
        let (low, high) = (template.region.low.max(start), template.region.high.min(end - 1));
        if low <= high { random.u64(low..=high) } else { random.u64(start..end) }
    }

    fn beside_recent(&self, quest: Quest<'_>, attempt: u32, random: &mut Rng) -> Option<u64> {
        let Quest { template, size, jump, aim, .. } = quest;
        // Reads keep to reads and writes to writes, or they would get in the way of a log or a scan.
        let alike =
            if template.op == BlockOp::Write { self.recent_writes } else { !self.recent_writes };
        let first = random.u32(..RECENT as u32);
        let mut lag = (first + alike.rotate_right(first).trailing_zeros()) % RECENT as u32 + 1;
        // Once the neighbourhood is full, there is room only just past the latest request.
        let is_pushing_on = aim.depth == NO_VALUE && matches!(attempt, 1 | 2);
        if is_pushing_on {
            lag = alike.trailing_zeros() % RECENT as u32 + 1;
        }
        let end = self.recent.end(lag as u8).or_else(|| self.recent.end(1))?;
        let low = jump.known()?.low.max(PAGE) as f64;
        let high = jump.high.min(self.offsets.end - self.offsets.start) as f64;
        let distance = (low * (high / low).powf(random.f64())) as u64;
        let behind = distance.max((2 * u64::from(size)).min(jump.high));
        let mut sides = [end.checked_add(distance), end.checked_sub(behind)];
        sides.rotate_left(usize::from(if is_pushing_on { attempt == 2 } else { random.bool() }));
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

/// How far into its page a request starts.
pub(super) fn skew(template: &Template, random: &mut Rng) -> u64 {
    let grain = template.alignment.low.min(PAGE / 2).next_power_of_two();
    if template.alignment.high < PAGE { grain * random.u64(1..PAGE / grain) } else { 0 }
}

/// The start of a page with the template's alignment, from `page` on, if one fits before the page `end`.
pub(super) fn align(template: &Template, size: u32, page: u64, end: u64) -> u64 {
    let offset = page * PAGE;
    let Some(Want { low, high: high @ PAGE.. }) = template.alignment.known() else { return offset };
    let natural = 1 << size.trailing_zeros().min(high.ilog2()).min(16);
    let alignment = low.min(1 << 40).next_power_of_two();
    let fits = |offset: &u64| (offset + u64::from(size)).div_ceil(PAGE) <= end;
    let rounded_up = [alignment.max(natural), alignment].map(|to| offset.next_multiple_of(to));
    rounded_up.into_iter().find(fits).unwrap_or(offset)
}
