//! How events travel: in batches of plain records.

use crate::{
    BlockOp, BlockRequest, FileDetails, FileEvent, Flags, LateCompletion,
    stream::{Stream, StreamId},
};

/// In place of the hash of a block that was not hashed.
pub const UNKNOWN_CONTENT: u64 = 0;
/// The hash of a block of zeros, whatever the source: the start of its MD5.
pub const ZERO_CONTENT: u64 = 0x620f_0b67_a91f_7f74;
/// The most hashes of one request.
pub const MAX_HASHES: usize = 16_384;

/// The most [`Batch::notes`] of one source that are kept.
pub const MAX_NOTES: usize = 64;

/// How a source's times count.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Timebase {
    /// Wall-clock time of time zero, if known.
    pub origin_unix_ns: Option<i64>,
    /// When the source begins.
    pub start_ns: u64,
}

impl Timebase {
    /// For a source that begins at time zero.
    pub fn at(origin_unix_ns: Option<i64>) -> Self {
        Self { origin_unix_ns, start_ns: 0 }
    }
}

/// Events that are known to be missing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Loss {
    /// Whose they were.
    pub stream: StreamId,
    /// When that happened, as nearly as the source can tell.
    pub time_ns: u64,
    /// Whole requests.
    pub requests: u64,
    /// Records that held only a request's submitter, queue time or completion.
    pub details: u64,
}

/// Block requests of one kind that a source has counted instead of describing them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Tally {
    /// Whose they were.
    pub stream: StreamId,
    /// When the counting began. That may be after the end of the batch that holds it.
    pub time_ns: u64,
    /// What each asked for.
    pub op: BlockOp,
    /// The flags of each.
    pub flags: Flags,
    /// How many there were.
    pub requests: u64,
    /// The sum of their sizes.
    pub bytes: u64,
}

/// A stretch of a source's events. Times are nanoseconds, on the source's [`Timebase`].
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Batch {
    /// New and changed streams.
    pub streams: Vec<Stream>,
    /// In order of issue, across streams and across batches.
    pub requests: Vec<BlockRequest>,
    /// Likewise.
    pub file_events: Vec<FileEvent>,
    hashes: Vec<u64>,
    paths: Vec<u8>,
    /// Completions of requests that were passed on without one.
    pub late_completions: Vec<LateCompletion>,
    /// What went missing since the last batch.
    pub losses: Vec<Loss>,
    /// What was only counted, in order of time.
    pub tallies: Vec<Tally>,
    /// Times that the kernel did not run a probe because it had interrupted itself.
    pub skipped_probe_runs: u64,
    /// Bad lines or records that were passed over in a trace file.
    pub skipped_records: u64,
    /// What else qualifies the events, in words, such as that the model which they were drawn from
    /// had lost some.
    pub notes: Vec<String>,
    /// The source's buffers are filling up, so it will soon drop events unless its user hurries.
    pub is_backed_up: bool,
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
        self.tallies.clear();
        self.notes.clear();
        self.file_events.clear();
        self.hashes.clear();
        self.paths.clear();
        self.skipped_probe_runs = 0;
        self.skipped_records = 0;
        self.is_backed_up = false;
    }

    /// Adds a request with the hashes of its content.
    #[inline]
    pub fn push(&mut self, mut request: BlockRequest, hashes: &[u64]) {
        request.hashes = (self.hashes.len() as u32, hashes.len() as u32);
        self.hashes.extend_from_slice(hashes);
        self.requests.push(request);
    }

    /// The content of one of this batch's requests: a hash for each 4 KiB from its first multiple of
    /// that on, or none if unknown.
    #[inline]
    pub fn hashes_of(&self, request: &BlockRequest) -> &[u64] {
        let (first, count) = (request.hashes.0 as usize, request.hashes.1 as usize);
        self.hashes.get(first..first + count).unwrap_or_default()
    }

    /// Adds a file event with its paths and hashes.
    pub fn push_file(&mut self, mut event: FileEvent, details: FileDetails<'_>) {
        let FileDetails { path, other_path, hashes } = details;
        event.hashes = (self.hashes.len() as u32, hashes.len() as u32);
        event.paths = (self.paths.len() as u32, path.len() as u32, other_path.len() as u32);
        self.hashes.extend_from_slice(hashes);
        self.paths.extend_from_slice(path);
        self.paths.extend_from_slice(other_path);
        self.file_events.push(event);
    }

    /// The paths and hashes of one of this batch's file events.
    pub fn details_of(&self, event: &FileEvent) -> FileDetails<'_> {
        fn part<T>(all: &[T], first: u32, count: u32) -> &[T] {
            all.get(first as usize..)
                .and_then(|rest| rest.get(..count as usize))
                .unwrap_or_default()
        }
        let (first, length, other_length) = event.paths;
        FileDetails {
            path: part(&self.paths, first, length),
            other_path: part(&self.paths, first + length, other_length),
            hashes: part(&self.hashes, event.hashes.0, event.hashes.1),
        }
    }

    /// Its requests and file events.
    pub fn events(&self) -> usize {
        self.requests.len() + self.file_events.len()
    }

    /// Whether any of its requests has hashes.
    pub fn has_hashes(&self) -> bool {
        !self.hashes.is_empty()
    }

    /// Its hashes. Paths count as the hashes that would take their room.
    pub fn hash_count(&self) -> usize {
        self.hashes.len() + self.paths.len() / 8
    }

    /// Takes out the events, tallies and losses of `time_ns` or later. Everything else stays.
    #[must_use]
    pub fn split_off(&mut self, time_ns: u64) -> Self {
        let first = self.requests.partition_point(|request| request.issued_ns < time_ns);
        let until_ns = self.until_ns;
        self.until_ns = until_ns.min(time_ns);
        let requests = self.requests.split_off(first);
        let first = self.file_events.partition_point(|event| event.issued_ns < time_ns);
        let (file_events, paths) = (self.file_events.split_off(first), self.paths.clone());
        let tallies = self.tallies.extract_if(.., |tally| tally.time_ns >= time_ns).collect();
        let losses = self.losses.extract_if(.., |loss| loss.time_ns >= time_ns).collect();
        Self {
            requests,
            tallies,
            losses,
            file_events,
            paths,
            hashes: self.hashes.clone(),
            until_ns,
            ..Self::default()
        }
    }
}
