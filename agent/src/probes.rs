//! Loads the embedded BPF object, fitted to the running kernel, and attaches its programs.

use std::os::fd::{AsFd, AsRawFd};

use aya::{
    Ebpf, EbpfLoader,
    maps::Map,
    programs::{BtfTracePoint, tp_btf::BtfTracePointLinkId},
};
use aya_log::EbpfLogger;
use bytemuck::bytes_of;
use iomold_ebpf::{filter::Filter, layout::Layout};

use crate::{
    Error,
    btf::{self, Btf},
    error::During,
    ring::Shape,
};

static OBJECT: &[u8] =
    aya::include_bytes_aligned!(concat!(env!("CARGO_MANIFEST_DIR"), "/../ebpf/probes.o"));

/// Bios that a process or cgroup filter can follow at once.
const FOLLOWED_BIOS: u32 = 1 << 17;

/// A tracepoint, and the program of the same name.
#[derive(Debug)]
pub(crate) struct Hook {
    pub(crate) name: &'static str,
    /// The structs that its arguments must point to; "" for a number.
    pub(crate) arguments: &'static [&'static str],
    /// It reports new work, not the end of old, and so is the first to be detached.
    pub(crate) begins_work: bool,
}

/// Checks that the kernel has what `hooks` need, and finds where it keeps it.
pub(crate) fn kernel_layout(hooks: &[Hook]) -> Result<Layout, Error> {
    let bytes = btf::read()?;
    let btf = Btf::parse(&bytes)?;
    let lacks = |missing: String| Error::KernelLacks { missing };
    for Hook { name, arguments, .. } in hooks {
        if !btf.tracepoint_arguments(name).is_some_and(|found| found.starts_with(arguments)) {
            return Err(lacks(format!("tracepoint {name} that takes a {}", arguments[0])));
        }
    }
    Layout::resolve(
        |path| btf.offset_of(path).ok_or_else(|| lacks(format!("struct member {path}"))),
        |name| btf.value_of(name).ok_or_else(|| lacks(format!("constant {name}"))),
    )
}

/// The loaded object. Nothing is pinned, so the kernel drops it all when this process ends.
pub(crate) struct Probes {
    object: Ebpf,
    hooks: &'static [Hook],
    links: Vec<(&'static Hook, BtfTracePointLinkId)>,
    logger: EbpfLogger<&'static dyn log::Log>,
}

impl Probes {
    pub(crate) fn load(
        hooks: &'static [Hook],
        layout: &Layout,
        filter: &Filter,
        rings: &Shape,
    ) -> Result<Self, Error> {
        let follows_bios = filter.pids.len + filter.cgroups.len > 0;
        let log_level = log::max_level() as u8;
        let mut object = EbpfLoader::new()
            .btf(None)
            .override_global("LAYOUT", bytes_of(layout), true)
            .override_global("FILTER", bytes_of(filter), true)
            .override_global("NEEDS_BARRIER", &u32::from(!cfg!(target_arch = "x86_64")), true)
            .override_global(aya_log::LEVEL, &log_level, true)
            .map_max_entries("CURSORS", rings.cpus() as u32)
            .map_max_entries("SLOTS", rings.total_slots())
            .map_max_entries("FOLLOWED", if follows_bios { FOLLOWED_BIOS } else { 1 })
            .load(OBJECT)
            .during("create the probes' maps")?;
        let logger = EbpfLogger::init(&mut object).during("open the probes' log")?;

        let mut probes = Self { object, hooks, links: Vec::new(), logger };
        let kernel_types = aya::Btf::from_sys_fs().during("read the kernel's types")?;
        for hook in hooks {
            let loaded = probes.program(hook)?.load(hook.name, &kernel_types);
            loaded.during(format!("load the probe {}", hook.name))?;
        }
        Ok(probes)
    }

    pub(crate) fn take_map(&mut self, name: &str) -> Result<Map, Error> {
        self.object
            .take_map(name)
            .ok_or("the object lacks it")
            .during(format!("find the map {name}"))
    }

    pub(crate) fn attach(&mut self) -> Result<(), Error> {
        for hook in self.hooks {
            let link =
                self.program(hook)?.attach().during(format!("attach the probe {}", hook.name))?;
            self.links.push((hook, link));
        }
        Ok(())
    }

    /// Leaves attached only the probes that see work end.
    pub(crate) fn stop_new_work(&mut self) -> Result<(), Error> {
        let links: Vec<_> = self.links.extract_if(.., |(hook, _)| hook.begins_work).collect();
        for (hook, link) in links.into_iter().rev() {
            self.program(hook)?.detach(link).during(format!("detach the probe {}", hook.name))?;
        }
        Ok(())
    }

    /// Passes on what the probes have logged.
    pub(crate) fn flush_log(&mut self) {
        self.logger.flush();
    }

    /// How often the kernel has skipped a probe that was already running on the same CPU.
    pub(crate) fn skipped_runs(&self) -> u64 {
        let skipped = |hook: &Hook| {
            let descriptor = self.object.program(hook.name)?.fd().ok()?.as_fd().as_raw_fd();
            let info = std::fs::read_to_string(format!("/proc/self/fdinfo/{descriptor}")).ok()?;
            info.lines()
                .find_map(|line| line.strip_prefix("recursion_misses:")?.trim().parse::<u64>().ok())
        };
        self.hooks.iter().filter_map(skipped).sum()
    }

    fn program(&mut self, hook: &Hook) -> Result<&mut BtfTracePoint, Error> {
        let program =
            self.object.program_mut(hook.name).and_then(|program| program.try_into().ok());
        program.ok_or("the object lacks it").during(format!("find the probe {}", hook.name))
    }
}
