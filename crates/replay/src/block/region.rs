//! Fits a stream's offsets into its part of a target.

use iomold_executor::Target;
use iomold_locality::PAGE;
use iomold_units::bytes;

use crate::{Error, Fit, error::refuse, measure::Change};

/// Scaling moves so much at a time, so that most runs stay whole.
const STRETCH: u64 = 1 << 20;

#[derive(Clone, Copy, Debug)]
pub(super) struct Region {
    pub(super) target: usize,
    start: u64,
    length: u64,
    /// Of the stream: just past its highest byte.
    end: u64,
    sector: u64,
    fit: Fit,
}

impl Region {
    /// Streams that end at `ends` lie side by side. Small ones get what they need, and the others
    /// equal shares of the rest.
    pub(super) fn share(
        target: &Target,
        index: usize,
        ends: &[u64],
        fit: Fit,
    ) -> Result<Vec<Self>, Error> {
        let grain = if ends.len() == 1 { target.sector } else { target.sector.max(PAGE) };
        let mut by_need: Vec<_> = (0..ends.len()).collect();
        by_need.sort_by_key(|stream| ends[*stream]);
        let (mut lengths, mut left) = (vec![0; ends.len()], target.size / grain);
        for (served, stream) in by_need.into_iter().enumerate() {
            let waiting = (ends.len() - served) as u64;
            let need = if waiting == 1 { left } else { room_for(ends[stream]) / grain };
            lengths[stream] = need.min(left / waiting);
            left -= lengths[stream];
        }
        if lengths.contains(&0) {
            refuse!("{} is too small, at {}", target.path.display(), bytes(target.size));
        }
        let mut next = 0;
        let region = |(length, end): (u64, &u64)| {
            let (start, length) = (next, length * grain);
            next += length;
            Self { target: index, start, length, end: *end, sector: target.sector, fit }
        };
        Ok(lengths.into_iter().zip(ends).map(region).collect())
    }

    /// The offset and size on the target. `limit` is a whole number of sectors.
    pub(super) fn place(
        &self,
        offset: u64,
        size: u32,
        limit: u32,
        mut count: impl FnMut(Change),
    ) -> (u64, u32) {
        let aligned =
            (offset - offset % self.sector, u64::from(size).next_multiple_of(self.sector));
        if aligned != (offset, size.into()) {
            count(Change::Aligned);
        }
        let size = aligned.1.min(self.length).min(limit.into());
        if size < aligned.1 {
            count(Change::Shortened);
        }
        let moved = match self.fit {
            Fit::Scale if self.end > self.length => {
                let stretch = u128::from(aligned.0 / STRETCH) * u128::from(self.length);
                (stretch / u128::from(self.end)) as u64 * STRETCH + aligned.0 % STRETCH
            }
            _ => aligned.0,
        };
        let moved = (moved % self.length).min(self.length - size);
        if moved != aligned.0 {
            count(if self.fit == Fit::Scale { Change::Scaled } else { Change::Wrapped });
        }
        (self.start + moved, size as u32)
    }

    pub(super) fn describe(&self, target: &Target) -> String {
        let from =
            if self.start > 0 { format!(" from {}", bytes(self.start)) } else { String::new() };
        let (path, length, end) = (target.path.display(), bytes(self.length), bytes(self.end));
        format!(
            "{path}: {length}{from} in sectors of {}, for offsets up to {end}",
            bytes(self.sector)
        )
    }
}

/// What a stream that ends at `end` is given, if there is room.
pub(super) fn room_for(end: u64) -> u64 {
    end.clamp(1, 1 << 62).next_multiple_of(STRETCH)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_request_lands_on_whole_sectors_of_its_region() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..20_000 {
            let mut any = |bits: u32| {
                let width = random.u32(..bits);
                random.u64(..=u64::MAX >> (63 - width))
            };
            let (sector, fit) = (512 << any(2), [Fit::Wrap, Fit::Scale][any(1) as usize]);
            let (start, length) = (any(30) * sector, (any(30) + 1) * sector);
            let region = Region { target: 0, start, length, end: any(64), sector, fit };
            let (asked, mut changes) = ((any(64), any(32).max(1) as u32), 0);
            let (offset, size) = region.place(asked.0, asked.1, 1 << 26, |_| changes += 1);
            assert!(offset >= start && offset + u64::from(size) <= start + length, "{region:?}");
            assert!(size > 0 && (offset | u64::from(size)) % sector == 0, "{region:?}");
            assert_eq!(changes == 0, (offset - start, size) == asked, "{region:?} {asked:?}");
        }
    }
}
