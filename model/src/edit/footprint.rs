//! Scales where requests fall: the address range, the working set and the reuse distances.

use iomold_trace::BlockOp;

use super::{EditError, at_most, is_change, range_times, times};
use crate::{BlockWorkload, Dimension, Distribution, MAX_OFFSET, PAGE, distribution::Recorder};

/// Jumps up to this belong to the access pattern, and longer ones to the layout.
const NEAR: u64 = 128 << 10;

impl BlockWorkload {
    /// More traffic touches more new pages, as far as the address range has them.
    pub(super) fn scale_locality(&mut self, traffic: f64, space: f64) -> Result<(), EditError> {
        let Some(locality) = &mut self.locality else { return Ok(()) };
        let end = at_most(locality.offsets.end as f64 * space, MAX_OFFSET, "bytes of addresses")?;
        if is_change(space) {
            let start = times(locality.offsets.start, space) / PAGE * PAGE;
            locality.offsets = start..end.next_multiple_of(PAGE).max(start + PAGE);
        }
        let accesses = (locality.accesses() as f64 * traffic).min(1e18);
        let room =
            accesses.min((locality.offsets.end - locality.offsets.start).div_ceil(PAGE) as f64);
        let deepest = locality.reuse_pages.as_ref().map_or(0.0, |reuse| reuse.max as f64 + 1.0);
        let working_set = (locality.working_set_bytes / PAGE) as f64;
        let footprint = (working_set * traffic).max(deepest.min(working_set)) * space;
        let footprint = footprint.min(room).max(1.0);
        let natural_cold = locality.cold_pages as f64 * traffic;
        let cold = (natural_cold * space).min(footprint);

        // Accesses that can no longer be cold come round again after everything else.
        let kept_cold = (cold / natural_cold.max(1e-9)).min(1.0);
        let kept_reuse = ((accesses - cold) / (accesses - natural_cold).max(1e-9)).clamp(0.0, 1.0);
        let (mut recorder, bottom) = (Recorder::with_significant_digits(1), footprint as u64 - 1);
        let mut owed = 0.5;
        for (range, count) in locality.reuse_pages.iter().flat_map(Distribution::coarse_ranges) {
            owed += count as f64 * traffic * kept_reuse;
            recorder.record_some(
                times(range.start().midpoint(*range.end()), space).min(bottom),
                owed as u64,
            );
            owed = owed.fract();
        }
        recorder.record_some(bottom, (natural_cold * (1.0 - kept_cold)) as u64);
        (locality.cold_pages, locality.reuse_pages) = (cold as u64, recorder.finish());
        (locality.working_set_bytes, locality.is_exact) = ((bottom + 1) * PAGE, false);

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
        self.shift_cold_cells(kept_cold, kept_reuse, bottom * PAGE);
        Ok(())
    }

    fn shift_cold_cells(&mut self, kept_cold: f64, kept_reuse: f64, bottom_bytes: u64) {
        let Some(axis) = self.axis(Dimension::Reuse) else { return };
        let bottom = axis.buckets.bucket(Some(bottom_bytes));
        for matrix in &mut self.phases {
            matrix.spread(|cell, targets| {
                let at = |bucket: u16| cell.with(Dimension::Reuse, bucket);
                targets.extend(match cell.bucket(Dimension::Reuse) {
                    _ if cell.code(Dimension::Op) > Some(BlockOp::Write as u16) => {
                        [(cell, 1.0), (cell, 0.0)]
                    }
                    0 => [(cell, kept_cold), (at(bottom), 1.0 - kept_cold)],
                    bucket => [(at(bucket.min(bottom)), kept_reuse), (at(0), 1.0 - kept_reuse)],
                });
            });
        }
    }
}
