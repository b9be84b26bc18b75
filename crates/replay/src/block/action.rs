//! A block request as its target gets it.

use iomold_events::BlockOp;

/// A request as its target gets it.
#[derive(Debug)]
pub(super) struct Action {
    pub(super) target: usize,
    pub(super) op: BlockOp,
    pub(super) offset: u64,
    pub(super) size: u32,
    pub(super) flushes_first: bool,
    pub(super) is_durable: bool,
    pub(super) hashes: Box<[u64]>,
}
