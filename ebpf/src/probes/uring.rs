//! `io_uring`, on the raw tracepoints `io_uring_submit_req` (once `io_uring_submit_sqe`) and
//! `io_uring_complete`. A request has no file until it has been issued, so that is taken at its end.

use aya_ebpf::{macros::raw_tracepoint, programs::RawTracePointContext};
use iomold_ebpf::{
    layout::UringLayout,
    syscall::{FILE_LAYER, Finished, IN_URING, Submitted, work},
};

use crate::{
    aio,
    files::{self, Context},
    filter,
    kernel::{Task, probe},
    ring::{Worth, send},
    setting, threads,
};

#[unsafe(no_mangle)]
// SAFETY: `UringLayout` is `Zeroable`.
static URING_LAYOUT: UringLayout = unsafe { core::mem::zeroed() };

/// What a request asks, and whether it does so with vectors. The numbers are part of the ABI.
#[inline(always)]
fn work_of(request: u64) -> Option<(u16, bool)> {
    Some(match probe::<u8>(request, setting!(URING_LAYOUT.request_opcode)) {
        1 | 60 => (work::READ, true),
        2 | 61 => (work::WRITE, true),
        3 => (work::FSYNC, false),
        4 | 22 => (work::READ, false),
        5 | 23 => (work::WRITE, false),
        8 => (work::SYNC_FILE_RANGE, false),
        _ => return None,
    })
}

#[raw_tracepoint]
fn uring_submit(context: RawTracePointContext) -> i32 {
    let (request, task) = (context.arg::<u64>(0), Task::current());
    let Some((work, is_vectored)) = work_of(request) else { return 0 };
    let is_wanted =
        threads::state_of(task.tid()).is_some_and(|state| threads::is_wanted(task, *state));
    if filter::set_work_followed(request, is_wanted).is_err() || !is_wanted {
        return 0;
    }
    let mut submitted =
        Submitted { key: request, offset: 0, bytes: 0, flags: 0, work, index: IN_URING };
    if work <= work::WRITE {
        let length = probe::<u32>(request, setting!(URING_LAYOUT.transfer_length)).into();
        let address = probe(request, setting!(URING_LAYOUT.transfer_address));
        submitted.bytes = if is_vectored { aio::bytes_in_vectors(address, length) } else { length };
        submitted.offset = probe(request, setting!(URING_LAYOUT.transfer_offset));
        submitted.flags = probe(request, setting!(URING_LAYOUT.transfer_flags));
    } else if work == work::SYNC_FILE_RANGE {
        submitted.offset = probe(request, setting!(URING_LAYOUT.sync_offset));
        submitted.bytes = probe(request, setting!(URING_LAYOUT.sync_length));
    } else if probe::<u32>(request, setting!(URING_LAYOUT.sync_flags)) & 1 != 0 {
        submitted.work = work::FDATASYNC;
    }
    // Whether it is about a file, and so counts if lost, shows only at its end.
    if threads::announce(task, FILE_LAYER, Worth::Detail) {
        send(&submitted, FILE_LAYER, Worth::Detail);
    }
    0
}

#[raw_tracepoint]
fn uring_complete(context: RawTracePointContext) -> i32 {
    let request: u64 = context.arg(1);
    if request == 0 || work_of(request).is_none() || !filter::is_work_followed(request) {
        return 0;
    }
    let (address, mut file) =
        (probe(request, setting!(URING_LAYOUT.request_file)), files::blank(request, 0));
    if files::describe(address, Context::Completion, &mut file) {
        files::report(&file);
    }
    let result = probe::<i32>(request, setting!(URING_LAYOUT.request_result)).into();
    send(&Finished { key: request, result }, FILE_LAYER, Worth::Detail);
    0
}
