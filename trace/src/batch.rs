//! How events travel: in batches of plain records.

use crate::{BlockRequest, LateCompletion, Setting};

/// The most streams that one source may have.
pub const MAX_STREAMS: usize = 8192;

/// Numbers a source's streams from zero.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct StreamId(pub u16);

impl StreamId {
    /// For tables that hold something for each stream.
    pub fn index(self) -> usize {
        self.0.into()
    }
}

/// Introduces a stream before its first event, or brings its setting up to date.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Stream {
    /// What its events call it.
    pub id: StreamId,
    /// What people call it, such as `db1/nvme0n1`.
    pub name: String,
    /// Where it was recorded.
    pub setting: Setting,
}

impl Stream {
    /// A stream with these fields.
    pub fn new(id: StreamId, name: String, setting: Setting) -> Self {
        Self { id, name, setting }
    }
}

/// Events that are known to be missing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Loss {
    /// Whose they were.
    pub stream: StreamId,
    /// When that was noticed.
    pub time_ns: u64,
    /// Whole requests.
    pub requests: u64,
    /// Records that held only a request's submitter, queue time or completion.
    pub details: u64,
}

/// A stretch of a source's events. Times are nanoseconds since the source's start.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Batch {
    /// New and changed streams.
    pub streams: Vec<Stream>,
    /// In order of issue, across streams and across batches.
    pub requests: Vec<BlockRequest>,
    /// Completions of requests that were passed on without one.
    pub late_completions: Vec<LateCompletion>,
    /// What went missing since the last batch.
    pub losses: Vec<Loss>,
    /// Times that the kernel did not run a probe because it had interrupted itself.
    pub skipped_probe_runs: u64,
    /// No later batch holds a request issued before this.
    pub until_ns: u64,
}

impl Batch {
    /// Empties the batch and keeps its memory.
    pub fn clear(&mut self) {
        self.streams.clear();
        self.requests.clear();
        self.late_completions.clear();
        self.losses.clear();
        self.skipped_probe_runs = 0;
    }

    /// Takes out the requests issued at `time_ns` or later. Everything else stays.
    #[must_use]
    pub fn split_off(&mut self, time_ns: u64) -> Self {
        let first = self.requests.partition_point(|request| request.issued_ns < time_ns);
        let until_ns = self.until_ns;
        self.until_ns = until_ns.min(time_ns);
        Self { requests: self.requests.split_off(first), until_ns, ..Self::default() }
    }
}
