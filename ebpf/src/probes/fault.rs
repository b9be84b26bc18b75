//! Major faults on mapped files, on the software perf event that counts them. No tracepoint tells
//! a major fault from a minor one.

use aya_ebpf::{
    EbpfContext,
    helpers::{bpf_find_vma, bpf_get_current_task_btf},
    macros::perf_event,
    programs::PerfEventContext,
};
use iomold_ebpf::syscall::{FILE_LAYER, IN_URING, Submitted, work};

use crate::{
    files::{self, member},
    kernel::Task,
    opaque,
    ring::{Worth, count_loss, send},
    setting, threads,
};

/// Where the faulting address is in the program's context, which starts with the registers.
#[unsafe(no_mangle)]
static FAULT_ADDRESS_AT: u32 = 0;
#[unsafe(no_mangle)]
static PAGE_SHIFT: u32 = 0;

const BUSY: i64 = -16;

#[derive(Default)]
struct Mapping {
    file: u64,
    start: u64,
    first_page: u64,
}

#[perf_event]
fn major_fault(context: PerfEventContext) -> i32 {
    extern "C" fn found(_: u64, area: u64, mapping: &mut Mapping) -> i64 {
        *mapping = Mapping {
            file: member!(area, area_file),
            start: member!(area, area_start),
            first_page: member!(area, area_first_page),
        };
        0
    }
    let task = Task::current();
    if !threads::state_of(task.tid()).is_some_and(|state| threads::is_wanted(task, *state)) {
        return 0;
    }
    let mut mapping = Mapping::default();
    let address = faulting_address(&context);
    // SAFETY: the callback's signature is the one that the helper calls.
    let status = unsafe {
        let task = bpf_get_current_task_btf();
        bpf_find_vma(task, address, found as *mut _, (&raw mut mapping).cast(), 0)
    };
    // Another thread is changing the mappings, and a probe cannot wait.
    if status == BUSY {
        count_loss(FILE_LAYER);
        return 0;
    }
    let key = u64::from(task.tid()) | 1 << 62;
    let mut file = files::blank(key, 0);
    if !files::describe_mapped(mapping.file, &mut file) {
        return 0;
    }
    let shift = setting!(PAGE_SHIFT) % 64;
    let offset = (mapping.first_page + (address.wrapping_sub(mapping.start) >> shift)) << shift;
    let fault =
        Submitted { key, offset, bytes: 1 << shift, flags: 0, work: work::FAULT, index: IN_URING };
    let device = file.device | FILE_LAYER;
    if threads::announce(task, device, Worth::Request) && send(&fault, device, Worth::Request) {
        files::report(&file);
    }
    0
}

/// The context may only be read at an offset that is part of the instruction.
#[inline(always)]
fn faulting_address(context: &PerfEventContext) -> u64 {
    const ON_X86_64: usize = 176;
    const ON_ARM64: usize = 280;
    // SAFETY: the verifier checks the one that is reached against `bpf_perf_event_data`.
    let read = |at: usize| unsafe { context.as_ptr().byte_add(at).cast::<u64>().read_volatile() };
    if setting!(FAULT_ADDRESS_AT) as usize == ON_ARM64 {
        // Ending differently keeps the compiler from folding the two loads into one.
        return opaque(&read(ON_ARM64));
    }
    read(ON_X86_64)
}
