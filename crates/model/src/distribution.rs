//! HDR histograms: recorded densely, kept sparsely.

use std::ops::RangeInclusive;

use hdrhistogram::Histogram;

/// How a quantity was spread. It holds at least one value.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Distribution {
    /// The smallest value, exactly.
    pub min: u64,
    /// The largest value, exactly.
    pub max: u64,
    /// The mean, exactly.
    pub mean: f64,
    /// Each bucket's highest value and its count, in rising order.
    pub(crate) buckets: Vec<(u64, u64)>,
}

impl Distribution {
    /// How many values it holds.
    pub fn count(&self) -> u64 {
        self.buckets.iter().fold(0, |total, (_, count)| total.saturating_add(*count))
    }

    /// The value that the given share of all values do not exceed, rounded up to its bucket.
    pub fn quantile(&self, share: f64) -> u64 {
        let mut remaining = (share * self.count() as f64).ceil() as u64;
        for &(highest, count) in &self.buckets {
            if count >= remaining {
                return highest.min(self.max);
            }
            remaining -= count;
        }
        self.max
    }

    /// The values and the count of each bucket of a histogram that was recorded with one
    /// significant digit, as reuse distances are.
    pub(crate) fn coarse_ranges(&self) -> impl Iterator<Item = (RangeInclusive<u64>, u64)> {
        self.buckets.iter().map(|&(highest, count)| {
            let width = 1 << (highest | 1).ilog2().saturating_sub(4);
            let high = highest.clamp(self.min, self.max);
            ((highest & !(width - 1)).clamp(self.min, high)..=high, count)
        })
    }

    /// How many reuse distances are less than `value`, if they are spread evenly in each bucket.
    pub(crate) fn count_below(&self, value: u64) -> f64 {
        let below = |(range, count): (RangeInclusive<u64>, u64)| {
            let width = (range.end() - range.start()) as f64 + 1.0;
            count as f64 * (value.saturating_sub(*range.start()) as f64 / width).min(1.0)
        };
        self.coarse_ranges().map(below).sum()
    }

    pub(crate) fn multiply_counts(&mut self, factor: f64) {
        for (_, count) in &mut self.buckets {
            *count = (*count as f64 * factor).ceil() as u64;
        }
    }

    /// Both sets of values together. The two have the same number of significant digits.
    pub(crate) fn joined(a: Option<Self>, b: Option<&Self>) -> Option<Self> {
        let (mut a, b) = match (a, b) {
            (Some(a), Some(b)) => (a, b),
            (a, b) => return a.or_else(|| b.cloned()),
        };
        let (ours, theirs) = (a.count() as f64, b.count() as f64);
        a.mean += (b.mean - a.mean) * theirs / (ours + theirs).max(1.0);
        (a.min, a.max) = (a.min.min(b.min), a.max.max(b.max));
        a.buckets.extend(&b.buckets);
        a.buckets.sort_unstable();
        a.buckets.dedup_by(|(highest, count), (kept_highest, kept_count)| {
            if highest == kept_highest {
                *kept_count = kept_count.saturating_add(*count);
            }
            highest == kept_highest
        });
        Some(a)
    }
}

/// Collects a [`Distribution`]. Its memory grows with the logarithm of the largest value.
#[derive(Debug)]
pub(crate) struct Recorder {
    histogram: Histogram<u64>,
    min: u64,
    max: u64,
    sum: u128,
}

impl Recorder {
    pub(crate) fn with_significant_digits(digits: u8) -> Self {
        let histogram = Histogram::new(digits).expect("at most 5 digits are asked for");
        Self { histogram, min: u64::MAX, max: 0, sum: 0 }
    }

    #[inline]
    pub(crate) fn record(&mut self, value: u64, times: u64) {
        // The histogram grows as needed, up to half of the range.
        let recorded = self.histogram.record_n(value.min(u64::MAX / 4), times);
        debug_assert!(recorded.is_ok());
        self.min = self.min.min(value);
        self.max = self.max.max(value);
        self.sum += u128::from(value) * u128::from(times);
    }

    /// Unlike [`Self::record`], this may be asked to record a value no times.
    pub(crate) fn record_some(&mut self, value: u64, times: u64) {
        if times > 0 {
            self.record(value, times);
        }
    }

    pub(crate) fn finish(&self) -> Option<Distribution> {
        let buckets = self.histogram.iter_recorded();
        (!self.histogram.is_empty()).then(|| Distribution {
            min: self.min,
            max: self.max,
            mean: self.sum as f64 / self.histogram.len() as f64,
            buckets: buckets
                .map(|bucket| (bucket.value_iterated_to(), bucket.count_at_value()))
                .collect(),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quantiles_are_within_one_percent_and_the_mean_is_exact() {
        let mut recorder = Recorder::with_significant_digits(2);
        for value in 1..=100_000 {
            recorder.record(value * 1000, 1);
        }
        let distribution = recorder.finish().unwrap();

        assert_eq!(distribution.count(), 100_000);
        assert_eq!(distribution.mean as u64, 50_000_500);
        assert_eq!(distribution.quantile(1.0), 100_000_000);
        for share in [0.01, 0.5, 0.99, 0.999] {
            let error = distribution.quantile(share) as f64 / (share * 1e8);
            assert!((1.0..1.01).contains(&error), "{share}: {error}");
        }
    }

    #[test]
    fn nothing_recorded_is_no_distribution_and_extremes_count() {
        let mut recorder = Recorder::with_significant_digits(2);
        assert_eq!(recorder.finish(), None);
        recorder.record(0, 1);
        recorder.record(u64::MAX, 1);
        let distribution = recorder.finish().unwrap();
        assert_eq!((distribution.count(), distribution.min, distribution.max), (2, 0, u64::MAX));
    }
}
