//! Names the textbook distribution that a marginal follows, if any does.

use std::{
    fmt::{self, Formatter},
    ops::RangeInclusive,
};

use iomold_model::{Dimension, Unit};
use iomold_units::percent;
use serde::Serialize;

use crate::label::{Label, is_point, quantity};

/// The most by which a fit's cumulative share may differ from the marginal's, at any bucket's edge.
const MAX_ERROR: f64 = 0.02;
/// With fewer requests, or fewer buckets that matter, almost anything fits.
const MIN_REQUESTS: u64 = 100;
const MIN_BUCKETS: usize = 4;

#[derive(Debug, Serialize)]
pub(crate) struct Fit {
    #[serde(serialize_with = "by_name")]
    dimension: Dimension,
    #[serde(flatten)]
    shape: Shape,
    error: f64,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(tag = "distribution", rename_all = "snake_case")]
enum Shape {
    /// As far as one bucket can tell.
    Constant {
        low: u64,
        high: u64,
    },
    Exponential {
        mean: f64,
    },
    Uniform {
        low: f64,
        high: f64,
    },
    Normal {
        mean: f64,
        deviation: f64,
    },
    LogNormal {
        median: f64,
        sigma: f64,
    },
}

impl Fit {
    /// `marginal` is in rising order. Requests without a value are left out.
    pub(crate) fn of(
        dimension: Dimension,
        marginal: impl Iterator<Item = (Option<RangeInclusive<u64>>, u64)>,
    ) -> Option<Self> {
        let buckets: Vec<_> =
            marginal.filter_map(|(range, n)| Some((range?.into_inner(), n))).collect();
        let total: u64 = buckets.iter().map(|(_, count)| count).sum();
        let share = |count: u64| count as f64 / total as f64;
        let &((low, high), most) = buckets.iter().max_by_key(|(_, count)| *count)?;
        if dimension.unit() == Unit::Code || total < MIN_REQUESTS {
            return None;
        }
        if share(total - most) <= MAX_ERROR && high / 2 <= low {
            return Some(Self {
                dimension,
                shape: Shape::Constant { low, high },
                error: share(total - most),
            });
        }
        if buckets.iter().filter(|(_, count)| share(*count) > MAX_ERROR / 2.0).count() < MIN_BUCKETS
        {
            return None;
        }

        let (mut edges, mut middles, mut below) = (Vec::new(), Vec::new(), 0);
        for &((low, high), count) in &buckets {
            let end = if is_point(dimension, low, high) && low < high {
                low as f64
            } else {
                high as f64 + 1.0
            };
            edges.extend([(low as f64, share(below)), (end, share(below + count))]);
            middles.push((end.min(2.0 * low as f64 + 1.0).midpoint(low as f64), share(count)));
            below += count;
        }
        let (mean, deviation) = moments(middles.iter().copied());
        let (log_mean, sigma) = moments(middles.iter().map(|(value, share)| (value.ln(), *share)));
        let reach = 3f64.sqrt() * deviation;
        let fitted = [
            Shape::Exponential { mean },
            Shape::Uniform { low: (mean - reach).max(0.0), high: mean + reach },
            Shape::Normal { mean, deviation },
            Shape::LogNormal { median: log_mean.exp(), sigma },
        ]
        .map(|guess| guess.refined(&edges));
        // One parameter is a better explanation than two.
        let rivals = if fitted[0].1 <= MAX_ERROR { &fitted[..1] } else { &fitted[1..] };
        let &(shape, error) = rivals.iter().min_by(|a, b| a.1.total_cmp(&b.1))?;
        (error <= MAX_ERROR).then_some(Self { dimension, shape, error })
    }

    pub(crate) fn dimension(&self) -> Dimension {
        self.dimension
    }

    pub(crate) fn is_constant(&self) -> bool {
        matches!(self.shape, Shape::Constant { .. })
    }
}

/// The mean and standard deviation of values with shares.
fn moments(values: impl Iterator<Item = (f64, f64)> + Clone) -> (f64, f64) {
    let mean: f64 = values.clone().map(|(value, share)| value * share).sum();
    (mean, values.map(|(value, share)| (value - mean).powi(2) * share).sum::<f64>().sqrt())
}

impl Shape {
    fn share_below(self, value: f64) -> f64 {
        let bell = |z: f64| libm::erfc(-z / std::f64::consts::SQRT_2) / 2.0;
        match self {
            Self::Constant { low, .. } => f64::from(value > low as f64),
            Self::Exponential { mean } => 1.0 - (-value / mean).exp(),
            Self::Uniform { low, high } => ((value - low) / (high - low)).clamp(0.0, 1.0),
            Self::Normal { mean, deviation } => bell((value - mean) / deviation),
            Self::LogNormal { median, sigma } => bell((value / median).ln() / sigma),
        }
    }

    /// Moves its place and its spread, each by a share of the spread.
    fn nudged(self, place: f64, spread: f64) -> Self {
        match self {
            Self::Constant { .. } => self,
            Self::Exponential { mean } => Self::Exponential { mean: mean * place.exp() },
            Self::Uniform { low, high } => {
                let step = (high - low) / 4.0;
                Self::Uniform { low: (low + place * step).max(0.0), high: high + spread * step }
            }
            Self::Normal { mean, deviation } => {
                Self::Normal { mean: mean + place * deviation, deviation: deviation * spread.exp() }
            }
            Self::LogNormal { median, sigma } => Self::LogNormal {
                median: median * (place * sigma).exp(),
                sigma: sigma * spread.exp(),
            },
        }
    }

    /// The best that a pattern search finds from here, and its error.
    fn refined(mut self, edges: &[(f64, f64)]) -> (Self, f64) {
        let error_of = |shape: Self| {
            let errors =
                edges.iter().map(|(value, share)| (shape.share_below(*value) - share).abs());
            errors.max_by(f64::total_cmp).unwrap_or(1.0)
        };
        let (mut error, mut step) = (error_of(self), 0.5);
        for _ in 0..60 {
            let moves = [-step, 0.0, step]
                .map(|place| [-step, 0.0, step].map(|spread| self.nudged(place, spread)));
            let tried = moves.into_iter().flatten().map(|shape| (shape, error_of(shape)));
            match tried.min_by(|a, b| a.1.total_cmp(&b.1)) {
                Some(better) if better.1 < error => (self, error) = better,
                _ if step < 0.002 => break,
                _ => step /= 2.0,
            }
        }
        (self, error)
    }
}

impl fmt::Display for Fit {
    fn fmt(&self, out: &mut Formatter<'_>) -> fmt::Result {
        let dimension = self.dimension;
        let text = |value: f64| quantity(dimension, value.round() as u64);
        match self.shape {
            Shape::Constant { low, high } => {
                write!(
                    out,
                    "constant, {}",
                    Label::Range { low, high: (high < u64::MAX).then_some(high), dimension }
                )
            }
            Shape::Exponential { mean } => write!(out, "exponential, mean {}", text(mean)),
            Shape::Uniform { low, high } => write!(out, "uniform, {} to {}", text(low), text(high)),
            Shape::Normal { mean, deviation } => {
                write!(out, "normal, mean {}, deviation {}", text(mean), text(deviation))
            }
            Shape::LogNormal { median, sigma } => {
                write!(out, "log-normal, median {}, sigma {sigma:.2}", text(median))
            }
        }?;
        write!(out, " (error {})", percent(self.error))
    }
}

#[expect(clippy::trivially_copy_pass_by_ref, reason = "serde calls it so")]
fn by_name<S: serde::Serializer>(dimension: &Dimension, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_str(dimension.name())
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use fastrand::Rng;
    use iomold_model::Buckets;

    use super::*;

    fn named(draw: impl Fn(&mut Rng) -> f64) -> Option<String> {
        let buckets = Buckets::per_octave(4, 1000.try_into().unwrap()).unwrap();
        let (mut random, mut counts) = (Rng::with_seed(1), BTreeMap::new());
        for _ in 0..200_000 {
            *counts.entry(buckets.bucket(Some(draw(&mut random) as u64))).or_default() += 1;
        }
        let marginal = counts.into_iter().map(|(bucket, count)| (buckets.range(bucket), count));
        Fit::of(Dimension::Gap, marginal).map(|fit| fit.to_string())
    }

    fn bell(random: &mut Rng) -> f64 {
        (0..12).map(|_| random.f64()).sum::<f64>() - 6.0
    }

    #[test]
    fn each_distribution_is_recognised_with_its_parameters() {
        type Draw = fn(&mut Rng) -> f64;
        let cases: [(&str, Draw); 5] = [
            ("constant, 4.1 ms to 5.12 ms", |_| 5e6),
            ("exponential, mean 2.5", |random| -2.55e6 * random.f64().ln()),
            ("uniform, 1.5", |random| 1.55e6 + 8e6 * random.f64()),
            ("normal, mean 8.5", |random| 8.55e6 + 2e6 * bell(random)),
            ("log-normal, median 3.5", |random| 3.55e6 * (0.8 * bell(random)).exp()),
        ];
        for (expected, draw) in cases {
            let found = named(draw).unwrap();
            assert!(found.starts_with(expected), "{found}");
        }
    }

    #[test]
    fn a_mixture_gets_no_name() {
        assert_eq!(
            named(|random| if random.bool() { 1e4 } else { 1e7 } * (1.0 + random.f64())),
            None
        );
    }
}
