//! The probes' clock, as seen from here.

use std::time::{SystemTime, UNIX_EPOCH};

use rustix::time::{ClockId, clock_gettime};

#[derive(Clone, Copy, Debug)]
pub(crate) struct Clock {
    /// What a time namespace adds to this process's clock, and not to the probes'.
    namespace_offset_ns: i64,
}

impl Clock {
    pub(crate) fn new() -> Self {
        let offsets = std::fs::read_to_string("/proc/self/timens_offsets").unwrap_or_default();
        let offset = offsets.lines().find_map(|line| {
            let mut parts =
                line.strip_prefix("monotonic")?.split_whitespace().map(str::parse::<i64>);
            Some(parts.next()?.ok()? * 1_000_000_000 + parts.next()?.ok()?)
        });
        Self { namespace_offset_ns: offset.unwrap_or(0) }
    }

    pub(crate) fn now_ns(self) -> u64 {
        let now = clock_gettime(ClockId::Monotonic);
        (now.tv_sec * 1_000_000_000 + now.tv_nsec - self.namespace_offset_ns) as u64
    }
}

/// The CPU time of all this process's threads.
pub(crate) fn cpu_ns() -> u64 {
    let used = clock_gettime(ClockId::ProcessCPUTime);
    (used.tv_sec * 1_000_000_000 + used.tv_nsec) as u64
}

pub(crate) fn unix_now_ns() -> Option<i64> {
    SystemTime::now().duration_since(UNIX_EPOCH).ok()?.as_nanos().try_into().ok()
}
