//! Where a run's segments end. The agent decides that, so every collector stores the same ones.

use std::{
    hash::{BuildHasher, RandomState},
    time::{Duration, Instant, SystemTime, UNIX_EPOCH},
};

use iomold_events::{Batch, Timebase};

use crate::v1::SegmentStart;

/// The wall clock has stepped if it moves this far against the monotonic one.
const STEP_NS: u64 = 1_000_000_000;

/// One batch ends at most about this many segments. A longer stall becomes one long segment.
const MAX_ENDS_IN_A_BATCH: u64 = 64;

/// A number for a run that no other has, whatever the clock says.
pub fn new_run() -> u64 {
    RandomState::new().hash_one(std::process::id())
}

/// When models are sealed.
#[derive(Clone, Copy, Debug)]
pub struct Schedule {
    every_ns: u64,
    end_ns: u64,
}

impl Schedule {
    /// A seal after each `interval`, for a source that runs for `duration` if that is known. The
    /// last model takes in any overrun, which would otherwise make a sliver of its own.
    pub fn new(interval: Duration, duration: Option<Duration>) -> Self {
        let nanoseconds = |span: Duration| u64::try_from(span.as_nanos()).unwrap_or(u64::MAX);
        Self {
            every_ns: nanoseconds(interval).max(1),
            end_ns: duration.map_or(u64::MAX, nanoseconds),
        }
    }

    fn first_after(self, time_ns: u64) -> u64 {
        let next_ns = (time_ns / self.every_ns + 1).saturating_mul(self.every_ns);
        if next_ns < self.end_ns { next_ns } else { u64::MAX }
    }
}

/// Cuts a live source's batches into segments, and dates each.
#[derive(Debug)]
pub struct Segmenter {
    schedule: Schedule,
    next_end_ns: u64,
    current: SegmentStart,
    origin_unix_ns: i64,
    /// Both clocks, when `origin_unix_ns` was right.
    checked: (Instant, i64),
}

impl Segmenter {
    /// Begins segment 0.
    pub fn new(timebase: Timebase, schedule: Schedule) -> Self {
        let checked = (Instant::now(), unix_now_ns());
        let origin_unix_ns = timebase.origin_unix_ns.unwrap_or(checked.1);
        let start_ns = timebase.start_ns;
        let start_unix_ns = origin_unix_ns.saturating_add_unsigned(start_ns);
        Self {
            schedule,
            next_end_ns: schedule.first_after(start_ns),
            current: SegmentStart { number: 0, start_ns, start_unix_ns, is_resent: false },
            origin_unix_ns,
            checked,
        }
    }

    /// The open segment.
    pub fn current(&self) -> SegmentStart {
        self.current
    }

    /// If the open segment should end within `batch`, takes out and returns what comes after that.
    /// `earliest_ns` is how far the segment has got already. One that `is_full` ends with the batch.
    /// After a stall, what is returned may need to be split again.
    pub fn split(&mut self, batch: &mut Batch, earliest_ns: u64, is_full: bool) -> Option<Batch> {
        let is_due = batch.until_ns >= self.next_end_ns;
        if !is_due && (!is_full || batch.until_ns <= self.current.start_ns) {
            return None;
        }
        let end_ns = self.next_end_ns.min(batch.until_ns).max(earliest_ns);
        let most_ns = self.schedule.every_ns.saturating_mul(MAX_ENDS_IN_A_BATCH);
        self.next_end_ns =
            self.schedule.first_after(end_ns.max(batch.until_ns.saturating_sub(most_ns)));
        Some(batch.split_off(end_ns))
    }

    /// Begins the next segment. It follows the wall clock if that has stepped.
    pub fn advance(&mut self, start_ns: u64) {
        let now = (Instant::now(), unix_now_ns());
        let passed_ns = now.0.duration_since(self.checked.0).as_nanos() as i64;
        let step_ns = now.1.saturating_sub(self.checked.1).saturating_sub(passed_ns);
        if step_ns.unsigned_abs() > STEP_NS {
            let seconds = step_ns as f64 / 1e9;
            tracing::warn!("the clock has stepped by {seconds:+.1} s; models follow it from here");
            (self.origin_unix_ns, self.checked) =
                (self.origin_unix_ns.saturating_add(step_ns), now);
        }
        let start_unix_ns = self.origin_unix_ns.saturating_add_unsigned(start_ns);
        let number = self.current.number + 1;
        self.current = SegmentStart { number, start_ns, start_unix_ns, is_resent: false };
    }
}

fn unix_now_ns() -> i64 {
    let since_epoch = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
    since_epoch.as_nanos().try_into().unwrap_or(i64::MAX)
}
