//! The system calls that touch files, by their numbers on this architecture.

use iomold_trace::{Cause, FileOp};

/// Why a thread that is in this call would make a block request.
pub(crate) fn cause(number: libc::c_long) -> Option<Cause> {
    use FileOp::{Fsync, Read, Write};
    Some(Cause::Call(match number {
        libc::SYS_io_submit | libc::SYS_io_uring_enter => return Some(Cause::Submit),
        libc::SYS_readahead | libc::SYS_fadvise64 => return Some(Cause::Readahead),
        libc::SYS_read
        | libc::SYS_pread64
        | libc::SYS_readv
        | libc::SYS_preadv
        | libc::SYS_preadv2 => Read,
        libc::SYS_write
        | libc::SYS_pwrite64
        | libc::SYS_writev
        | libc::SYS_pwritev
        | libc::SYS_pwritev2 => Write,
        libc::SYS_fsync | libc::SYS_fdatasync => Fsync,
        _ => return None,
    }))
}
