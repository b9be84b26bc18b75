//! What a request waited for, and what caused it.

use std::num::NonZero;

use crate::FileOp;

/// The earlier request of the same thread and stream that one waited for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Wait {
    /// How much earlier that was issued.
    pub earlier_ns: NonZero<u64>,
    /// From its completion to this one's submission.
    pub think_ns: u64,
}

impl Wait {
    /// From a trace's columns, where either may be missing.
    pub fn new(earlier_ns: Option<u64>, think_ns: Option<u64>) -> Option<Self> {
        Some(Self { earlier_ns: NonZero::new(earlier_ns?)?, think_ns: think_ns? })
    }
}

/// Why a block request was made.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Cause {
    /// The kernel is cleaning dirty pages.
    Writeback,
    /// The kernel expects the data to be asked for.
    Readahead,
    /// A file system is committing its journal.
    Journal,
    /// Its thread was handing work to Linux AIO or `io_uring`, or doing such work.
    Submit,
    /// Its thread was in this call.
    Call(FileOp),
}

impl Cause {
    const FIRST_CALL: u8 = 16;
    /// More than any cause's number.
    pub const CODES: usize = Self::FIRST_CALL as usize + FileOp::SYSCALLS;

    /// Every cause.
    pub fn all() -> impl Iterator<Item = Self> {
        [Self::Writeback, Self::Readahead, Self::Journal, Self::Submit]
            .into_iter()
            .chain(FileOp::all().take(FileOp::SYSCALLS).map(Self::Call))
    }

    /// Its name in JSON and CSV.
    pub const fn name(self) -> &'static str {
        match self {
            Self::Writeback => "writeback",
            Self::Readahead => "readahead",
            Self::Journal => "journal",
            Self::Submit => "submit",
            Self::Call(op) => op.name(),
        }
    }

    /// Its number in files, which is not zero.
    pub const fn code(self) -> u8 {
        match self {
            Self::Writeback => 1,
            Self::Readahead => 2,
            Self::Journal => 3,
            Self::Submit => 4,
            Self::Call(op) => Self::FIRST_CALL + op as u8,
        }
    }

    /// The cause with this number.
    pub fn from_code(code: u32) -> Option<Self> {
        Self::all().find(|cause| u32::from(cause.code()) == code)
    }
}
