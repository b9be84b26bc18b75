//! The one event stream that every source produces and every consumer takes: plain records, in
//! batches. Nothing here parses or does I/O.

mod backlog;
mod batch;
mod block;
mod file;
mod file_op;
mod hints;
mod name;
mod prefetch;
mod stream;
mod waits;

pub use backlog::Backlog;
pub use batch::{
    Batch, Loss, MAX_HASHES, MAX_NOTES, Tally, Timebase, UNKNOWN_CONTENT, ZERO_CONTENT,
};
pub use block::{BlockOp, BlockRequest, Flags, LateCompletion, ProcessName, Submitter};
pub use file::{FileDetails, FileEvent, FileFlags, FileId};
pub use file_op::FileOp;
pub use hints::{Cause, Wait};
pub use iomold_proto::{
    MAX_STREAMS,
    v1::{Device, FileSystem, Host, Setting},
};
pub use name::{Name, Parent};
pub use prefetch::prefetch;
pub use stream::{Layer, Stream, StreamId};
pub use waits::Waits;
