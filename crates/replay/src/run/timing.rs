//! What the feed, the schedule and the engines agree on about time and depth.

use std::time::Duration;

/// A sleeping thread can wake this late, so the last stretch before a deadline is spent spinning.
pub(crate) const SPIN_NS: u64 = 250_000;

/// The longest sleep, after which a request to stop is noticed.
pub(crate) const NAP_NS: u64 = 100_000_000;

/// With no depth given: for running flat out, and for warming up.
pub(super) const FLAT_OUT_DEPTH: u16 = 32;

pub(super) fn nanoseconds(duration: Duration) -> u64 {
    duration.as_nanos().try_into().unwrap_or(u64::MAX)
}
