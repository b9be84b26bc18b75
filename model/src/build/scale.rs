//! Ways to cut a dimension into buckets. Bucket 0 is kept for "no value".

use std::ops::RangeInclusive;

#[derive(Clone, Copy, Debug)]
pub(super) enum Scale {
    /// A bucket starts at zero and at each of these values.
    Steps(&'static [u64]),
    /// Like a floating-point number of `unit`s with this many bits after the leading one: exact
    /// below `2 << bits` units, then `1 << bits` buckets to the octave.
    Floating { unit: u64, bits: u32 },
}

impl Scale {
    #[inline]
    pub(super) fn bucket(self, value: Option<u64>) -> u16 {
        let Some(value) = value else { return 0 };
        let index = match self {
            Self::Steps(steps) => steps.iter().filter(|step| **step <= value).count() as u64,
            Self::Floating { unit, bits } => {
                let units = value / unit;
                let shift = (units | 1).ilog2().saturating_sub(bits);
                (u64::from(shift) << bits) + (units >> shift)
            }
        };
        index as u16 + 1
    }

    /// The values in `bucket`, which is not 0.
    pub(super) fn range(self, bucket: u16) -> RangeInclusive<u64> {
        let start_of = |index: usize| match self {
            Self::Steps(_) if index == 0 => Some(0),
            Self::Steps(steps) => steps.get(index - 1).copied(),
            Self::Floating { unit, bits } => {
                let shift = (index >> bits).saturating_sub(1);
                let units = ((index - (shift << bits)) as u128) << shift;
                u64::try_from(units * u128::from(unit)).ok()
            }
        };
        let index = usize::from(bucket) - 1;
        start_of(index).unwrap_or(u64::MAX)..=start_of(index + 1).map_or(u64::MAX, |next| next - 1)
    }
}

#[cfg(test)]
mod tests {
    use crate::{Dimension, build::features::scale_of};

    #[test]
    fn every_value_lies_in_its_bucket_and_buckets_adjoin() {
        for dimension in Dimension::ALL {
            let largest = match dimension {
                Dimension::Op | Dimension::Flags => u8::MAX.into(),
                Dimension::Size => u32::MAX.into(),
                _ => u64::MAX,
            };
            let scale = scale_of(dimension);
            let mut next = 0;
            for bucket in 1..=scale.bucket(Some(largest)) {
                let range = scale.range(bucket);
                assert_eq!(*range.start(), next, "{dimension:?} {bucket}");
                assert_eq!(scale.bucket(Some(*range.start())), bucket);
                assert_eq!(scale.bucket(Some(*range.end())), bucket);
                next = range.end().wrapping_add(1);
            }
        }
    }
}
