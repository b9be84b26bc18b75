//! What is measured during a run.

use std::collections::BTreeMap;

use iomold_executor::{Clock, Outcome};
use nix::sys::{
    resource::{UsageWho, getrusage},
    time::{TimeVal, TimeValLike},
};
use serde::Serialize;

use super::{
    changes::Changes,
    label::{Op, Role},
    tally::{Figures, Spread, Tally},
};

/// A request that is issued later than this is late enough to mention.
pub(crate) const LATE_NS: u64 = 1_000_000;
/// After so many failures in a row, the target is taken to be gone.
pub(crate) const HOPELESS: u32 = 1000;
const MAX_KINDS_OF_FAILURE: usize = 64;

#[derive(Debug)]
pub(crate) struct Results {
    pub(crate) tally: Tally,
    /// The first issue and the last completion, warm-ups included.
    pub(crate) span_ns: Option<(u64, u64)>,
    pub(crate) unmeasured: u64,
    pub(crate) lateness: Spread,
    /// Of those that were late: the ones that had to wait for others, and the others.
    pub(crate) held: u64,
    pub(crate) neglected: u64,
    pub(crate) failures: BTreeMap<String, u64>,
    failures_in_a_row: u32,
    /// For how long steps were due and had yet to be read.
    pub(crate) starved_ns: u64,

    pub(crate) is_complete: bool,
}

impl Results {
    pub(crate) fn new(window_ns: u64) -> Self {
        Self {
            tally: Tally::new(window_ns),
            span_ns: None,
            unmeasured: 0,
            lateness: Spread::default(),
            held: 0,
            neglected: 0,
            failures: BTreeMap::new(),
            failures_in_a_row: 0,
            starved_ns: 0,

            is_complete: false,
        }
    }

    /// Each time that a request is taken.
    pub(crate) fn begin(&mut self, now_ns: u64) {
        self.span_ns.get_or_insert((now_ns, now_ns));
    }

    pub(crate) fn add(&mut self, op: Op, role: Role, outcome: &Outcome, may_fail: bool) {
        let Outcome { issued_ns, completed_ns, ref result } = *outcome;
        let (start_ns, end_ns) = self.span_ns.get_or_insert((issued_ns, 0));
        *end_ns = completed_ns.max(*end_ns);
        let failure = result.as_ref().err().filter(|_| !may_fail);
        if let Role::Measured(interval) = role {
            let (bytes, latency_ns) =
                (*result.as_ref().unwrap_or(&0), completed_ns.saturating_sub(issued_ns));
            let time_ns = issued_ns.saturating_sub(*start_ns);
            self.tally.add(op, interval, time_ns, bytes, Some(latency_ns), failure.is_some());
        } else {
            self.unmeasured += 1;
        }
        if result.is_ok() && !self.is_hopeless() {
            self.failures_in_a_row = 0;
        }
        if let Some(error) = failure {
            self.failures_in_a_row += u32::from(error.raw_os_error() != Some(libc::EOPNOTSUPP));
            let is_full = self.failures.len() >= MAX_KINDS_OF_FAILURE;
            let kind = Some(format!("{}: {error}", op.name()));
            let kind = kind.filter(|kind| !is_full || self.failures.contains_key(kind));
            *self.failures.entry(kind.unwrap_or_else(|| "others".to_owned())).or_default() += 1;
        }
    }

    pub(crate) fn add_lateness(&mut self, role: Role, lateness_ns: u64, was_held: bool) {
        if matches!(role, Role::Measured(_)) {
            self.lateness.record(lateness_ns);
            if lateness_ns > LATE_NS && was_held {
                self.held += 1;
            } else if lateness_ns > LATE_NS {
                self.neglected += 1;
            }
        }
    }

    pub(crate) fn is_hopeless(&self) -> bool {
        self.failures_in_a_row >= HOPELESS
    }
}

/// The whole process's, so reading the input and spinning count too.
#[derive(Clone, Copy, Debug, Default, Serialize)]
pub(crate) struct Cost {
    pub(crate) user_ns: u64,
    pub(crate) system_ns: u64,
    pub(crate) voluntary_switches: u64,
    pub(crate) involuntary_switches: u64,
    /// That those were measured over, which begins a little before the first request.
    pub(crate) elapsed_ns: u64,
    /// Of the calling thread alone.
    #[serde(skip)]
    pub(crate) thread_ns: u64,
}

impl Cost {
    pub(crate) fn so_far(clock: Clock) -> Self {
        let ns = |time: TimeVal| time.num_nanoseconds() as u64;

        let thread = getrusage(UsageWho::RUSAGE_THREAD);
        getrusage(UsageWho::RUSAGE_SELF).map_or_else(
            |_| Self::default(),
            |usage| Self {
                elapsed_ns: clock.now_ns(),
                thread_ns: thread
                    .map_or(0, |usage| ns(usage.user_time()) + ns(usage.system_time())),
                user_ns: ns(usage.user_time()),
                system_ns: ns(usage.system_time()),
                voluntary_switches: usage.voluntary_context_switches() as u64,
                involuntary_switches: usage.involuntary_context_switches() as u64,
            },
        )
    }

    /// As a share of one core.
    pub(crate) fn share(self, part_ns: u64) -> f64 {
        part_ns as f64 / self.elapsed_ns.max(1) as f64
    }

    pub(crate) fn since(self, before: Self) -> Self {
        Self {
            elapsed_ns: self.elapsed_ns.saturating_sub(before.elapsed_ns),
            thread_ns: self.thread_ns.saturating_sub(before.thread_ns),
            user_ns: self.user_ns.saturating_sub(before.user_ns),
            system_ns: self.system_ns.saturating_sub(before.system_ns),
            voluntary_switches: self.voluntary_switches.saturating_sub(before.voluntary_switches),
            involuntary_switches: self
                .involuntary_switches
                .saturating_sub(before.involuntary_switches),
        }
    }
}

/// What the feed has seen.
pub(crate) struct Fed {
    pub(crate) original: Figures,
    pub(crate) changes: Changes,
}

pub(crate) struct Ran {
    pub(crate) fed: Fed,
    /// Absent for a dry run.
    pub(crate) results: Option<Results>,
    pub(crate) cost: Cost,
}
