//! What a request is counted as, and why it is run.

use iomold_events::{BlockOp, FileOp};

/// What a request is counted as.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Op {
    Block(BlockOp),
    File(FileOp),
}

impl Op {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Block(op) => op.name(),
            Self::File(op) => op.name(),
        }
    }

    pub(crate) fn is_read(self) -> bool {
        match self {
            Self::Block(op) => op == BlockOp::Read,
            Self::File(op) => op.is_read() || op == FileOp::Fault,
        }
    }
}

/// Why a request is run.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Role {
    /// It is part of this interval of a plan. With no plan, all are part of interval zero.
    Measured(u16),
    WarmUp,
    CoolDown,
}
