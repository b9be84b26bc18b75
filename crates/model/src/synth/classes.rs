//! The classes of reuse distance that the controller counts by.

use super::template::{NO_VALUE, Want};
use crate::Buckets;

const QUARTER_OCTAVES: &Buckets = &Buckets::floating(1, 2);
const EVEN_CLASSES: u64 = 32;

/// Quarter octaves up to about half of the footprint. Above that they are even and finer, since
/// loops and scans put their cliffs there. The last class is cold.
#[derive(Clone, Copy, Debug)]
pub(super) struct Classes {
    knee: u64,
    knee_class: usize,
    width: u64,
}

impl Classes {
    pub(super) fn new(footprint: u64) -> Self {
        let bucket = QUARTER_OCTAVES.bucket(Some(footprint / 2));
        let knee = QUARTER_OCTAVES.range(bucket).map_or(0, |range| *range.start());
        let width = (footprint - knee).div_ceil(EVEN_CLASSES).max(1);
        Self { knee, knee_class: usize::from(bucket) - 1, width }
    }

    pub(super) fn cold(self) -> usize {
        self.knee_class + EVEN_CLASSES as usize
    }

    #[inline]
    pub(super) fn of(self, depth: u64) -> usize {
        match depth.checked_sub(self.knee) {
            _ if depth == NO_VALUE => self.cold(),
            Some(beyond) => self.knee_class + (beyond / self.width).min(EVEN_CLASSES - 1) as usize,
            None => usize::from(QUARTER_OCTAVES.bucket(Some(depth))) - 1,
        }
    }

    /// How much of the curve a class is, where an octave is one.
    pub(super) fn breadth(self, class: usize) -> f64 {
        if class < self.knee_class { 0.25 } else { 2.0 / EVEN_CLASSES as f64 }
    }

    /// The distances in a class that is not the cold one.
    pub(super) fn band(self, class: usize) -> Want {
        let even = class.checked_sub(self.knee_class).map(|step| {
            let low = self.knee + step as u64 * self.width;
            low..=low + self.width - 1
        });
        let range = even.or_else(|| QUARTER_OCTAVES.range(class as u16 + 1)).unwrap_or(0..=0);
        Want { low: *range.start(), high: *range.end() }
    }

    /// The share of `distances` in each class that they reach.
    pub(super) fn shares(self, distances: Want) -> impl Iterator<Item = (usize, f64)> {
        (self.of(distances.low)..=self.of(distances.high)).map(move |class| {
            let band = if class == self.cold() { Want::NONE } else { self.band(class) };
            let overlap = band.high.min(distances.high).saturating_sub(band.low.max(distances.low));
            (class, (overlap as f64 + 1.0) / ((distances.high - distances.low) as f64 + 1.0))
        })
    }
}
