//! Applies the agent's [`Filter`]. The verifier removes the code for lists that are empty.

use aya_ebpf::{
    bindings::bpf_pidns_info, helpers::bpf_get_ns_current_pid_tgid, macros::map, maps::LruHashMap,
};
use iomold_ebpf::filter::{Choice, Filter, MAX_CGROUP_DEPTH};

use crate::{
    kernel::{AnyBio, Cgroup, Disk},
    opaque, setting,
};

#[unsafe(no_mangle)]
// SAFETY: `Filter` is `Zeroable`.
static FILTER: Filter = unsafe { core::mem::zeroed() };

/// Bios whose submitter passed the filter, which cannot be told later: requests are often issued
/// and nearly always completed in another task. An entry stays until its address is used again.
#[map]
static FOLLOWED: LruHashMap<u64, u8> = LruHashMap::with_max_entries(1, 0);

/// The device that a request is reported under.
#[derive(Clone, Copy)]
pub struct Target {
    pub device: u32,
    pub start_sector: u64,
}

#[inline(always)]
fn is_empty(choice: &Choice) -> bool {
    setting!(choice.len) == 0
}

#[inline(always)]
pub fn contains(choice: &Choice, value: u64) -> bool {
    let len = setting!(choice.len) as usize;
    choice.values.iter().take(len).any(|chosen| opaque(chosen) == value)
}

/// The disk if it is wanted whole, or else the bio's partition if that is wanted.
#[inline(always)]
pub fn target(disk: Disk, bio: impl AnyBio) -> Option<Target> {
    let device = disk.number();
    if is_empty(&FILTER.devices) || contains(&FILTER.devices, device.into()) {
        return Some(Target { device, start_sector: 0 });
    }
    let (device, start_sector) = bio.partition();
    contains(&FILTER.devices, device.into()).then_some(Target { device, start_sector })
}

#[inline(always)]
pub fn wants_submitter(pid: u32, cgroup: Option<Cgroup>) -> bool {
    (is_empty(&FILTER.pids) || contains(&FILTER.pids, pid.into()))
        && (is_empty(&FILTER.cgroups) || cgroup.is_some_and(is_within_chosen))
}

#[inline(always)]
pub fn is_own_work() -> bool {
    setting!(FILTER.marks_agent) != 0 && is_agent_running()
}

#[inline(always)]
pub fn is_agent_running() -> bool {
    let mut ids = bpf_pidns_info { pid: 0, tgid: 0 };
    let (device, inode) =
        (setting!(FILTER.agent.namespace_device), setting!(FILTER.agent.namespace_inode));
    // SAFETY: the pointer and the size are those of `ids`.
    let status = unsafe {
        bpf_get_ns_current_pid_tgid(device, inode, &raw mut ids, size_of_val(&ids) as u32)
    };
    status == 0 && u64::from(ids.tgid) == setting!(FILTER.agent.pid)
}

#[inline(always)]
fn is_within_chosen(mut cgroup: Cgroup) -> bool {
    for _ in 0..=MAX_CGROUP_DEPTH {
        if contains(&FILTER.cgroups, cgroup.id()) {
            return true;
        }
        if cgroup.level() == 0 {
            break;
        }
        cgroup = cgroup.parent();
    }
    false
}

#[inline(always)]
fn follows_everyone() -> bool {
    is_empty(&FILTER.pids) && is_empty(&FILTER.cgroups)
}

/// Notes the verdict on a bio for its later events. Fails with the map's error.
#[inline(always)]
pub fn set_followed(bio: u64, followed: bool) -> Result<(), i32> {
    if followed == is_followed(bio) { Ok(()) } else { change(bio, followed) }
}

#[inline(always)]
fn change(address: u64, followed: bool) -> Result<(), i32> {
    if followed { FOLLOWED.insert(address, 0, 0) } else { FOLLOWED.remove(address) }
}

#[inline(always)]
pub fn is_followed(bio: u64) -> bool {
    follows_everyone() || FOLLOWED.get_ptr(bio).is_some()
}

#[inline(always)]
pub fn follows_tree() -> bool {
    setting!(FILTER.follows_tree) != 0
}

/// As [`set_followed`], for asynchronous work.
#[inline(always)]
pub fn set_work_followed(request: u64, followed: bool) -> Result<(), i32> {
    if followed == is_work_followed(request) { Ok(()) } else { change(request, followed) }
}

#[inline(always)]
pub fn is_work_followed(request: u64) -> bool {
    follows_everyone() && !follows_tree() || FOLLOWED.get_ptr(request).is_some()
}

#[inline(always)]
pub fn has_folders() -> bool {
    !is_empty(&FILTER.folders)
}

#[inline(always)]
pub fn is_chosen_folder(key: u64) -> bool {
    contains(&FILTER.folders, key)
}
