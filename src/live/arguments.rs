use std::{num::NonZero, path::PathBuf, time::Duration};

use clap::error::ErrorKind;
use iomold_agent::{Hashing, Options};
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

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Layer {
    /// Requests to disks and volumes
    Block,
    /// Calls to file systems
    Syscall,
}

impl CaptureArguments {
    /// Refuses a filter that would do nothing, and a trace that could not hold the events.
    pub(crate) fn check(&self, trace: Option<OutputFormat>) -> Result<(), clap::Error> {
        let [has_block, has_syscalls] =
            [Layer::Block, Layer::Syscall].map(|layer| self.layer.contains(&layer));
        let problem = match trace {
            _ if !has_block && !self.device.is_empty() => {
                "--device needs --layer block; --path narrows syscalls"
            }
            _ if !has_syscalls && !self.path.is_empty() => {
                "--path needs --layer syscall; --device narrows the block layer"
            }
            None | Some(OutputFormat::Iot) => return Ok(()),
            Some(_) if has_block && has_syscalls => "a trace of several layers must be a .iot",
            Some(OutputFormat::Iolog) if has_syscalls => "an iolog holds only block requests",
            Some(_) => return Ok(()),
        };
        Err(clap::Error::raw(ErrorKind::ArgumentConflict, format!("{problem}\n")))
    }

    pub(super) fn options(&self, has_command: bool) -> Options {
        let mut options = Options::default();
        options.layers.extend(self.layer.iter().map(|layer| match layer {
            Layer::Block => iomold_trace::Layer::Block,
            Layer::Syscall => iomold_trace::Layer::Syscall,
        }));
        options.paths.clone_from(&self.path);
        options.only_descendants = has_command && self.layer.contains(&Layer::Syscall);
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
