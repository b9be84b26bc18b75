//! How the requests that were issued differ from the recorded ones.

use std::collections::BTreeMap;

use serde::Serialize;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Change {
    Wrapped,
    Scaled,
    Aligned,
    Shortened,
    Flags,
    Implied,
    ReadOnly,
    Unsupported,
    Empty,
    NoCall,
    NotOpen,
    Impossible,
    Buffered,
    Split,
}

impl Change {
    /// To follow a number of requests.
    pub(crate) fn explain(self) -> &'static str {
        match self {
            Self::Wrapped => "wrapped round to fit the target",
            Self::Scaled => "moved in proportion to fit the target",
            Self::Aligned => "aligned to the target's sectors",
            Self::Shortened => "shortened, to the target's size or to 64 MiB",
            Self::Flags => {
                "with other flags: user space cannot set META or readahead, or clear a write's SYNC"
            }
            Self::Implied => "left to the kernel: flushes that it adds for PREFLUSH and FUA",
            Self::ReadOnly => "left out by --read-only",
            Self::Unsupported => "left out: zone management, or an unknown operation",
            Self::Empty => "left out: no length",
            Self::NoCall => "left out: the target has no such call",
            Self::NotOpen => "left out: closes of files that were not seen to be opened",
            Self::Impossible => "left out: failed writes, or impossible in the tree",
            Self::Buffered => "through the page cache, though recorded as direct",
            Self::Split => "split, to the most that the server takes in a call",
        }
    }
}

#[derive(Debug, Default, Serialize)]
pub(crate) struct Changes(pub(crate) BTreeMap<Change, u64>);

impl Changes {
    pub(crate) fn count(&mut self, change: Change) {
        self.add(change, 1);
    }

    pub(crate) fn add(&mut self, change: Change, times: u64) {
        if times > 0 {
            *self.0.entry(change).or_default() += times;
        }
    }
}
