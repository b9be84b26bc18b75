//! How much of a stream's data is the same as other data.

use crate::Distribution;

/// The contents of the 4 KiB blocks that were read or written, and hashed.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Content {
    /// Each time that one was read or written counts. Never zero.
    pub blocks: u64,
    /// Different contents among them.
    pub distinct_blocks: u64,
    /// Those of `blocks` that held only zeros.
    pub zero_blocks: u64,
    /// Those of `blocks` that were written.
    pub written_blocks: u64,
    /// Those of them whose content had not been seen before.
    pub new_written_blocks: u64,
    /// Whether every content was followed. Otherwise what rests on that is an estimate.
    pub is_exact: bool,
    /// For each content, the addresses that it was seen at, up to 256.
    pub sharing: Option<Distribution>,
    /// For each content, the times that it was seen.
    pub occurrences: Option<Distribution>,
    /// For each repeat, the different contents seen since that one last was.
    pub reuse_blocks: Option<Distribution>,
}

impl Content {
    /// The share of blocks whose content had been seen before.
    pub fn duplicate_ratio(&self) -> f64 {
        1.0 - self.distinct_blocks as f64 / self.blocks as f64
    }

    /// The same among written blocks, if there are any.
    pub fn written_duplicate_ratio(&self) -> Option<f64> {
        (self.written_blocks > 0)
            .then(|| 1.0 - self.new_written_blocks as f64 / self.written_blocks as f64)
    }

    /// Models keep no hashes, so the two are taken to have no content in common.
    pub(crate) fn joined(earlier: Option<Self>, later: Option<Self>) -> Option<Self> {
        let (a, b) = match (earlier, later) {
            (Some(a), Some(b)) => (a, b),
            (a, b) => return a.or(b),
        };
        Some(Self {
            blocks: a.blocks.saturating_add(b.blocks),
            distinct_blocks: a.distinct_blocks.saturating_add(b.distinct_blocks),
            zero_blocks: a.zero_blocks.saturating_add(b.zero_blocks),
            written_blocks: a.written_blocks.saturating_add(b.written_blocks),
            new_written_blocks: a.new_written_blocks.saturating_add(b.new_written_blocks),
            is_exact: false,
            sharing: Distribution::joined(a.sharing, b.sharing.as_ref()),
            occurrences: Distribution::joined(a.occurrences, b.occurrences.as_ref()),
            reuse_blocks: Distribution::joined(a.reuse_blocks, b.reuse_blocks.as_ref()),
        })
    }

    /// Keeps its ratios.
    pub(crate) fn multiply(&mut self, factor: f64) {
        let Self {
            blocks, distinct_blocks, zero_blocks, written_blocks, new_written_blocks, ..
        } = self;
        for count in [blocks, distinct_blocks, zero_blocks, written_blocks, new_written_blocks] {
            *count = (*count as f64 * factor).ceil().max((*count).min(1) as f64) as u64;
        }
        self.is_exact = false;
    }
}
