//! The one event stream that every source produces and the model builder consumes.

mod atomic_file;
mod batch;
mod block;

pub use atomic_file::AtomicFile;
pub use batch::{Batch, Loss, MAX_STREAMS, Stream, StreamId};
pub use block::{BlockOp, BlockRequest, Flags, LateCompletion, ProcessName, Submitter};
pub use iomold_proto::v1::{Device, FileSystem, Host, Setting};
