//! What a model holds of the calls to one file system.

use std::collections::BTreeMap;

use iomold_trace::{FileFlags, FileOp};

use crate::{Content, Distribution, Load, Process};

/// Calls to one file system.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct FileWorkload {
    /// Exact figures for the operations that occurred.
    pub ops: BTreeMap<FileOp, FileTotals>,
    /// The busiest, most calls first.
    pub processes: Vec<Process>,
    /// Absent if no block was hashed.
    pub content: Option<Content>,
    /// Of the calls that waited for another.
    pub think_ns: Option<Distribution>,
    /// The sum of their think times and latencies.
    pub cycles_ns: u64,
}

/// Exact figures for one operation.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct FileTotals {
    /// All that were made, failed ones included, and the bytes that they transferred.
    pub load: Load,
    /// Those that failed.
    pub errors: u64,
    /// For those whose end was seen.
    pub latency_ns: Option<Distribution>,
    /// The bytes that they asked for.
    pub sizes: Option<Distribution>,
    pub(crate) flag_counts: [u64; FileFlags::NAMED.len()],
}

impl FileTotals {
    /// How many carried `flag`, which is a single one.
    pub fn flagged(&self, flag: FileFlags) -> u64 {
        self.flag_counts.get(flag.bits().trailing_zeros() as usize).copied().unwrap_or(0)
    }
}

impl FileWorkload {
    /// All calls, and the bytes that were read and written.
    pub fn total(&self) -> Load {
        self.ops.values().map(|totals| totals.load).sum()
    }

    /// Leaves `processes` to be summed.
    pub(crate) fn append(&mut self, mut later: Self) {
        for (op, more) in later.ops {
            let totals = self.ops.entry(op).or_default();
            totals.load += more.load;
            totals.errors = totals.errors.saturating_add(more.errors);
            totals.latency_ns =
                Distribution::joined(totals.latency_ns.take(), more.latency_ns.as_ref());
            totals.sizes = Distribution::joined(totals.sizes.take(), more.sizes.as_ref());
            totals
                .flag_counts
                .iter_mut()
                .zip(more.flag_counts)
                .for_each(|(count, more)| *count = count.saturating_add(more));
        }
        self.processes.append(&mut later.processes);
        self.content = Content::joined(self.content.take(), later.content);
        self.think_ns = Distribution::joined(self.think_ns.take(), later.think_ns.as_ref());
        self.cycles_ns = self.cycles_ns.saturating_add(later.cycles_ns);
    }
}
