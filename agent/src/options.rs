//! What to capture.

use std::path::PathBuf;

use iomold_events::Layer;

use crate::Hashing;

/// What to capture. A request must match every list that is not empty.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Options {
    /// If empty, the block layer.
    pub layers: Vec<Layer>,
    /// For the syscall layer: files, and folders with all that is below them.
    pub paths: Vec<PathBuf>,
    /// For the syscall layer: only the processes that this one starts from now on, and theirs.
    pub only_descendants: bool,
    /// For the block layer: disks, partitions and volumes. A disk includes its partitions.
    pub devices: Vec<PathBuf>,
    /// For the NFS layer: servers' ports. If empty, 2049 for packets and any for the kernel's.
    pub nfs_ports: Vec<u16>,
    /// If absent, it is chosen by what the host has.
    pub nfs_source: Option<NfsSource>,
    /// Processes, with all their threads. The NFS layer knows of none.
    pub pids: Vec<u32>,
    /// Version 2 cgroups, with their descendants.
    pub cgroups: Vec<PathBuf>,
    /// The size of each CPU's ring, rounded down to a power of two.
    pub buffer_bytes: Option<u64>,
    /// Leave out what this process submits, such as the writes that store its output.
    pub exclude_self: bool,
    /// Hash the data that is read and written.
    pub hashing: Option<Hashing>,
    /// What streams call this host, instead of its own name.
    pub host: Option<String>,
    /// Has the kernel time the probes, and with them all other BPF programs. It needs `CAP_SYS_ADMIN`.
    pub times_probes: bool,
    /// The share of one core that this whole process may use. To keep to it, batches say that they
    /// are backed up, then block requests come as tallies, and at last events are lost.
    pub max_cpu: Option<f64>,
}

/// Where NFS is captured. Both sources give the same events.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum NfsSource {
    /// The tracepoints of the kernel's client and server.
    Kernel,
    /// A packet filter on the NFS ports.
    Packets,
}
