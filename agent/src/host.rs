//! Facts about this machine and this process's standing on it.

use std::{os::unix::fs::MetadataExt, path::PathBuf};

use iomold_events::Host;
use procfs::{
    Current, Meminfo,
    process::{MountInfo, Process},
};
use rustix::thread::CapabilitySet;

pub(crate) fn describe() -> Host {
    let system = rustix::system::uname();
    Host {
        name: system.nodename().to_string_lossy().into_owned(),
        kernel: system.release().to_string_lossy().into_owned(),
        architecture: system.machine().to_string_lossy().into_owned(),
        cpus: aya::util::online_cpus().ok().map(|cpus| cpus.len() as u32),
        memory_bytes: Meminfo::current().ok().map(|memory| memory.mem_total),
    }
}

pub(crate) fn may_load_probes() -> bool {
    rustix::thread::capabilities(None).is_ok_and(|sets| {
        sets.effective.contains(CapabilitySet::SYS_ADMIN)
            || sets.effective.contains(CapabilitySet::BPF | CapabilitySet::PERFMON)
    })
}

/// Whether process ids here are the ones that the probes see.
pub(crate) fn shares_kernel_pids() -> bool {
    const INITIAL_PID_NAMESPACE: u64 = 0xefff_fffc;
    std::fs::metadata("/proc/self/ns/pid").map_or(true, |own| own.ino() == INITIAL_PID_NAMESPACE)
}

pub(crate) fn mounts() -> Vec<MountInfo> {
    Process::myself()
        .and_then(|myself| myself.mountinfo())
        .map(|mounts| mounts.0)
        .unwrap_or_default()
}

pub(crate) fn unified_cgroup_root() -> Option<PathBuf> {
    mounts().into_iter().find(|mount| mount.fs_type == "cgroup2").map(|mount| mount.mount_point)
}
