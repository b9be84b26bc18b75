//! Chooses each request's address: the cheapest of a few proposals.
//!
//! Missing a template's bucket costs something, and so does adding to what there is already too much
//! of. Errors are thus paid back by later requests instead of piling up.

use std::ops::Range;

use fastrand::Rng;
use iomold_events::BlockOp;
use iomold_locality::PAGE;

use super::{
    extents::Piece,
    propose::{Quest, Space, align, pages_of, skew},
    reuse_control::{Aim, ReuseController},
    template::{NO_VALUE, Template, Want},
    urn::Urns,
};
use crate::{
    BlockWorkload, Locality, MAX_OFFSET,
    features::{Feature, Jump, alignment_of},
    recent::{Neighbour, RECENT},
};

const ATTEMPTS: u32 = 10;
/// These accept only the right jump.
const PICKY_ATTEMPTS: u32 = 6;
/// For continuing another request than the one that was meant, which breaks a run all the same.
const HOP_COST: f64 = 1.0;
const MAX_JUMP_PRICE: f64 = 10.0;
const JUMP_CLASSES: usize = 7;
const FIRST_SEEK_CLASS: usize = 3;

#[derive(Debug)]
pub(super) struct Placer {
    /// Added to every offset in `space`, so that those stay small.
    base: u64,
    space: Space,
    controller: ReuseController,
    /// Requests made less requests due, by operation, power of two of the size, and jump.
    jump_surplus: Box<[[[f32; JUMP_CLASSES]; 32]; 2]>,
    /// A surplus of this many is worth one request in the wrong cell.
    jump_tolerance: f32,
    pieces: Vec<Piece>,
    best_pieces: Vec<Piece>,
}

#[derive(Clone, Copy, Debug)]
struct Candidate {
    offset: u64,
    neighbour: Neighbour,
    cost: f64,
}

impl Placer {
    /// Also gives the templates their reuse kinds.
    pub(super) fn new(workload: &BlockWorkload, urns: &mut Urns, extent_limit: usize) -> Self {
        let mut kinds: Vec<(Want, f64)> =
            urns.templates.iter().map(|template| (template.reuse, 0.0)).collect();
        kinds.sort_by_key(|(want, _)| *want);
        kinds.dedup_by_key(|(want, _)| *want);
        for template in &mut urns.templates {
            template.reuse_kind = kinds.partition_point(|(want, _)| *want < template.reuse);
        }
        let (mut requests, mut largest) = (0, 0.0);
        for (template, count) in urns.copies() {
            let size = template.size.mean();
            largest = size.max(largest);
            if template.op.moves_data() && size > 0.0 {
                let pages = size / PAGE as f64;
                let is_aligned = template.alignment.high >= PAGE;
                let pages = if is_aligned { pages.ceil() } else { pages + 0.875 };
                kinds[template.reuse_kind].1 += pages * count as f64;
                requests += count;
            }
        }

        // Without reads and writes, nothing says where the discards went.
        let unknown = Locality {
            offsets: 0..(1024 * largest as u64).max(1 << 30),
            working_set_bytes: u64::MAX,
            is_exact: false,
            cold_pages: 0,
            reuse_pages: None,
            sample: None,
        };
        let locality = workload.locality.as_ref().unwrap_or(&unknown);
        let Range { start, end } = locality.offsets;
        let base = if end > MAX_OFFSET { start - start % (1 << 30) } else { 0 };
        let end = (end - base).clamp(1, MAX_OFFSET);
        let offsets = (start - base).min(end - 1)..end;
        let pages = pages_of(&offsets);
        Self {
            base,
            space: Space::new(offsets, requests, locality.working_set_bytes / PAGE, extent_limit),
            controller: ReuseController::new(locality, &kinds, requests, pages.end - pages.start),
            jump_surplus: Box::default(),
            jump_tolerance: (2.0 + requests as f32 / 6000.0).min(100.0),
            pieces: Vec::new(),
            best_pieces: Vec::new(),
        }
    }

    /// `lag` names the request that this one is to continue.
    pub(super) fn place(
        &mut self,
        template: &Template,
        size: u32,
        lag: Option<u8>,
        random: &mut Rng,
    ) -> u64 {
        if template.op == BlockOp::Flush {
            return 0;
        }
        if !template.op.moves_data() || size == 0 {
            return self.base + self.anywhere(template, size, random);
        }
        let pages = u64::from(size).div_ceil(PAGE);
        let aim = self.controller.aim(template.reuse, pages, self.space.extents.pages(), random);
        let jump = if template.is_sequential {
            Want::exactly(0)
        } else {
            template.jump.known().unwrap_or(Want::ANY)
        };
        let due = Quest { template, size, jump, aim, skew: skew(template, random) };

        let best = self.search(due, lag, random);
        let surplus = &mut self.jump_surplus[template.op as usize][size.ilog2() as usize];
        if !jump.admits(best.neighbour.jump.unwrap_or(NO_VALUE)) {
            surplus[jump_class(best.neighbour.jump)] += 1.0;
            surplus[jump_class(Some(jump.low))] -= 1.0;
        }
        let first = self.best_pieces[0];
        if (RECENT as u64 * pages..NO_VALUE).contains(&first.depth) {
            self.space.last_depth = first.depth;
        }
        self.space.touch(template.op, best.offset, size, best.neighbour.run);
        self.controller.enter(template.reuse_kind, &self.best_pieces, self.space.extents.pages());
        self.base + best.offset
    }

    fn anywhere(&self, template: &Template, size: u32, random: &mut Rng) -> u64 {
        let page = self.space.anywhere(template, random) / PAGE;
        self.space.confine(align(template, size, page, u64::MAX) + skew(template, random), size)
    }

    fn search(&mut self, due: Quest<'_>, lag: Option<u8>, random: &mut Rng) -> Candidate {
        let pages = u64::from(due.size).div_ceil(PAGE);
        let mut best = None;
        let continuation = lag.and_then(|lag| self.space.recent.end(lag));
        if let Some(offset) = continuation.filter(|end| self.space.confine(*end, due.size) == *end)
        {
            let cost =
                self.consider(offset, self.space.recent.neighbour(offset), 0.0, due, &mut best);
            // Breaking a run costs one, so only a far better place is worth looking for.
            if cost < self.controller.least_price(pages) + 1.0 {
                return best.expect("the first is the best so far");
            }
        }

        let steered = Quest {
            jump: self.jump_most_owed(due).unwrap_or(due.jump),
            aim: self.controller.better_than(due.aim, pages, random).unwrap_or(due.aim),
            ..due
        };
        let is_steered = steered.aim.band != due.aim.band;
        let good_enough = self.controller.price_at(steered.aim.depth, pages)
            + self.jump_cost(due, Some(steered.jump.low))
            + if is_steered { 1.0 } else { 0.0 }
            + if due.jump.high == 0 && steered.jump.high == 0 { HOP_COST } else { 0.0 }
            + 0.15;
        let is_cold_dear =
            self.controller.price_at(NO_VALUE, pages) > self.controller.least_price(pages) + 2.0;
        let picky_attempts = if is_cold_dear { PICKY_ATTEMPTS / 3 } else { PICKY_ATTEMPTS };
        let fair_jump_cost = self.jump_cost(due, Some(steered.jump.low)).max(0.0) + 0.1;
        for attempt in 0..ATTEMPTS {
            let mut quest = if attempt == 3 { due } else { steered };
            // What lies at the right depth may be crumbs, too small to hold this request.
            if is_cold_dear && attempt > 3 && attempt.is_multiple_of(2) {
                let deepest = self.space.extents.pages().min(steered.aim.depth.saturating_mul(2));
                quest.aim = Aim { depth: random.u64(deepest / 4..=deepest), band: Want::ANY };
            }
            let Some(offset) = self.space.propose(quest, attempt, random) else { continue };
            let offset = self.space.confine(offset, due.size);
            let neighbour = self.space.recent.neighbour(offset);
            let is_sequential = neighbour.jump == Some(0);
            // The jump is far cheaper to check than the depths.
            let is_promising = due.template.region.admits(offset)
                && (quest.jump.high == 0 || self.jump_cost(due, neighbour.jump) <= fair_jump_cost);
            if !is_promising && attempt < picky_attempts {
                continue;
            }
            let hop = if is_sequential && due.jump.high == 0 { HOP_COST } else { 0.0 };
            let mut cost = self.consider(offset, neighbour, hop, due, &mut best);
            if is_cold_dear && let Some(offset) = self.pulled_in(offset, due.size) {
                cost =
                    self.consider(offset, self.space.recent.neighbour(offset), 0.0, due, &mut best);
            }
            // The longer the search, the less it asks.
            if cost <= good_enough + 0.1 * f64::from(attempt) {
                break;
            }
        }
        best.unwrap_or_else(|| {
            let offset = self.anywhere(due.template, due.size, random);
            self.consider(offset, self.space.recent.neighbour(offset), 0.0, due, &mut best);
            best.expect("the first is the best so far")
        })
    }

    /// Moves the request that was last considered off the cold pages that it sticks out onto.
    fn pulled_in(&self, offset: u64, size: u32) -> Option<u64> {
        let [first, .., last] = &self.pieces[..] else { return None };
        let moved = match (first.depth, last.depth) {
            (NO_VALUE, _) => offset + first.pages * PAGE,
            (_, NO_VALUE) => offset.checked_sub(last.pages * PAGE)?,
            _ => return None,
        };
        Some(self.space.confine(moved, size))
    }

    /// Returns the best cost so far.
    fn consider(
        &mut self,
        offset: u64,
        neighbour: Neighbour,
        extra: f64,
        due: Quest<'_>,
        best: &mut Option<Candidate>,
    ) -> f64 {
        let Quest { template, size, jump, aim, .. } = due;
        let pages = pages_of(&(offset..offset + u64::from(size)));
        self.space.extents.probe(pages.clone(), &mut self.pieces);

        let (mut price, mut middle_depth) = (0.0, NO_VALUE);
        let mut to_middle = (pages.end - pages.start) / 2;
        for piece in &self.pieces {
            price += self.controller.price_at(piece.depth, piece.pages);
            if to_middle < piece.pages {
                middle_depth = piece.depth;
            }
            to_middle = to_middle.wrapping_sub(piece.pages);
        }
        let unless = |holds: bool, cost: f64| if holds { 0.0 } else { cost };
        // Inside a run, the first request has decided the reuse and the alignment.
        let own = if jump.high == 0 { 0.4 } else { 1.0 };
        let cost = price
            + extra
            + self.jump_cost(due, neighbour.jump)
            + own * reuse_cost(aim, middle_depth)
            + own * unless(template.alignment.admits(alignment_of(offset)), 0.25)
            + own * unless(template.region.admits(offset), 2.0);
        if best.is_none_or(|best| cost < best.cost) {
            *best = Some(Candidate { offset, neighbour, cost });
            self.best_pieces.clone_from(&self.pieces);
        }
        best.map_or(cost, |best| best.cost)
    }

    fn surplus(&self, due: Quest<'_>) -> &[f32; JUMP_CLASSES] {
        &self.jump_surplus[due.template.op as usize][due.size.ilog2() as usize]
    }

    fn jump_cost(&self, due: Quest<'_>, jump: Option<u64>) -> f64 {
        if due.jump.admits(jump.unwrap_or(NO_VALUE)) {
            return 0.0;
        }
        let (made, owed) = (jump_class(jump), jump_class(Some(due.jump.low)));
        let surplus = self.surplus(due);
        let excess = f64::from((surplus[made] - surplus[owed]) / self.jump_tolerance);
        // Where both cannot be had, the miss-ratio curve comes first.
        let excess = excess.clamp(-MAX_JUMP_PRICE, MAX_JUMP_PRICE);
        // One seek is much like another, and chance gives about the right mix for free.
        if made.min(owed) >= FIRST_SEEK_CLASS {
            return 0.05 + excess - excess.clamp(-1.0, 1.0);
        }
        excess + if due.jump.high == 0 { 0.9 } else { 0.8 + 0.1 * made.abs_diff(owed) as f64 }
    }

    fn jump_most_owed(&self, due: Quest<'_>) -> Option<Want> {
        let surplus = self.surplus(due);
        let class = (1..JUMP_CLASSES).min_by(|a, b| surplus[*a].total_cmp(&surplus[*b]))?;
        let (low, high) = Jump::BUCKETS.range(class as u16)?.into_inner();
        (self.jump_cost(due, Some(low)) < 0.0).then_some(Want { low, high: high.min(NO_VALUE - 1) })
    }
}

#[inline]
fn jump_class(jump: Option<u64>) -> usize {
    Jump::BUCKETS.bucket(jump).into()
}

/// Up to one, by the octaves between them.
fn reuse_cost(aim: Aim, depth: u64) -> f64 {
    if aim.band.admits(depth) {
        0.0
    } else if aim.depth == NO_VALUE || depth == NO_VALUE {
        1.0
    } else {
        let octaves = (depth + 1).ilog2().abs_diff((aim.depth + 1).ilog2());
        (0.3 + 0.15 * f64::from(octaves)).min(1.0)
    }
}
