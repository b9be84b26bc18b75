//! The user's choices.

use std::{ffi::OsString, num::NonZero, time::Duration};

/// Where and how to replay.
#[derive(Clone, Debug)]
#[non_exhaustive]
#[expect(clippy::struct_excessive_bools, reason = "they are independent flags")]
pub struct Options {
    /// Devices or files, each perhaps after `STREAM=`; or one folder, or one `nfs://` URL.
    pub targets: Vec<OsString>,
    /// What decides when a request is issued.
    pub mode: Mode,
    /// Divides the recorded gaps and think times. It must be positive.
    pub speed: Option<f64>,
    /// The most requests in flight, if not the mode's own.
    pub depth: Option<NonZero<u16>>,
    /// For block requests. By default `io_uring`, if the kernel allows it.
    pub engine: Option<Engine>,
    /// What becomes of offsets past a target's end.
    pub fit: Fit,
    /// How much of each device or file to use, or the size of a new file.
    pub size: Option<u64>,
    /// The length of the stretches that results over time are given for.
    pub window: Duration,
    /// Allows writing to an existing device or file.
    pub overwrites: bool,
    /// Leaves out the block requests that are not reads.
    pub is_read_only: bool,
    /// Makes every check, and then issues nothing.
    pub is_dry_run: bool,
    /// Sends block requests through the page cache.
    pub is_buffered: bool,
    /// Leaves a file replay's tree behind.
    pub keeps_files: bool,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            targets: Vec::new(),
            mode: Mode::Timed,
            speed: None,
            depth: None,
            engine: None,
            fit: Fit::Wrap,
            size: None,
            window: Duration::from_secs(1),
            overwrites: false,
            is_read_only: false,
            is_dry_run: false,
            is_buffered: false,
            keeps_files: false,
        }
    }
}

/// What decides when a request is issued.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Mode {
    /// Its recorded time.
    Timed,
    /// Only the depth.
    FlatOut,
    /// The completion of the request that it waited for, and then its think time.
    Dependency,
    /// The completion of all that had completed before it.
    Completion,
    /// The completion of the reads that had completed before it, and the recorded gaps.
    BlockingReads,
}

impl Mode {
    /// As the command line has it.
    pub const fn name(self) -> &'static str {
        match self {
            Self::Timed => "timed",
            Self::FlatOut => "flat-out",
            Self::Dependency => "dependency",
            Self::Completion => "completion",
            Self::BlockingReads => "blocking-reads",
        }
    }
}

/// How requests are handed to the kernel.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Engine {
    /// From one thread, through `io_uring`.
    Uring,
    /// As blocking calls, with a thread for each that is in flight.
    Threads,
}

impl Engine {
    /// As the command line has it.
    pub const fn name(self) -> &'static str {
        match self {
            Self::Uring => "io_uring",
            Self::Threads => "threads",
        }
    }
}

/// What becomes of a stream that is larger than its target.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Fit {
    /// Offsets start again from zero. Runs and short seeks stay as they were.
    Wrap,
    /// Each MiB moves in proportion. Long seeks keep their share of the device.
    Scale,
}

impl Fit {
    /// As the command line has it.
    pub const fn name(self) -> &'static str {
        match self {
            Self::Wrap => "wrap",
            Self::Scale => "scale",
        }
    }
}
