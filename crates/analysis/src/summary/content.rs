//! Duplicates among a stream's blocks.

use std::fmt::{self, Formatter};

use iomold_units::{counted, percent};
use serde::Serialize;

use super::{Spread, share, spread};

#[derive(Debug, Serialize)]
pub(super) struct Content {
    blocks: u64,
    distinct_blocks: u64,
    zero_blocks: u64,
    duplicate_ratio: f64,
    #[serde(skip_serializing_if = "Option::is_none")]
    written_duplicate_ratio: Option<f64>,
    exact: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    sharing: Option<Spread>,
    #[serde(skip_serializing_if = "Option::is_none")]
    occurrences: Option<Spread>,
    #[serde(skip_serializing_if = "Option::is_none")]
    reuse_blocks: Option<Spread>,
}

impl Content {
    pub(super) fn of(content: &iomold_model::Content) -> Self {
        Self {
            blocks: content.blocks,
            distinct_blocks: content.distinct_blocks,
            zero_blocks: content.zero_blocks,
            duplicate_ratio: content.duplicate_ratio(),
            written_duplicate_ratio: content.written_duplicate_ratio(),
            exact: content.is_exact,
            sharing: content.sharing.as_ref().map(spread),
            occurrences: content.occurrences.as_ref().map(spread),
            reuse_blocks: content.reuse_blocks.as_ref().map(spread),
        }
    }
}

impl fmt::Display for Content {
    fn fmt(&self, out: &mut Formatter<'_>) -> fmt::Result {
        let (about, blocks) =
            (if self.exact { "" } else { "about " }, counted(self.blocks, "block", "blocks"));
        write!(out, "{about}{} of {blocks} are duplicates", percent(self.duplicate_ratio))?;
        if let Some(ratio) = self.written_duplicate_ratio {
            write!(out, ", {} of those written", percent(ratio))?;
        }
        write!(out, "; {} are zeros", percent(share(self.zero_blocks, self.blocks)))
    }
}
