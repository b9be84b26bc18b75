//! Ways to cut a dimension into buckets.

use std::{borrow::Cow, num::NonZero, ops::RangeInclusive};

/// A rule that numbers a dimension's values from bucket 1 up. Bucket 0 is for "no value".
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Buckets(pub(crate) Rule);

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Rule {
    /// A bucket starts at zero and at each of these rising values.
    Steps(Cow<'static, [u64]>),
    /// Like a floating-point number of `unit`s with this many bits after the leading one: exact
    /// below `2 << bits` units, then `1 << bits` buckets to the octave.
    Floating { unit: NonZero<u64>, bits: u32 },
}

/// With this many, the last bucket comes before the first doubling.
const MAX_BITS: u32 = 15;
const MAX_STEPS: usize = 256;
/// It takes all larger values too.
const LAST_INDEX: u64 = u16::MAX as u64 - 1;

impl Buckets {
    /// Buckets of one width.
    pub const fn even(width: NonZero<u64>) -> Self {
        Self(Rule::Floating { unit: width, bits: MAX_BITS })
    }

    /// Buckets that start at zero and at each of up to 256 rising, positive `starts`.
    pub fn starting_at(starts: Vec<u64>) -> Option<Self> {
        let is_valid = starts.len() <= MAX_STEPS
            && starts.first().is_some_and(|first| *first > 0)
            && starts.is_sorted_by(|a, b| a < b);
        is_valid.then_some(Self(Rule::Steps(starts.into())))
    }

    /// `count` buckets to each doubling, none narrower than `unit`. `count` is a power of two.
    pub fn per_octave(count: u32, unit: NonZero<u64>) -> Option<Self> {
        (count.is_power_of_two() && count.ilog2() <= MAX_BITS)
            .then(|| Self(Rule::Floating { unit, bits: count.ilog2() }))
    }

    pub(crate) const fn floating(unit: u64, bits: u32) -> Self {
        Self(Rule::Floating { unit: NonZero::new(unit).expect("a unit is not zero"), bits })
    }

    pub(crate) const fn steps(starts: &'static [u64]) -> Self {
        Self(Rule::Steps(Cow::Borrowed(starts)))
    }

    /// The bucket that holds `value`.
    #[inline]
    pub fn bucket(&self, value: Option<u64>) -> u16 {
        let Some(value) = value else { return 0 };
        let index = match &self.0 {
            Rule::Steps(steps) => steps.iter().filter(|step| **step <= value).count() as u64,
            Rule::Floating { unit, bits } => {
                let units = value / *unit;
                let shift = (units | 1).ilog2().saturating_sub(*bits);
                (u64::from(shift) << bits) + (units >> shift)
            }
        };
        index.min(LAST_INDEX) as u16 + 1
    }

    /// The values in `bucket`, if there are any.
    pub fn range(&self, bucket: u16) -> Option<RangeInclusive<u64>> {
        let start_of = |index: u64| match &self.0 {
            _ if index > LAST_INDEX => None,
            Rule::Steps(_) if index == 0 => Some(0),
            Rule::Steps(steps) => steps.get(index as usize - 1).copied(),
            Rule::Floating { unit, bits } => {
                let shift = (index >> bits).saturating_sub(1);
                let units = (index - (shift << bits)).checked_mul(1u64.checked_shl(shift as u32)?);
                units?.checked_mul(unit.get())
            }
        };
        let index = u64::from(bucket.checked_sub(1)?);
        Some(start_of(index)?..=start_of(index + 1).map_or(u64::MAX, |next| next - 1))
    }

    /// The share of `values` that falls in each bucket, if they are spread evenly. Of more than 64
    /// buckets, some stand for their neighbours.
    pub(crate) fn shares(&self, values: RangeInclusive<u64>) -> impl Iterator<Item = (u16, f64)> {
        let (low, high) = values.into_inner();
        let (first, last) = (self.bucket(Some(low)), self.bucket(Some(high)));
        let step = (last - first) / 64 + 1;
        (first..=last).step_by(step.into()).filter_map(move |bucket| {
            let until = bucket.saturating_add(step - 1).min(last);
            let (start, end) = (*self.range(bucket)?.start(), *self.range(until)?.end());
            let overlap = (end.min(high) - start.max(low)) as f64 + 1.0;
            Some((bucket.midpoint(until), overlap / ((high - low) as f64 + 1.0)))
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Dimension;

    #[test]
    fn every_value_lies_in_its_bucket_and_buckets_adjoin() {
        let chosen = [
            Buckets::even(3.try_into().unwrap()),
            Buckets::even(u64::MAX.try_into().unwrap()),
            Buckets::per_octave(1024, 1.try_into().unwrap()).unwrap(),
            Buckets::starting_at(vec![1, 2, u64::MAX]).unwrap(),
        ];
        for buckets in Dimension::ALL.map(Dimension::default_buckets).into_iter().chain(chosen) {
            let (mut next, last) = (0, buckets.bucket(Some(u64::MAX)));
            for bucket in 1..=last {
                let range = buckets.range(bucket).unwrap();
                assert_eq!(*range.start(), next, "{buckets:?} {bucket}");
                assert_eq!(buckets.bucket(Some(*range.start())), bucket);
                assert_eq!(buckets.bucket(Some(*range.end())), bucket);
                next = range.end().wrapping_add(1);
            }
            assert_eq!((next, buckets.range(last.wrapping_add(1))), (0, None));
        }
    }

    #[test]
    fn a_range_is_shared_by_overlap() {
        let shares: Vec<_> = Buckets::even(10.try_into().unwrap()).shares(5..=24).collect();
        assert_eq!(shares, [(1, 0.25), (2, 0.5), (3, 0.25)]);
    }
}
