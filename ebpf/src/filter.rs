//! What the probes are to report.

use bytemuck::{Pod, Zeroable};

/// How many devices, processes or cgroups one filter can name.
pub const MAX_CHOICES: usize = 32;

/// How far below a chosen cgroup its descendants still match.
pub const MAX_CGROUP_DEPTH: usize = 16;

/// A short list of wanted values. An empty one wants everything.
#[repr(C)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub struct Choice {
    /// How many of `values` are in use.
    pub len: u64,
    /// The values.
    pub values: [u64; MAX_CHOICES],
}

/// A process as its own PID namespace knows it. All zeros is no process.
#[repr(C)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub struct Process {
    /// The device of the namespace's file.
    pub namespace_device: u64,
    /// Its inode.
    pub namespace_inode: u64,
    /// The process's id there.
    pub pid: u64,
}

/// A request is reported if it passes all of its layer's lists.
#[repr(C)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub struct Filter {
    /// Disks and partitions, as the kernel numbers them.
    pub devices: Choice,
    /// Process ids, as the host sees them.
    pub pids: Choice,
    /// Version 2 cgroup ids.
    pub cgroups: Choice,
    /// Folders and files, by their [`folder_key`]. They narrow the syscall layer as `devices` does
    /// the block layer.
    pub folders: Choice,
    /// Not zero if the syscall layer follows only the agent's descendants.
    pub follows_tree: u64,
    /// The agent.
    pub agent: Process,
    /// Not zero if what it submits is to be marked as its own.
    pub marks_agent: u64,
}

/// One number for a file system's number and an inode's.
pub const fn folder_key(device: u32, inode: u64) -> u64 {
    inode.wrapping_mul(0x9e37_79b9_7f4a_7c15) ^ device as u64
}
