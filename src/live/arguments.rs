use std::{num::NonZero, path::PathBuf, time::Duration};

use iomold_agent::{Hashing, Options};

#[derive(clap::Args)]
#[command(next_help_heading = "Capture")]
pub(crate) struct CaptureArguments {
    /// Stop after this long, such as 30s or 2h
    #[arg(long, value_parser = crate::values::duration)]
    pub(crate) duration: Option<Duration>,

    /// What to capture
    #[arg(long, value_delimiter = ',', default_value = "block")]
    layer: Vec<Layer>,

    /// Only this disk (with its partitions), partition or volume; may be repeated [default: all]
    #[arg(long, value_name = "PATH")]
    device: Vec<PathBuf>,

    /// Only what this process submits, without its children; may be repeated
    #[arg(long, value_name = "N", value_delimiter = ',')]
    pid: Vec<u32>,

    /// Only what this version 2 cgroup and those below it submit; may be repeated
    #[arg(long, value_name = "PATH")]
    cgroup: Vec<PathBuf>,

    /// Hash every 4 KiB that is read or written, to measure duplicates. No content leaves the kernel
    #[arg(long)]
    content_hash: bool,

    /// Hash only one in so many 16 KiB pieces, chosen by address
    #[arg(long, value_name = "N", default_value = "1", requires = "content_hash")]
    hash_one_in: NonZero<u32>,

    /// Kernel buffer for each CPU [default: 16MiB divided among the CPUs, at least 1MiB each]
    #[arg(long, value_name = "SIZE", value_parser = crate::values::size)]
    buffer_size: Option<u64>,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Layer {
    Block,
}

impl CaptureArguments {
    pub(super) fn options(&self) -> Options {
        let mut options = Options::default();
        options.devices.clone_from(&self.device);
        options.pids.clone_from(&self.pid);
        options.cgroups.clone_from(&self.cgroup);
        options.buffer_bytes = self.buffer_size;
        options.exclude_self = true;
        let mut hashing = Hashing::default();
        hashing.one_in = self.hash_one_in;
        options.hashing = self.content_hash.then_some(hashing);
        options
    }
}
