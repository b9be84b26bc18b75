//! The files that events are read from and written to.

mod atomic_file;
mod formats;
mod late;
pub mod nfs;
mod options;
mod read;
mod source;
mod text;
mod write;

pub use atomic_file::AtomicFile;
pub use formats::iot::{MAX_PACKET_BYTES, Packer, Packet, Unpacker};
pub use options::{ColumnMap, Format, OpMap, ReadOptions};
pub use read::Trace;
pub use source::{Input, Progress, ReadError};
pub use write::{OutputFormat, TraceWriter};

// These were released here.
pub use iomold_events::{
    Backlog, Batch, BlockOp, BlockRequest, Cause, Device, FileDetails, FileEvent, FileFlags,
    FileId, FileOp, FileSystem, Flags, Host, LateCompletion, Layer, Loss, MAX_HASHES, MAX_NOTES,
    MAX_STREAMS, ProcessName, Setting, Stream, StreamId, Submitter, Tally, Timebase,
    UNKNOWN_CONTENT, Wait, Waits, ZERO_CONTENT, prefetch,
};
