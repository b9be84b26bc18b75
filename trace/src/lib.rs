//! The one event stream that every source produces, and the files that it is read from and written to.

mod atomic_file;
mod backlog;
mod batch;
mod block;
mod file;
mod file_op;
mod formats;
mod hints;
mod late;
pub mod nfs;
mod read;
mod text;
mod write;

pub use atomic_file::AtomicFile;
pub use backlog::Backlog;
pub use batch::{
    Batch, Layer, Loss, MAX_HASHES, MAX_NOTES, Stream, StreamId, Tally, Timebase, UNKNOWN_CONTENT,
    ZERO_CONTENT,
};
pub use block::{BlockOp, BlockRequest, Flags, LateCompletion, ProcessName, Submitter};
pub use file::{FileDetails, FileEvent, FileFlags, FileId};
pub use file_op::FileOp;
pub use formats::{
    ColumnMap, Format, OpMap,
    iot::{MAX_PACKET_BYTES, Packer, Packet, Unpacker},
};
pub use hints::{Cause, Wait, Waits};
pub use iomold_proto::{
    MAX_STREAMS,
    v1::{Device, FileSystem, Host, Setting},
};
pub use read::{Input, Progress, ReadError, ReadOptions, Trace};
pub use write::{OutputFormat, TraceWriter};

/// Starts bringing `address` into the cache. Any address is harmless.
#[doc(hidden)]
#[inline]
pub fn prefetch<T>(address: *const T) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: every x86-64 processor has the instruction, and it never faults.
    unsafe {
        std::arch::x86_64::_mm_prefetch(address.cast(), std::arch::x86_64::_MM_HINT_T0);
    }
    #[cfg(not(target_arch = "x86_64"))]
    let _ = address;
}
