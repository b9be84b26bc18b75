//! Makes new models from old ones.

mod consolidate;
mod files;
mod footprint;
mod join;
mod regrid;
mod scale;

use std::ops::RangeInclusive;

pub use consolidate::Consolidation;
pub use join::Joiner;
pub use scale::Scaling;

/// Why an edit cannot be made.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum EditError {
    /// Two models cover the same time on one stream.
    #[error("they overlap in time on the stream {0:?}")]
    Overlap(String),
    /// Streams of one name were recorded at different layers.
    #[error("the stream {0:?} is at two layers")]
    TwoLayers(String),
    /// The result would be past a limit.
    #[error("the result would have more than {limit} {unit}")]
    TooLarge {
        /// The limit.
        limit: u64,
        /// What is counted.
        unit: &'static str,
    },
    /// A factor or share is out of its range.
    #[error("{0}")]
    OutOfRange(&'static str),
}

fn at_most(amount: f64, limit: u64, unit: &'static str) -> Result<u64, EditError> {
    (amount <= limit as f64)
        .then(|| amount.round() as u64)
        .ok_or(EditError::TooLarge { limit, unit })
}

fn is_change(factor: f64) -> bool {
    (factor - 1.0).abs() > 1e-12
}

fn times(value: u64, factor: f64) -> u64 {
    (value as f64 * factor).round() as u64
}

fn range_times(range: &RangeInclusive<u64>, factor: f64) -> RangeInclusive<u64> {
    let low = times(*range.start(), factor);
    low..=times(range.end().saturating_add(1), factor).saturating_sub(1).max(low)
}
