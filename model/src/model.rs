//! What a finished model holds. `proto/iomold/v1/model.proto` is its stored form.

use std::{
    collections::BTreeMap,
    ops::{AddAssign, Range, RangeInclusive},
};

use iomold_trace::{BlockOp, Flags, Setting};

use crate::{Axis, Dimension, Distribution, Matrix};

/// The streams of one stretch of time.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Model {
    /// The program that built it, with its version.
    pub generator: String,
    /// Wall-clock time of the start, if known.
    pub start_unix_ns: Option<i64>,
    /// How long a time it covers, idle time included.
    pub duration_ns: u64,
    /// In order of name.
    pub streams: Vec<StreamModel>,
    /// Times that the kernel skipped a probe, for any device, recorded or not.
    pub skipped_probe_runs: u64,
    /// Bad lines or records that were passed over in a trace file.
    pub skipped_records: u64,
}

/// One device's share of a model.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct StreamModel {
    /// Such as `db1/nvme0n1`.
    pub name: String,
    /// Where it was recorded.
    pub setting: Setting,
    /// Requests known to be missing.
    pub lost: u64,
    /// Dropped records that held only a request's submitter, queue time or completion.
    pub lost_details: u64,
    /// What was asked of it.
    pub workload: Workload,
}

/// A stream's workload, by the layer that it was recorded at.
#[derive(Clone, Debug, PartialEq)]
pub enum Workload {
    /// Requests to a block device.
    Block(BlockWorkload),
}

/// Requests to one block device.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct BlockWorkload {
    /// Exact figures for the operations that occurred.
    pub ops: BTreeMap<BlockOp, OpTotals>,
    /// The load over time.
    pub timeline: Timeline,
    /// The dimensions of every phase's matrix.
    pub axes: Vec<Axis>,
    /// One matrix for each set of similar windows.
    pub phases: Vec<Matrix>,
    /// Absent if nothing was read or written.
    pub locality: Option<Locality>,
    /// The busiest, most requests first.
    pub processes: Vec<Process>,
}

impl BlockWorkload {
    /// Requests by their bucket along `dimension`, over all phases, in rising order. Those that
    /// have no value come first.
    pub fn marginal(&self, dimension: Dimension) -> Vec<(Option<RangeInclusive<u64>>, u64)> {
        let Some(position) = self.axes.iter().position(|axis| axis.dimension == dimension) else {
            return Vec::new();
        };
        let mut counts = BTreeMap::<u16, u64>::new();
        for (cell, count) in self.phases.iter().flat_map(Matrix::cells) {
            let total = counts.entry(cell[position]).or_default();
            *total = total.saturating_add(count);
        }
        let axis = &self.axes[position];
        counts.into_iter().map(|(bucket, count)| (axis.range(bucket), count)).collect()
    }
}

/// A number of requests and their total length.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Load {
    /// Requests.
    pub count: u64,
    /// Bytes.
    pub bytes: u64,
}

impl AddAssign for Load {
    fn add_assign(&mut self, other: Self) {
        self.count = self.count.saturating_add(other.count);
        self.bytes = self.bytes.saturating_add(other.bytes);
    }
}

impl std::iter::Sum for Load {
    fn sum<I: Iterator<Item = Self>>(loads: I) -> Self {
        let mut total = Self::default();
        loads.for_each(|load| total += load);
        total
    }
}

/// Exact figures for one operation.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct OpTotals {
    /// All that were issued, failed ones included.
    pub load: Load,
    /// Those that failed.
    pub errors: u64,
    /// From issue to completion, for those whose completion was seen.
    pub latency_ns: Option<Distribution>,
    /// From submission to issue, for those whose submission was seen.
    pub queue_ns: Option<Distribution>,
    pub(crate) flag_counts: [u64; Flags::NAMED.len()],
}

impl OpTotals {
    /// How many carried `flag`, which is a single one.
    pub fn flagged(&self, flag: Flags) -> u64 {
        self.flag_counts.get(flag.bits().trailing_zeros() as usize).copied().unwrap_or(0)
    }
}

/// Exact counts over time.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Timeline {
    /// The length of a window. Never zero.
    pub window_ns: u64,
    /// The windows in which something happened, in order.
    pub windows: Vec<Window>,
}

/// One stretch of a [`Timeline`].
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Window {
    /// It starts this many windows after the model does.
    pub index: u64,
    /// Which of the workload's phases describes it. Absent if it holds only losses.
    pub phase: Option<u16>,
    /// Requests found missing during it.
    pub lost: u64,
    pub(crate) loads: [Load; BlockOp::ALL.len()],
}

impl Window {
    /// What was issued of one operation.
    pub fn load(&self, op: BlockOp) -> Load {
        self.loads[op as usize]
    }

    /// What was issued in all.
    pub fn total(&self) -> Load {
        self.loads.iter().copied().sum()
    }
}

/// Where reads and writes fall, in pages of 4 KiB.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Locality {
    /// From the lowest byte to the highest.
    pub offsets: Range<u64>,
    /// Distinct pages, in bytes.
    pub working_set_bytes: u64,
    /// One page in this many was followed by the end. With 1, the figures here are exact.
    pub sampling: u64,
    /// Accesses to pages not seen before.
    pub cold_pages: u64,
    /// For all other accesses, the distinct pages touched since that page's last access.
    pub reuse_pages: Option<Distribution>,
}

/// What the processes of one name submitted.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Process {
    /// Empty where the submitter is unknown.
    pub name: String,
    /// Its requests; the bytes are those read and written.
    pub load: Load,
}
