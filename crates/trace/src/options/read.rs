//! How to read trace files, and which part of them.

use std::time::Duration;

use super::{ColumnMap, Format, OpMap};

/// How to read trace files, and which part of them.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct ReadOptions {
    /// Their format, if it is not to be told from their content.
    pub format: Option<Format>,
    /// The columns of a table in no known format.
    pub columns: Option<ColumnMap>,
    /// A table's own words for operations.
    pub ops: OpMap,
    /// Count bad records and go on.
    pub skip_bad: bool,
    /// In blktrace's formats, take a request that is requeued and issued again for one request.
    pub merge_requeues: bool,
    /// In a packet capture, hash the data that is read and written. These hashes have no key.
    pub hashes_payloads: bool,
    /// The streams to keep. If empty, all.
    pub streams: Vec<String>,
    /// Leave out what is earlier than this, from the trace's start.
    pub since: Option<Duration>,
    /// Leave out what is this late or later.
    pub until: Option<Duration>,
}
