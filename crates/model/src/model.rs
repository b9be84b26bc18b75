//! What a finished model holds. `proto/iomold/v1/model.proto` is its stored form.

use std::{
    collections::BTreeMap,
    ops::{AddAssign, Range, RangeInclusive},
};

use iomold_events::{BlockOp, Cause, Flags, Layer, Setting};

use crate::{
    Axis, Cell, Content, Dimension, Distribution, FileWorkload, Matrix, Timeline,
    apportion::Apportion, sample::PageSample,
};

/// The streams of one stretch of time.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Model {
    /// The program that built it, with its version.
    pub generator: String,
    /// What was done to it after it was built, in order and in words.
    pub edits: Vec<String>,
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

impl Model {
    /// The requests and operations of all streams.
    pub fn requests(&self) -> u64 {
        self.streams.iter().map(StreamModel::total).sum::<Load>().count
    }
}

/// One device's share of a model.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct StreamModel {
    /// Such as `db1/nvme0n1`.
    pub name: String,
    /// Where it was recorded.
    pub setting: Setting,
    /// What it does not rest on.
    pub omissions: Omissions,
    /// What was asked of it.
    pub workload: Workload,
}

impl StreamModel {
    /// Its workload, if it was recorded at the block layer.
    pub fn block(&self) -> Option<&BlockWorkload> {
        if let Workload::Block(workload) = &self.workload { Some(workload) } else { None }
    }

    /// Its workload, if it was recorded at a layer that has files.
    pub fn files(&self) -> Option<&FileWorkload> {
        if let Workload::Files(workload) = &self.workload { Some(workload) } else { None }
    }

    /// Where it was recorded.
    pub fn layer(&self) -> Layer {
        self.files().map_or(Layer::Block, |files| files.layer)
    }

    /// All its requests or operations, and the bytes that were read and written.
    pub fn total(&self) -> Load {
        match &self.workload {
            Workload::Block(workload) => workload.total(),
            Workload::Files(workload) => workload.total(),
        }
    }
}

/// Events that a stream's model has not seen, or has seen in part.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Omissions {
    /// Requests known to be missing.
    pub lost: u64,
    /// Dropped records that held only a request's submitter, queue time or completion.
    pub lost_details: u64,
    /// Requests that are counted, but that others stand for in the matrix.
    pub sampled_out: u64,
    /// Those of them that came while the builder was behind.
    pub sampled_out_under_load: u64,
    /// Those of them of which the kernel gave only counts and bytes.
    pub sampled_out_in_kernel: u64,
}

impl AddAssign for Omissions {
    fn add_assign(&mut self, other: Self) {
        self.lost = self.lost.saturating_add(other.lost);
        self.lost_details = self.lost_details.saturating_add(other.lost_details);
        self.sampled_out = self.sampled_out.saturating_add(other.sampled_out);
        self.sampled_out_under_load =
            self.sampled_out_under_load.saturating_add(other.sampled_out_under_load);
        self.sampled_out_in_kernel =
            self.sampled_out_in_kernel.saturating_add(other.sampled_out_in_kernel);
    }
}

/// A stream's workload, by the layer that it was recorded at.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum Workload {
    /// Requests to a block device.
    Block(Box<BlockWorkload>),
    /// Calls to a file system or an NFS server.
    Files(Box<FileWorkload>),
}

/// Requests to one block device.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct BlockWorkload {
    /// Exact figures for the operations that occurred.
    pub ops: BTreeMap<BlockOp, OpTotals>,
    /// The load over time.
    pub timeline: Timeline,
    /// The dimensions of every phase's matrix, in order. The operation is the first.
    pub axes: Vec<Axis>,
    /// One matrix for each set of similar windows.
    pub phases: Vec<Matrix>,
    /// Absent if nothing was read or written.
    pub locality: Option<Locality>,
    /// The busiest, most requests first.
    pub processes: Vec<Process>,
    /// Absent if no block was hashed.
    pub content: Option<Content>,
    /// Requests by their cause, where that is known.
    pub causes: BTreeMap<Cause, u64>,
}

impl BlockWorkload {
    /// How `dimension` is cut, if the matrices have it.
    pub fn axis(&self, dimension: Dimension) -> Option<&Axis> {
        self.axes.iter().find(|axis| axis.dimension == dimension)
    }

    /// The cells of all phases.
    pub fn cells(&self) -> impl Iterator<Item = (Cell, u64)> + Clone {
        self.phases.iter().flat_map(Matrix::cells)
    }

    /// Requests by their bucket along `dimension`, over all phases, in rising order. Those that
    /// have no value come first.
    pub fn marginal(&self, dimension: Dimension) -> Vec<(Option<RangeInclusive<u64>>, u64)> {
        let Some(axis) = self.axis(dimension) else { return Vec::new() };
        let alone = |cell: Cell| Cell::default().with(dimension, cell.bucket(dimension));
        let marginal: Matrix = self.cells().map(|(cell, count)| (alone(cell), count)).collect();
        marginal.cells().map(|(cell, count)| (axis.range(cell), count)).collect()
    }

    /// Whether the requests in `cell` continue a recent one. Any of three dimensions can say so.
    pub fn is_sequential(&self, cell: Cell) -> bool {
        let range = |dimension: Dimension| self.axis(dimension)?.range(cell);
        range(Dimension::Jump) == Some(0..=0)
            || range(Dimension::Lag).is_some()
            || range(Dimension::Run).is_some_and(|run| *run.start() > 1)
    }

    /// All requests, and the bytes that were read and written.
    pub fn total(&self) -> Load {
        let moved = |(op, totals): (&BlockOp, &OpTotals)| Load {
            bytes: if op.moves_data() { totals.load.bytes } else { 0 },
            ..totals.load
        };
        self.ops.iter().map(moved).sum()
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

impl Load {
    /// So many requests of its mean size, in whole sectors if it is.
    pub(crate) fn part(self, count: u64) -> Self {
        let unit = if self.bytes.is_multiple_of(512) { 512 } else { 1 };
        let units = Apportion::new(self.bytes / unit, self.count).part(count);
        if count == self.count { self } else { Self { count, bytes: units.saturating_mul(unit) } }
    }

    /// Takes out that part.
    pub(crate) fn take(&mut self, count: u64) -> Self {
        let taken = self.part(count.min(self.count));
        (self.count, self.bytes) = (self.count - taken.count, self.bytes - taken.bytes);
        taken
    }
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
        for load in loads {
            total += load;
        }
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

/// Where reads and writes fall, in pages of 4 KiB.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Locality {
    /// From the lowest byte to the highest.
    pub offsets: Range<u64>,
    /// Distinct pages, in bytes.
    pub working_set_bytes: u64,
    /// Whether every page was followed. Otherwise the figures here are estimates.
    pub is_exact: bool,
    /// Accesses to pages that the model had not seen before.
    pub cold_pages: u64,
    /// For all other accesses, the distinct pages touched since that page's last access.
    pub reuse_pages: Option<Distribution>,
    /// Absent from a model that was scaled, or stored before models kept one.
    pub(crate) sample: Option<PageSample>,
}

impl Locality {
    /// Accesses to pages, cold or not.
    pub fn accesses(&self) -> u64 {
        self.cold_pages.saturating_add(self.reuse_pages.as_ref().map_or(0, Distribution::count))
    }

    /// The share of page accesses that an LRU cache of this size would miss.
    pub fn miss_ratio(&self, cache_bytes: u64) -> f64 {
        let reuse = self.reuse_pages.as_ref();
        let hits = reuse.map_or(0.0, |reuse| reuse.count_below(cache_bytes / crate::PAGE));
        1.0 - hits / self.accesses().max(1) as f64
    }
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
