use std::{num::NonZero, path::PathBuf, time::Duration};

use clap::error::ErrorKind;
use iomold_agent::{Hashing, NfsSource, Options};
use iomold_trace::OutputFormat;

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

    /// Only calls on this file, or in and below this folder; may be repeated [default: all]
    #[arg(long, value_name = "DIR")]
    path: Vec<PathBuf>,

    /// Only NFS on this server port; may be repeated [default: 2049 for packets, any for kernel]
    #[arg(long, value_name = "N", value_delimiter = ',', value_parser = clap::value_parser!(u16).range(1..))]
    nfs_port: Vec<u16>,

    /// Where to capture NFS [default: by what the host has; `iomold doctor` says which]
    #[arg(long, value_name = "SOURCE")]
    nfs_source: Option<Source>,

    /// Only what this process submits, without its children; may be repeated
    #[arg(long, value_name = "N", value_delimiter = ',')]
    pid: Vec<u32>,

    /// Only what this version 2 cgroup and those below it submit; may be repeated
    #[arg(long, value_name = "PATH")]
    cgroup: Vec<PathBuf>,

    /// Hash every 4 KiB that is read or written, to measure duplicates. No content is stored
    #[arg(long)]
    content_hash: bool,

    /// Hash only one in so many 16 KiB pieces, chosen by address
    #[arg(long, value_name = "N", default_value = "1", requires = "content_hash")]
    hash_one_in: NonZero<u32>,

    /// Kernel buffer for each CPU [default: 16MiB divided among the CPUs, at least 1MiB each]
    #[arg(long, value_name = "SIZE", value_parser = crate::values::size)]
    buffer_size: Option<u64>,

    /// Use at most this share of one core, such as 5%, by sampling when that is needed
    ///
    /// Counts and bytes of block requests stay exact. Syscalls and NFS calls that the budget cannot
    /// pay for are lost, and counted.
    #[arg(long, value_name = "SHARE", value_parser = parse_budget)]
    max_cpu: Option<f64>,
}

fn parse_budget(text: &str) -> Result<f64, String> {
    let share = crate::values::share(text).ok().filter(|share| *share >= 0.01);
    share.ok_or_else(|| "write a share of one core from 1% to 100%, such as 5% or 0.05".to_owned())
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Layer {
    /// Requests to disks and volumes
    Block,
    /// Calls to file systems
    Syscall,
    /// Calls between NFS clients and servers
    Nfs,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Source {
    /// The tracepoints of the kernel's own client and server
    Kernel,
    /// A packet filter, for other servers and clients, mirror ports and content hashes
    Packets,
}

impl CaptureArguments {
    /// Refuses a filter that would do nothing, and a trace that could not hold the events.
    pub(crate) fn check(&self, trace: Option<OutputFormat>) -> Result<(), clap::Error> {
        let [has_block, has_syscalls, has_nfs] =
            [Layer::Block, Layer::Syscall, Layer::Nfs].map(|layer| self.layer.contains(&layer));
        let has_files = has_syscalls || has_nfs;
        let problem = match trace {
            _ if !has_block && !self.device.is_empty() => {
                "--device needs --layer block; --path narrows syscalls"
            }
            _ if !has_syscalls && !self.path.is_empty() => {
                "--path needs --layer syscall; --device narrows the block layer"
            }
            _ if !has_nfs && (self.nfs_source.is_some() || !self.nfs_port.is_empty()) => {
                "--nfs-port and --nfs-source need --layer nfs"
            }
            _ if !has_block && !has_syscalls && self.pid.len() + self.cgroup.len() > 0 => {
                "NFS cannot be narrowed by --pid or --cgroup; --nfs-port narrows it"
            }
            None | Some(OutputFormat::Iot) => return Ok(()),
            Some(_) if has_block && has_files => {
                "a trace of the block layer and another must be a .iot"
            }
            Some(OutputFormat::Iolog) if has_files => "an iolog holds only block requests",
            Some(_) => return Ok(()),
        };
        Err(clap::Error::raw(ErrorKind::ArgumentConflict, format!("{problem}\n")))
    }

    pub(crate) fn options(&self, has_command: bool) -> Options {
        let mut options = Options::default();
        options.layers.extend(self.layer.iter().map(|layer| match layer {
            Layer::Block => iomold_events::Layer::Block,
            Layer::Syscall => iomold_events::Layer::Syscall,
            Layer::Nfs => iomold_events::Layer::Nfs,
        }));
        options.nfs_ports.clone_from(&self.nfs_port);
        options.nfs_source = self.nfs_source.map(|source| match source {
            Source::Kernel => NfsSource::Kernel,
            Source::Packets => NfsSource::Packets,
        });
        options.paths.clone_from(&self.path);
        options.only_descendants = has_command && self.layer.contains(&Layer::Syscall);
        options.devices.clone_from(&self.device);
        options.pids.clone_from(&self.pid);
        options.cgroups.clone_from(&self.cgroup);
        options.buffer_bytes = self.buffer_size;
        options.max_cpu = self.max_cpu;
        options.exclude_self = true;
        let mut hashing = Hashing::default();
        hashing.one_in = self.hash_one_in;
        options.hashing = self.content_hash.then_some(hashing);
        options
    }
}
