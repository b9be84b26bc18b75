//! Scales where requests fall: the address range, the working set and the reuse distances.

use iomold_locality::PAGE;

use super::{EditError, at_most, is_change, range_times, times};
use crate::{
    BlockWorkload, Cell, Dimension, Distribution, Locality, MAX_OFFSET, Sizes,
    distribution::Recorder,
};

/// Jumps up to this belong to the access pattern, and longer ones to the layout.
const NEAR: u64 = 128 << 10;

impl BlockWorkload {
    /// More traffic touches more new pages, as far as the address range has them.
    pub(super) fn scale_locality(&mut self, traffic: f64, space: f64) -> Result<(), EditError> {
        let sizes = Sizes::of(self);
        let moved = self.cells().filter(|(cell, _)| cell.op().moves_data());
        let largest = moved.map(|(cell, _)| sizes.mean(cell) as u64).max().unwrap_or(0);
        let Some(locality) = &mut self.locality else { return Ok(()) };
        let end = at_most(locality.offsets.end as f64 * space, MAX_OFFSET, "bytes of addresses")?;
        if is_change(space) {
            let start = times(locality.offsets.start, space) / PAGE * PAGE;
            locality.offsets = start..end.next_multiple_of(PAGE).max(start + PAGE);
        }
        if locality.offsets.end - locality.offsets.start < largest {
            return Err(EditError::OutOfRange("a request would be larger than the address range"));
        }
        let shift = Shift::for_scaling(locality, traffic, space);
        shift.apply_to(locality, traffic, space);

        if is_change(space) {
            self.remap(Dimension::Reuse, None, |bytes| range_times(&bytes, space));
            self.remap(Dimension::Region, None, |offsets| range_times(&offsets, space));
            self.remap(Dimension::Jump, None, |jumps| {
                // A bucket spans many octaves, so its geometric middle decides.
                let middle = (*jumps.start() as f64 * *jumps.end() as f64).sqrt() * space;
                let jump = (middle as u64).max(NEAR + 1);
                if *jumps.start() > NEAR { jump..=jump } else { jumps }
            });
        }
        let Some(axis) = self.axis(Dimension::Reuse).cloned() else { return Ok(()) };
        let at = |cell: Cell, pages: Option<u64>| {
            cell.with(Dimension::Reuse, axis.buckets.bucket(pages.map(|pages| pages * PAGE)))
        };
        for matrix in &mut self.phases {
            matrix.spread(|cell, targets| {
                match axis.range(cell).map(|bytes| bytes.start() / PAGE) {
                    _ if !cell.op().moves_data() => targets.push((cell, 1.0)),
                    None => targets.extend([
                        (cell, shift.kept_cold),
                        (at(cell, Some(shift.footprint - 1)), 1.0 - shift.kept_cold),
                    ]),
                    Some(depth) => targets.extend([
                        (cell, shift.kept_at(depth)),
                        (at(cell, None), 1.0 - shift.kept_at(depth)),
                    ]),
                }
            });
        }
        Ok(())
    }
}

/// How accesses move between cold and reused, so that they fit a new footprint.
struct Shift {
    footprint: u64,
    /// The share of cold accesses that stay so. The rest come round again after everything else.
    kept_cold: f64,
    /// Reuse nearer than this belongs to a hot spot, and stays.
    hot_depth: u64,
    /// The share of other reuse within the footprint that stays. The rest becomes cold.
    kept_reuse: f64,
}

impl Shift {
    fn for_scaling(locality: &Locality, traffic: f64, space: f64) -> Self {
        let reuse = locality.reuse_pages.as_ref();
        // Of the accesses there will be, those that are cold or lie deeper than so many old pages.
        let beyond = |pages: f64| {
            let nearer = reuse.map_or(0.0, |reuse| reuse.count_below(pages as u64));
            (locality.accesses() as f64 - nearer) * traffic
        };
        // With less traffic, a page may not live to be reused: the stack is as deep as its misses.
        let (mut too_small, mut pages) =
            (0.0, (locality.working_set_bytes / PAGE) as f64 * traffic.max(1.0));
        while traffic < 1.0 && pages - too_small > (pages * 1e-6).max(1.0) {
            let middle = pages.midpoint(too_small);
            *(if beyond(middle) > middle { &mut too_small } else { &mut pages }) = middle;
        }
        let room = (locality.offsets.end - locality.offsets.start).div_ceil(PAGE) as f64;
        let (hot_pages, cold) = (pages / 64.0, beyond(pages));
        let wanted = (cold * space).min(room).min(beyond(hot_pages));
        Self {
            footprint: (pages * space).min(room).min(wanted.max(pages * space.min(1.0))).max(1.0)
                as u64,
            kept_cold: (wanted / cold.max(1e-9)).min(1.0),
            hot_depth: (hot_pages * space) as u64,
            kept_reuse: 1.0
                - ((wanted - cold) / (beyond(hot_pages) - cold).max(1e-9)).clamp(0.0, 1.0),
        }
    }

    /// The share of reuse at this new depth that stays.
    fn kept_at(&self, depth: u64) -> f64 {
        match depth {
            _ if depth >= self.footprint => 0.0,
            _ if depth < self.hot_depth => 1.0,
            _ => self.kept_reuse,
        }
    }

    fn apply_to(&self, locality: &mut Locality, traffic: f64, space: f64) {
        let (mut recorder, mut owed) = (Recorder::with_significant_digits(1), 0.5);
        let mut cold = locality.cold_pages as f64 * traffic;
        for (range, count) in locality.reuse_pages.iter().flat_map(Distribution::coarse_ranges) {
            let accesses = (count as f64 * traffic).min(1e15);
            let depth = (range.start().midpoint(*range.end()) as f64 * space) as u64;
            cold += accesses * (1.0 - self.kept_at(depth));
            owed += accesses * self.kept_at(depth);
            recorder.record_some(depth, owed as u64);
            owed = owed.fract();
        }
        recorder.record_some(self.footprint - 1, (cold * (1.0 - self.kept_cold)).min(1e18) as u64);
        (locality.cold_pages, locality.reuse_pages) =
            (((cold * self.kept_cold) as u64).min(self.footprint), recorder.finish());
        (locality.working_set_bytes, locality.is_exact) = (self.footprint * PAGE, false);
        locality.sample = None;
    }
}
