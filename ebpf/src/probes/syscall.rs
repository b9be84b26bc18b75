//! File system calls, on the BTF tracepoints `sys_enter` and `sys_exit`.
//!
//! Descriptors are looked up on entry, before anyone can close them. Whatever is in the caller's
//! memory is read on exit, by when the call itself has brought it in.

use aya_ebpf::{
    macros::{btf_tracepoint, map},
    maps::PerCpuArray,
    programs::BtfTracePointContext,
};
use bytemuck::Zeroable;
use iomold_ebpf::syscall::{
    AFTERWARDS, CALLS, Call, Entered, Exited, FILE_LAYER, File, data, shape,
};

use crate::{
    aio,
    files::{self, Context, FILE_LAYOUT, member},
    hash::{self, Cursor, Gatherer, User},
    kernel::{Registers, Task, from_user, repeat},
    mounts, opaque,
    paths::{KernelPath, Walk, Way},
    ring::{Worth, send},
    setting,
    threads::{self, IN_CALL, LOOK_AGAIN},
};

#[unsafe(no_mangle)]
static TABLE: [u64; CALLS] = [0; CALLS];
/// `O_APPEND`, as this architecture has it.
const APPEND: u32 = 0o2000;

/// The arguments from index 1, so that a [`Call`] can name them; index 0 stays zero.
#[map]
static ARGUMENTS: PerCpuArray<[u64; 8]> = PerCpuArray::with_max_entries(1, 0);

#[derive(Clone, Copy)]
struct Arguments(&'static [u64; 8]);

impl Arguments {
    #[inline(always)]
    fn of(registers: Registers) -> Option<Self> {
        // SAFETY: the value is this CPU's, and a thread is in one of these probes at a time.
        let arguments = unsafe { &mut *ARGUMENTS.get_ptr_mut(0)? };
        arguments[1] = registers.load(setting!(FILE_LAYOUT.argument_1));
        arguments[2] = registers.load(setting!(FILE_LAYOUT.argument_2));
        arguments[3] = registers.load(setting!(FILE_LAYOUT.argument_3));
        arguments[4] = registers.load(setting!(FILE_LAYOUT.argument_4));
        arguments[5] = registers.load(setting!(FILE_LAYOUT.argument_5));
        arguments[6] = registers.load(setting!(FILE_LAYOUT.argument_6));
        Some(Self(arguments))
    }

    #[inline(always)]
    fn get(self, place: u8) -> u64 {
        opaque(&self.0[usize::from(place) % 8])
    }
}

/// This is all that most calls cost.
#[inline(always)]
fn call_of(number: u64) -> Option<Call> {
    let call: Call = bytemuck::cast(opaque(&TABLE[opaque(&number) as usize % CALLS]));
    (call.shape != shape::IGNORED && number < CALLS as u64).then_some(call)
}

#[btf_tracepoint]
fn sys_enter(context: BtfTracePointContext) -> i32 {
    enter(Registers::at(context.arg(0)), context.arg(1));
    0
}

#[btf_tracepoint]
fn sys_exit(context: BtfTracePointContext) -> i32 {
    exit(Registers::at(context.arg(0)), context.arg(1));
    0
}

#[inline(always)]
fn enter(registers: Registers, number: u64) -> Option<()> {
    let (call, task) = (call_of(number)?, Task::current());
    let state = threads::state_of(task.tid()).filter(|state| threads::is_wanted(task, **state))?;
    let arguments = registers.call().and(Arguments::of(registers))?;
    let begin = |device: u32, worth: Worth| {
        let entered = || Entered {
            call: number,
            arguments: [2, 3, 4, 5, 6].map(|place| arguments.get(place)),
        };
        threads::announce(task, device, worth) && send(&entered(), device, worth)
    };
    match call.shape {
        shape::DESCRIPTORS => {
            for role in [0, 1] {
                let mut file = files::blank(task.tid().into(), role as u16);
                if call.descriptors[role] == 0 || !subject(task, call, arguments, role, &mut file) {
                    continue;
                }
                let has_begun = role > 0 && *state & IN_CALL != 0;
                if (has_begun || begin(file.device | FILE_LAYER, Worth::Request))
                    && files::report(&file)
                {
                    let is_unsettled = file.flags & APPEND != 0 || hash::is_wanted();
                    *state |= IN_CALL
                        | if is_unsettled && call.data != data::NONE { LOOK_AGAIN } else { 0 };
                }
            }
        }
        shape::REAPS => {}
        shape::SUBMITS => {
            if begin(FILE_LAYER, Worth::Detail) {
                *state |= IN_CALL;
            }
            aio::submit(arguments.get(3), arguments.get(2));
        }
        _ if begin(FILE_LAYER, Worth::Request) => *state |= IN_CALL,
        _ => {}
    }
    Some(())
}

#[inline(always)]
fn subject(task: Task, call: Call, arguments: Arguments, role: usize, file: &mut File) -> bool {
    let address = files::file_of(task, arguments.get(call.descriptors[role]));
    let is_wanted = files::describe(address, Context::Thread, file);
    if let pointer @ 1.. = arguments.get(call.pointers[role]) {
        file.position = from_user(pointer);
    }
    is_wanted
}

#[inline(always)]
fn exit(registers: Registers, result: i64) -> Option<()> {
    let (call, task) = (call_of(registers.call()?.into())?, Task::current());
    let (tid, state) = (task.tid(), threads::state_of(task.tid())?);
    let was = *state;
    if call.shape == shape::REAPS && result > 0 && threads::is_wanted(task, was) {
        aio::reap(Arguments::of(registers)?.0[4], result);
    }
    if was & IN_CALL == 0 {
        return None;
    }
    *state = was & !(IN_CALL | LOOK_AGAIN);
    let arguments = Arguments::of(registers)?;
    let mut exited = Exited { result, tid, is_whole: 1, ..Exited::zeroed() };
    match call.data {
        data::VECTORS => exited.fetched = aio::bytes_in_vectors(arguments.0[2], arguments.0[3]),
        data::OPEN_HOW => exited.fetched = from_user(arguments.0[3]),
        _ => {}
    }
    let is_named = call.shape == shape::PATHS || call.shape == shape::OPENS;
    if call.shape == shape::OPENS && result >= 0 {
        exited.namespace = member!(mount_namespace_of(task), namespace_inode);
        opened(task, result as u64, &mut exited);
    } else if is_named {
        let namespace = mount_namespace_of(task);
        exited.namespace = member!(namespace, namespace_inode);
        mounts::report_changed_mounts(namespace);
        name(task, call, arguments, 1, &mut exited);
        name(task, call, arguments, 0, &mut exited);
    } else if was & LOOK_AGAIN != 0 && result > 0 {
        look_again(task, call, arguments, result as u64);
    }
    send(&exited, exited.device | FILE_LAYER, Worth::Detail);
    Some(())
}

#[inline(always)]
fn mount_namespace_of(task: Task) -> u64 {
    member!(task.load(setting!(FILE_LAYOUT.task_namespaces)), namespaces_mount)
}

/// The file knows its true path, whatever links and dots led to it.
#[inline(always)]
fn opened(task: Task, descriptor: u64, exited: &mut Exited) -> Option<()> {
    let address = files::file_of(task, descriptor);
    let (mut file, place) = (files::blank(exited.tid.into(), 0), KernelPath::of_file(address));
    files::describe(address, Context::Thread, &mut file).then_some(())?;
    (file.position, file.is_created) =
        (place.parent_inode_number(), files::is_created(address).into());
    files::report(&file).then_some(())?;
    let walk = Walk::of(Context::Thread as u32)?;
    exited.is_whole = walk.report_way(place, Way::AcrossMounts, exited.tid, 0).into();
    Some(())
}

#[inline(always)]
fn name(
    task: Task,
    call: Call,
    arguments: Arguments,
    role: usize,
    exited: &mut Exited,
) -> Option<()> {
    const WORKING_FOLDER: i32 = -100;
    let walk = Walk::of(Context::Thread as u32).filter(|_| call.pointers[role] != 0)?;
    let descriptor = if call.descriptors[role] == 0 {
        WORKING_FOLDER
    } else {
        arguments.get(call.descriptors[role]) as i32
    };
    let start = match &walk.read_written(arguments.get(call.pointers[role])) {
        [b'/', b'p', b'r', b'o', b'c', b'/', ..] | [b'/', b's', b'y', b's', b'/', ..] => {
            return None;
        }
        [b'/', ..] => KernelPath::root_of(task),
        _ if descriptor == WORKING_FOLDER => KernelPath::working_folder_of(task),
        // With no path, the call is about the descriptor itself.
        [0, ..] => {
            let mut file = files::blank(exited.tid.into(), role as u16);
            let address = files::file_of(task, descriptor as u64);
            return (files::describe(address, Context::Thread, &mut file) && files::report(&file))
                .then_some(());
        }
        _ => KernelPath::of_file(files::file_of(task, descriptor as u64)),
    };
    (exited.device, exited.start) = (start.file_system().device()?, start.inode_number());
    exited.is_whole &= u32::from(walk.report(start, Way::AcrossMounts, exited.tid, role as u8));
    Some(())
}

/// Only now is it certain where an append went, or that a buffer holds the data.
#[inline(always)]
fn look_again(task: Task, call: Call, arguments: Arguments, bytes: u64) -> Option<()> {
    let owner = task.tid().into();
    let mut file = files::blank(owner, AFTERWARDS);
    files::describe(files::file_of(task, arguments.0[1]), Context::Thread, &mut file)
        .then_some(())?;
    send(&file, file.device | FILE_LAYER, Worth::Detail);
    let gatherer = Gatherer::of(User::Call as u32).filter(|_| hash::is_wanted())?;
    let given = if call.offset == 0 { u64::MAX } else { arguments.get(call.offset) };
    gatherer.start(
        owner,
        file.device | FILE_LAYER,
        if given == u64::MAX { file.position.wrapping_sub(bytes) } else { given },
    );
    gatherer.cursor = if call.data == data::VECTORS {
        Cursor { source: arguments.0[2], later_bytes: bytes, ..Cursor::default() }
    } else {
        Cursor { address: arguments.0[2], bytes, ..Cursor::default() }
    };
    repeat(hash::MAX_STEPS, hash_step, &mut 0);
    gatherer.report();
    Some(())
}

extern "C" fn hash_step(_: u64, _: &mut u32) -> i64 {
    let Some(gatherer) = Gatherer::of(User::Call as u32) else { return 1 };
    let cursor = &mut gatherer.cursor;
    if cursor.bytes > 0 {
        gatherer.gather(true);
    } else if cursor.later_bytes > 0 {
        let [address, bytes]: [u64; 2] = from_user(cursor.source);
        (cursor.address, cursor.bytes) = (address, bytes.min(cursor.later_bytes));
        (cursor.source, cursor.later_bytes) =
            (cursor.source + 16, cursor.later_bytes - cursor.bytes);
    } else {
        return 1;
    }
    0
}
