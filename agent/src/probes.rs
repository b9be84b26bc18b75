//! Loads the embedded BPF object, fitted to the running kernel, and attaches its programs.

use std::{
    os::fd::{AsFd, AsRawFd},
    time::Duration,
};

use aya::{
    Ebpf, EbpfLoader,
    maps::Map,
    programs::{
        PerfEvent, Program, ProgramError,
        perf_event::{PerfEventConfig, PerfEventLink, PerfEventScope, SamplePolicy, SoftwareEvent},
    },
};
use aya_log::EbpfLogger;
use bytemuck::{Pod, bytes_of};
use iomold_ebpf::{filter::Filter, layout::Resolve};

use crate::{Error, btf::Btf, error::During, ring_shape::Shape};

static OBJECT: &[u8] =
    aya::include_bytes_aligned!(concat!(env!("CARGO_MANIFEST_DIR"), "/../ebpf/probes.o"));

/// Bios that a process or cgroup filter can follow at once.
const FOLLOWED_BIOS: u32 = 1 << 17;

/// A tracepoint, and the program that runs on it.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Hook {
    name: &'static str,
    program: &'static str,
    kind: Attachment,
    role: Role,
}

#[derive(Clone, Copy, Debug)]
enum Attachment {
    /// With the structs that its arguments must point to; "" for a number.
    Btf(&'static [&'static str]),
    Raw,
    /// The software perf event, which is no tracepoint.
    MajorFaults,
}

/// When a hook is attached and detached.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Role {
    /// It reports new work, and so is the first to be detached.
    Begins,
    /// It reports the end of work.
    Ends,
    /// It is attached only for a moment, before the others.
    Calibrates,
}

impl Hook {
    pub(crate) const fn btf(
        name: &'static str,
        arguments: &'static [&'static str],
        role: Role,
    ) -> Self {
        Self { name, program: name, kind: Attachment::Btf(arguments), role }
    }

    pub(crate) const fn raw(name: &'static str, role: Role) -> Self {
        Self { name, program: name, kind: Attachment::Raw, role }
    }

    pub(crate) const fn major_faults(program: &'static str) -> Self {
        Self { name: program, program, kind: Attachment::MajorFaults, role: Role::Begins }
    }

    /// For a program that is not named after its tracepoint.
    pub(crate) const fn run_by(self, program: &'static str) -> Self {
        Self { program, ..self }
    }
}

/// Which probes to load, and what to tell them of the running kernel.
pub(crate) struct Plan<'a> {
    btf: Btf<'a>,
    /// In the order of attaching.
    hooks: Vec<Hook>,
    settings: Vec<(&'static str, Vec<u8>)>,
    map_sizes: Vec<(&'static str, u32)>,
}

impl<'a> Plan<'a> {
    pub(crate) fn new(btf: &'a [u8]) -> Result<Self, Error> {
        Ok(Self {
            btf: Btf::parse(btf)?,
            hooks: Vec::new(),
            settings: Vec::new(),
            map_sizes: Vec::new(),
        })
    }

    pub(crate) fn add_module(&mut self, btf: &'a [u8]) -> Result<(), Error> {
        self.btf.extend(btf)
    }

    /// Fails unless the kernel has them all.
    pub(crate) fn add_hooks(&mut self, hooks: &[Hook]) -> Result<(), Error> {
        for Hook { name, kind, .. } in hooks {
            let arguments = match kind {
                Attachment::Btf(arguments) => *arguments,
                Attachment::Raw => &[],
                Attachment::MajorFaults => continue,
            };
            if !self
                .btf
                .tracepoint_arguments(name)
                .is_some_and(|found| found.starts_with(arguments))
            {
                return Err(Error::KernelLacks {
                    missing: format!("tracepoint {name} of the expected form"),
                });
            }
        }
        self.hooks.extend(hooks);
        Ok(())
    }

    /// Finds where the kernel keeps what the setting `name` describes.
    pub(crate) fn add_layout<L: Resolve>(&mut self, name: &'static str) -> Result<L, Error> {
        let lacks = |missing: String| Error::KernelLacks { missing };
        let offset_of = |paths: &str| paths.split('|').find_map(|path| self.btf.offset_of(path));
        let layout = L::resolve(
            |path| offset_of(path).ok_or_else(|| lacks(format!("struct member {path}"))),
            |name| self.btf.value_of(name).ok_or_else(|| lacks(format!("constant {name}"))),
        )?;
        self.set(name, &layout);
        Ok(layout)
    }

    pub(crate) fn set(&mut self, name: &'static str, value: &impl Pod) {
        self.settings.retain(|(other, _)| *other != name);
        self.settings.push((name, bytes_of(value).to_vec()));
    }

    /// The object gives such maps one entry.
    pub(crate) fn size_map(&mut self, name: &'static str, entries: u32) {
        self.map_sizes.push((name, entries));
    }
}

/// What the kernel has counted for one probe. It counts only while some process asks it to.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct ProbeCost {
    /// The program's name.
    pub probe: &'static str,
    /// How often it has run.
    pub runs: u64,
    /// How long that has taken in all.
    pub time: Duration,
}

/// The loaded object. Nothing is pinned, so the kernel drops it all when this process ends.
pub(crate) struct Probes {
    object: Ebpf,
    hooks: Vec<Hook>,
    links: Vec<(Role, Box<dyn Send>)>,
    logger: EbpfLogger<&'static dyn log::Log>,
}

impl Probes {
    pub(crate) fn load(mut plan: Plan<'_>, filter: &Filter, rings: &Shape) -> Result<Self, Error> {
        let is_x86 = cfg!(target_arch = "x86_64");
        plan.set("FILTER", filter);
        plan.set("NEEDS_BARRIER", &u32::from(!is_x86));
        plan.set("NATIVE_MODE", &if is_x86 { 0x10_u8 } else { 0 });
        plan.set(aya_log::LEVEL, &(log::max_level() as u8));
        plan.size_map("CURSORS", rings.cpus() as u32);
        plan.size_map("SLOTS", rings.total_slots());
        if filter.pids.len + filter.cgroups.len + filter.follows_tree > 0 {
            plan.size_map("FOLLOWED", FOLLOWED_BIOS);
        }
        let Plan { hooks, settings, map_sizes, .. } = plan;
        let mut loader = EbpfLoader::new();
        loader.btf(None);
        for (name, value) in &settings {
            loader.override_global(name, &value[..], true);
        }
        for (name, entries) in map_sizes {
            loader.map_max_entries(name, entries);
        }
        let mut object = loader.load(OBJECT).during("create the probes' maps")?;
        let logger = EbpfLogger::init(&mut object).during("open the probes' log")?;

        let needs_types = hooks.iter().any(|hook| matches!(hook.kind, Attachment::Btf(_)));
        let kernel_types = if needs_types { aya::Btf::from_sys_fs() } else { Ok(aya::Btf::new()) };
        let kernel_types = kernel_types.during("read the kernel's types")?;
        for hook in &hooks {
            let loaded = match object.program_mut(hook.program) {
                Some(Program::BtfTracePoint(program)) => program.load(hook.name, &kernel_types),
                Some(Program::RawTracePoint(program)) => program.load(),
                Some(Program::PerfEvent(program)) => program.load(),
                _ => Err(ProgramError::UnexpectedProgramType),
            };
            loaded.during(format!("load the probe {}", hook.program))?;
        }
        Ok(Self { object, hooks, links: Vec::new(), logger })
    }

    pub(crate) fn take_map(&mut self, name: &str) -> Result<Map, Error> {
        self.object
            .take_map(name)
            .ok_or("the object lacks it")
            .during(format!("find the map {name}"))
    }

    pub(crate) fn attach(&mut self, roles: &[Role]) -> Result<(), Error> {
        fn boxed(link: impl Send + 'static) -> Box<dyn Send> {
            Box::new(link)
        }
        for hook in self.hooks.iter().filter(|hook| roles.contains(&hook.role)) {
            let link = match self.object.program_mut(hook.program) {
                Some(Program::BtfTracePoint(program)) => {
                    program.attach().and_then(|id| program.take_link(id)).map(boxed)
                }
                Some(Program::RawTracePoint(program)) => {
                    program.attach(hook.name).and_then(|id| program.take_link(id)).map(boxed)
                }
                Some(Program::PerfEvent(program)) => match on_major_faults(program) {
                    Ok(links) => Ok(boxed(links)),
                    Err(error) => {
                        tracing::warn!("major faults are not captured: {error}");
                        continue;
                    }
                },
                _ => Err(ProgramError::UnexpectedProgramType),
            };
            self.links
                .push((hook.role, link.during(format!("attach the probe {}", hook.program))?));
        }
        Ok(())
    }

    pub(crate) fn filter_socket(&mut self, program: &str, socket: impl AsFd) -> Result<(), Error> {
        let attached = match self.object.program_mut(program) {
            Some(Program::SocketFilter(filter)) => {
                filter.load().and_then(|()| filter.attach(socket)).map(drop)
            }
            _ => Err(ProgramError::UnexpectedProgramType),
        };
        attached.during(format!("attach the filter {program}"))
    }

    /// In the reverse order of attaching.
    pub(crate) fn detach(&mut self, role: Role) {
        let links: Vec<_> = self.links.extract_if(.., |(other, _)| *other == role).collect();
        links.into_iter().rev().for_each(drop);
    }

    /// Passes on what the probes have logged.
    pub(crate) fn flush_log(&mut self) {
        self.logger.flush();
    }

    /// How often the kernel has skipped a probe that was already running on the same CPU.
    pub(crate) fn skipped_runs(&self) -> u64 {
        self.hooks.iter().filter_map(|hook| self.statistic(hook, "recursion_misses:")).sum()
    }

    pub(crate) fn costs(&self) -> Vec<ProbeCost> {
        let cost = |hook: &Hook| {
            let time = Duration::from_nanos(self.statistic(hook, "run_time_ns:")?);
            Some(ProbeCost { probe: hook.program, runs: self.statistic(hook, "run_cnt:")?, time })
        };
        self.hooks.iter().filter(|hook| hook.role != Role::Calibrates).filter_map(cost).collect()
    }

    fn statistic(&self, hook: &Hook, label: &str) -> Option<u64> {
        let descriptor = self.object.program(hook.program)?.fd().ok()?.as_fd().as_raw_fd();
        let info = std::fs::read_to_string(format!("/proc/self/fdinfo/{descriptor}")).ok()?;
        info.lines().find_map(|line| line.strip_prefix(label)?.trim().parse().ok())
    }
}

fn on_major_faults(program: &mut PerfEvent) -> Result<Vec<PerfEventLink>, ProgramError> {
    let cpus = aya::util::online_cpus().map_err(|(_, error)| error)?;
    let attach = |cpu: u32| {
        let event = PerfEventConfig::Software(SoftwareEvent::PageFaultsMaj);
        let id = program.attach(
            event,
            PerfEventScope::AllProcessesOneCpu { cpu },
            SamplePolicy::Period(1),
            false,
        )?;
        program.take_link(id)
    };
    cpus.into_iter().map(attach).collect()
}
