//! What a model holds of the calls to one file system or NFS server.

mod cell;
mod interval;
mod patterns;
mod step;
mod tree;

use std::collections::BTreeMap;

use iomold_events::{FileFlags, FileOp, Layer};

pub use self::{
    cell::{FileCell, Jump, WriteKind},
    interval::{FileClass, Interval},
    patterns::{Pattern, Patterns, Transition},
    step::{Role, Step},
    tree::{FileGroup, Folder, Tree},
};
pub(crate) use self::{
    cell::{MAX_FILE_CELLS, NEAR_BYTES, Shape, sparsify},
    interval::{MAX_INTERVALS, Purpose, halve},
    tree::{MAX_DEPTH, MAX_NAME},
};
use crate::{Content, Distribution, Load, Process, sample::KeySample};

/// Calls to one file system, or from one NFS client to one server.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct FileWorkload {
    /// Where it was recorded.
    pub layer: Layer,
    /// Exact figures for the operations that occurred.
    pub ops: BTreeMap<FileOp, FileTotals>,
    /// Which operations follow which.
    pub patterns: Patterns,
    /// The length of an interval.
    pub window_ns: u64,
    /// Those in which anything happened, in order.
    pub intervals: Vec<Interval>,
    /// The shapes of the operations that succeeded, in order of operation.
    pub cells: Vec<FileCell>,
    /// What was there before.
    pub tree: Tree,
    /// Different files that were used, created ones included.
    pub files: u64,
    /// Whether every file was followed. Otherwise the counts of files are estimates.
    pub is_exact: bool,
    /// Creations and removals that must have happened unseen. The intervals have them.
    pub repairs: [u64; 2],
    /// The busiest, most calls first.
    pub processes: Vec<Process>,
    /// Absent if no block was hashed.
    pub content: Option<Content>,
    /// Of the calls that waited for another.
    pub think_ns: Option<Distribution>,
    /// The sum of their think times and latencies.
    pub cycles_ns: u64,
    /// Of the files that were seen by inode or handle, and not by name alone. Absent from a model
    /// that was scaled, or stored before models kept one.
    pub(crate) identities: Option<KeySample>,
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
    /// The last error other than that of a missing name, or zero.
    pub(crate) refusal: u16,
    pub(crate) flag_counts: [u64; FileFlags::NAMED.len()],
}

impl FileTotals {
    /// How many carried `flag`, which is a single one.
    pub fn flagged(&self, flag: FileFlags) -> u64 {
        self.flag_counts.get(flag.bits().trailing_zeros() as usize).copied().unwrap_or(0)
    }
}

impl FileWorkload {
    /// All operations, and the bytes that were read and written.
    pub fn total(&self) -> Load {
        self.ops.values().map(|totals| totals.load).sum()
    }

    /// How often each step is taken in all.
    pub fn steps(&self) -> BTreeMap<Step, u64> {
        let mut totals = BTreeMap::<Step, u64>::new();
        for (step, count) in self.intervals.iter().flat_map(|interval| &interval.steps) {
            *totals.entry(*step).or_default() += count;
        }
        totals
    }

    /// The files that it creates.
    pub fn created_files(&self) -> u64 {
        self.steps()
            .iter()
            .filter(|(step, _)| step.role == Role::NewFile)
            .map(|found| found.1)
            .sum()
    }
}
