//! Linux AIO, whose requests and results are in the memory of those who call for them.

use aya_ebpf::{macros::map, maps::PerCpuArray};
use iomold_ebpf::syscall::{FILE_LAYER, Finished, Submitted, work};

use crate::{
    files::{self, Context},
    kernel::{Task, from_user, repeat},
    opaque,
    ring::{Worth, send},
    threads,
};

/// The kernel's own limit.
const MAX_VECTORS: u64 = 1024;
/// Of one call's requests, those that are looked at.
const MAX_REQUESTS: u64 = 32_768;

/// A sum on the stack would make the verifier follow every turn of the loop.
#[map]
static SUM: PerCpuArray<u64> = PerCpuArray::with_max_entries(1, 0);

/// The start of a `struct iocb`.
#[repr(C)]
#[derive(Default)]
struct Control {
    data: u64,
    _key: u32,
    flags: u32,
    command: u16,
    _priority: u16,
    descriptor: u32,
    buffer: u64,
    bytes: u64,
    offset: u64,
}

#[inline(always)]
pub fn bytes_in_vectors(mut vectors: u64, count: u64) -> u64 {
    extern "C" fn add(index: u64, vectors: &mut u64) -> i64 {
        let Some(sum) = SUM.get_ptr_mut(0) else { return 1 };
        // SAFETY: the value is this CPU's, and its users all run in a thread's own context.
        unsafe { *sum = (*sum).wrapping_add(from_user(*vectors + 16 * index + 8)) };
        0
    }
    let Some(sum) = SUM.get_ptr_mut(0) else { return 0 };
    // SAFETY: as above.
    let sum = unsafe { &mut *sum };
    *sum = 0;
    repeat(count.min(MAX_VECTORS) as u32, add, &mut vectors);
    opaque(sum)
}

/// The kernel hands back a request's address and its `data`, and they tell it from the others.
#[inline(always)]
fn key(address: u64, data: u64) -> u64 {
    (address ^ u64::from(Task::current().pid()) << 40)
        .wrapping_add(data.wrapping_mul(0x9e37_79b9_7f4a_7c15))
        | 1 << 63
}

#[inline(always)]
pub fn submit(mut list: u64, count: u64) {
    extern "C" fn one(index: u64, list: &mut u64) -> i64 {
        let address: u64 = from_user(*list + 8 * index);
        let control: Control = from_user(address);
        let (work, is_vectored) = match control.command {
            command @ 0..=3 => (command, false),
            7 => (work::READ, true),
            8 => (work::WRITE, true),
            _ => return 0,
        };
        let (task, key) = (Task::current(), key(address, control.data));
        let mut file = files::blank(key, 0);
        if !files::describe(
            files::file_of(task, control.descriptor.into()),
            Context::Thread,
            &mut file,
        ) {
            return 0;
        }
        let bytes = if is_vectored {
            bytes_in_vectors(control.buffer, control.bytes)
        } else {
            control.bytes
        };
        let submitted = Submitted {
            key,
            offset: control.offset,
            bytes,
            flags: control.flags,
            work,
            index: index as u16,
        };
        let (device, worth) = (file.device | FILE_LAYER, Worth::Request);
        if threads::announce(task, device, worth) && send(&submitted, device, worth) {
            files::report(&file);
        }
        0
    }
    repeat(count.min(MAX_REQUESTS) as u32, one, &mut list);
}

#[inline(always)]
pub fn reap(mut events: u64, count: i64) {
    extern "C" fn one(index: u64, events: &mut u64) -> i64 {
        let [data, address, result]: [u64; 3] = from_user(*events + 32 * index);
        send(
            &Finished { key: key(address, data), result: result.cast_signed() },
            FILE_LAYER,
            Worth::Detail,
        );
        0
    }
    repeat((count as u64).min(MAX_REQUESTS) as u32, one, &mut events);
}
