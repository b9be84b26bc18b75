//! What is known of each thread, on the BTF tracepoint `task_newtask`.
//!
//! Each possible thread id has a byte of its own. Unlike a hash map, that takes no lock and cannot
//! run out, however many threads are blocked in calls.

use aya_ebpf::{
    macros::{btf_tracepoint, map},
    maps::{Array, PerCpuArray},
    programs::BtfTracePointContext,
};
use iomold_ebpf::syscall::Caller;

use crate::{
    filter,
    kernel::Task,
    opaque,
    ring::{Worth, send},
};

/// The agent gives it 65,536 entries. Neighbouring ids are in different cache lines.
#[map]
static THREADS: Array<[u8; 64]> = Array::with_max_entries(1, 0);

/// The last thread announced in this CPU's ring.
#[map]
static CALLER: PerCpuArray<Caller> = PerCpuArray::with_max_entries(1, 0);

/// It descends from the agent.
const IN_TREE: u8 = 1;
/// It is in a call whose start was reported.
pub const IN_CALL: u8 = 2;
/// That call's file is to be described again at its end.
pub const LOOK_AGAIN: u8 = 4;

#[inline(always)]
pub fn state_of(tid: u32) -> Option<&'static mut u8> {
    // The compiler would otherwise add the index before the check for null, which is refused.
    let line = opaque(&THREADS.get_ptr_mut(tid & 0xffff)?);
    // SAFETY: once it runs, only the thread itself touches its byte.
    Some(unsafe { &mut (*line)[(tid >> 16) as usize % 64] })
}

#[btf_tracepoint]
fn task_newtask(context: BtfTracePointContext) -> i32 {
    let child = Task::at(context.arg(0));
    let inherited = state_of(Task::current().tid()).map_or(0, |state| *state & IN_TREE);
    let is_agents_child = child.tid() == child.pid() && filter::is_agent_running();
    if let Some(state) = state_of(child.tid()) {
        *state = if is_agents_child { IN_TREE } else { inherited };
    }
    0
}

#[inline(always)]
pub fn is_wanted(task: Task, state: u8) -> bool {
    (state & IN_TREE != 0 || !filter::follows_tree())
        && filter::wants_submitter(task.pid(), Some(task.cgroups().unified()))
}

/// Makes sure that `task` is the last one announced in this CPU's ring. The agent never is.
#[inline(always)]
pub fn announce(task: Task, device: u32, worth: Worth) -> bool {
    let Some(last) = CALLER.get_ptr_mut(0) else { return false };
    // SAFETY: the value is this CPU's, and its users all run in a thread's own context.
    let last = unsafe { &mut *last };
    let caller = Caller {
        name: task.leader().name(),
        cgroup: task.cgroups().unified().id(),
        pid: task.pid(),
        tid: task.tid(),
    };
    let differences = (last.name[0] ^ caller.name[0])
        | (last.name[1] ^ caller.name[1])
        | (last.cgroup ^ caller.cgroup);
    if differences != 0 || last.tid != caller.tid {
        if filter::is_own_work() || !send(&caller, device, worth) {
            return false;
        }
        *last = caller;
    }
    true
}
