//! Turns the paths and numbers that a user names into the probes' filter.

use std::{
    fs,
    os::unix::fs::{FileTypeExt, MetadataExt},
    path::{Path, PathBuf},
};

use bytemuck::Zeroable;
use iomold_ebpf::filter::{self, Choice, Filter, MAX_CHOICES};
use procfs::process::Process;

use crate::{Error, device::DeviceNumber, host, options::Options, syscall::Chosen};

pub(crate) fn chosen_paths(options: &Options) -> Result<Vec<Chosen>, Error> {
    let choose =
        |path: &PathBuf| Chosen::new(path).map_err(|error| bad_target(path, error.to_string()));
    options.paths.iter().map(choose).collect()
}

pub(crate) fn build(options: &Options, chosen: &[Chosen]) -> Result<Filter, Error> {
    let devices = devices(&options.devices)?.into_iter().map(|device| Ok(device.0.into()));
    Ok(Filter {
        devices: choice("devices", devices)?,
        pids: choice("processes", options.pids.iter().map(|pid| process(*pid)))?,
        cgroups: choice("cgroups", options.cgroups.iter().map(|path| cgroup(path)))?,
        folders: choice("paths", chosen.iter().map(|chosen| Ok(chosen.key)))?,
        follows_tree: options.only_descendants.into(),
        agent: this_process().unwrap_or_else(Zeroable::zeroed),
        marks_agent: options.exclude_self.into(),
    })
}

fn this_process() -> Option<filter::Process> {
    let namespace = fs::metadata("/proc/self/ns/pid").ok()?;
    Some(filter::Process {
        namespace_device: DeviceNumber::from_user(namespace.dev()).0.into(),
        namespace_inode: namespace.ino(),
        pid: std::process::id().into(),
    })
}

pub(crate) fn choice(
    what: &'static str,
    values: impl Iterator<Item = Result<u64, Error>>,
) -> Result<Choice, Error> {
    let mut choice = Choice::zeroed();
    for value in values {
        let slot = choice.values.get_mut(choice.len as usize);
        *slot.ok_or(Error::TooMany { what, limit: MAX_CHOICES })? = value?;
        choice.len += 1;
    }
    Ok(choice)
}

fn bad_target(path: &Path, problem: impl Into<String>) -> Error {
    Error::BadTarget { path: path.to_owned(), problem: problem.into() }
}

fn devices(paths: &[PathBuf]) -> Result<Vec<DeviceNumber>, Error> {
    let devices: Vec<_> = paths.iter().map(|path| device(path)).collect::<Result<_, _>>()?;
    for (path, device) in paths.iter().zip(&devices) {
        if device.disk_of_partition().is_some_and(|disk| devices.contains(&disk)) {
            return Err(bad_target(path, "its whole disk is named too; name one or the other"));
        }
    }
    Ok(devices)
}

fn device(path: &Path) -> Result<DeviceNumber, Error> {
    let cure = "name a disk, partition or volume under /dev; `iomold doctor` lists them";
    let metadata =
        fs::metadata(path).map_err(|error| bad_target(path, format!("{error}; {cure}")))?;
    if !metadata.file_type().is_block_device() {
        let problem = match DeviceNumber::from_user(metadata.dev()).kernel_name() {
            Some(holder) => {
                format!("it is not a block device; it lies on /dev/{holder}, so try that")
            }
            None => format!("it is not a block device; {cure}"),
        };
        return Err(bad_target(path, problem));
    }
    let device = DeviceNumber::from_user(metadata.rdev());
    match device.kernel_name() {
        Some(_) => Ok(device),
        None => Err(bad_target(path, format!("the kernel has no device {device}; {cure}"))),
    }
}

fn process(pid: u32) -> Result<u64, Error> {
    let problem = if host::shares_kernel_pids() {
        let status = Process::new(pid.cast_signed()).and_then(|process| process.status());
        match status.map(|status| status.tgid) {
            Ok(process) if process == pid.cast_signed() => {
                if is_throttled(pid) == Some(true) {
                    tracing::warn!(
                        "process {pid} has an io.max limit, and --pid misses the requests that it delays; --cgroup does not"
                    );
                }
                return Ok(pid.into());
            }
            Ok(process) => format!("that is a thread; name its process, {process}"),
            Err(_) => "there is no such process".to_owned(),
        }
    } else {
        "iomold is in a PID namespace of its own; run it in the host's, or use --cgroup".to_owned()
    };
    Err(Error::BadProcess { pid, problem })
}

fn is_throttled(pid: u32) -> Option<bool> {
    let cgroups = fs::read_to_string(format!("/proc/{pid}/cgroup")).ok()?;
    let folder = host::unified_cgroup_root()?
        .join(cgroups.lines().find_map(|line| line.strip_prefix("0::/"))?);
    Some(
        folder
            .ancestors()
            .any(|level| fs::read(level.join("io.max")).is_ok_and(|limits| !limits.is_empty())),
    )
}

/// Takes a cgroup's folder, or its name as `/proc/PID/cgroup` gives it.
fn cgroup(path: &Path) -> Result<u64, Error> {
    const CGROUP2_MAGIC: rustix::fs::FsWord = 0x6367_7270;
    let is_cgroup = |folder: &PathBuf| {
        folder.is_dir()
            && rustix::fs::statfs(folder).is_ok_and(|found| found.f_type == CGROUP2_MAGIC)
    };
    let root = host::unified_cgroup_root();
    let root = root.ok_or_else(|| bad_target(path, "no version 2 cgroup hierarchy is mounted"))?;
    let folder = [path.to_owned(), root.join(path.strip_prefix("/").unwrap_or(path))]
        .into_iter()
        .find(is_cgroup);
    let folder = folder.ok_or_else(|| {
        bad_target(
            path,
            format!("it is not a version 2 cgroup; name a folder under {}", root.display()),
        )
    })?;

    let controllers = fs::read_to_string(folder.join("cgroup.controllers")).unwrap_or_default();
    if !["io", "memory"]
        .iter()
        .all(|needed| controllers.split_whitespace().any(|name| name == *needed))
    {
        tracing::warn!(
            "{} lacks the io or the memory controller, so its background writeback will be missed",
            path.display()
        );
    }
    Ok(fs::metadata(&folder).map_err(|error| bad_target(path, error.to_string()))?.ino())
}
