//! The one event stream that every source produces and the model builder consumes.

mod atomic_file;
mod batch;
mod block;

pub use atomic_file::AtomicFile;
pub use batch::{Batch, Loss, MAX_STREAMS, Stream, StreamId};
pub use block::{BlockOp, BlockRequest, Flags, LateCompletion, ProcessName, Submitter};
pub use iomold_proto::v1::{Device, FileSystem, Host, Setting};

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
