//! What block capture costs a saturated device, beside other tracers.

use std::{
    fs,
    os::{
        fd::{FromRawFd, OwnedFd},
        unix::fs::MetadataExt,
    },
    path::Path,
    process::Command,
    time::Duration,
};

use anyhow::{Result, ensure};
use xshell::{Shell, cmd};

use super::{
    quartiles,
    rig::{Rig, Tracer},
};
use crate::{debian, guest};

/// Debian 12's `biosnoop` loads on neither of its kernels, so this is Debian 13's, with its libc.
const NEWER_TOOLS: &str = "target/newer-tools";
const SECONDS: u32 = 2;
const LOADS: [(&str, &[&str]); 3] = [
    ("one request for each syscall", &[]),
    ("in batches", &Rig::BATCHED),
    ("two jobs, which leave no core idle", &["--numjobs=2"]),
];

#[derive(Clone, Copy)]
enum Tool {
    /// With these further options.
    Iomold(&'static [&'static str]),
    Biolatency,
    Perf,
    Blktrace,
    Biosnoop,
}

pub(super) fn on_this_kernel(shell: &Shell, iomold: &Path, rounds: u32) -> Result<()> {
    let rig = Rig::new(shell, iomold)?;
    let tools = [Tool::Iomold(&[]), Tool::Biolatency, Tool::Iomold(&["--max-cpu=5%"]), Tool::Perf];
    for load in &LOADS {
        shares_kept(&rig, &tools, *load, rounds)?;
    }
    let others = [Tool::Iomold(&["--max-cpu=1%"]), Tool::Iomold(&["--trace=stored.iot"])];
    tools.into_iter().chain(others).try_for_each(|tool| costs(&rig, tool))
}

/// Starts [`emulated`] in a guest, where the peers that a locked-down kernel refuses can run.
pub(super) fn in_guest(shell: &Shell, iomold: &Path, rounds: u32) -> Result<()> {
    let folder = shell.current_dir().join(NEWER_TOOLS);
    if !folder.exists() {
        debian::unpack_from(shell, "trixie", &["libbpf-tools", "libc6"], &folder)?;
    }
    let rounds = rounds.to_string();
    let words = ["emulated-overhead".as_ref(), iomold.as_os_str(), rounds.as_ref()];
    guest::run_program(shell, &std::env::current_exe()?, &words)
}

pub(crate) fn emulated(shell: &Shell, iomold: &Path, rounds: u32) -> Result<()> {
    cmd!(shell, "mount --no-mtab -t debugfs none /sys/kernel/debug").quiet().run()?;
    let rig = Rig::new(shell, iomold)?;
    let tools = [Tool::Iomold(&[]), Tool::Blktrace, Tool::Biosnoop];
    println!("EMULATED: the times are QEMU's, so only the order of the tracers means much");
    shares_kept(&rig, &tools, LOADS[0], rounds)?;
    tools.into_iter().try_for_each(|tool| costs(&rig, tool))
}

fn shares_kept(rig: &Rig<'_>, tools: &[Tool], load: (&str, &[&str]), rounds: u32) -> Result<()> {
    let (name, options) = load;
    let (mut untraced, mut shares, mut lost) = (Vec::new(), vec![Vec::new(); tools.len()], 0);
    for _ in 0..rounds {
        // The machine's speed drifts, so each traced run has an untraced one beside it.
        for (index, tool) in tools.iter().enumerate() {
            let tracer = tool.start(rig)?;
            let traced = rig.fio(SECONDS, options)?.iops;
            tracer.stop()?;
            if let Tool::Iomold(_) = tool {
                lost += rig.recorded()?.1;
            }
            if index % 2 == 0 {
                untraced.push(rig.fio(SECONDS, options)?.iops);
            }
            shares[index].push(traced / untraced[untraced.len() - 1]);
        }
    }
    println!("{name}: {:.0} IOPS untraced; iomold lost {lost}", quartiles(untraced)[1]);
    for (tool, shares) in tools.iter().zip(shares) {
        let [low, median, high] = quartiles(shares).map(|share| share * 100.0);
        println!("  {:<26} keeps {median:.1}% (quartiles {low:.1} and {high:.1})", tool.name());
    }
    Ok(())
}

/// A run of its own, because timing the probes slows them.
fn costs(rig: &Rig<'_>, tool: Tool) -> Result<()> {
    let _timing = time_probes()?;
    let tracer = tool.start(rig)?;
    let before = (probe_ns(&tracer)?, tracer.cpu_ns()?);
    let requests = rig.fio(10, &[])?.requests;
    // For what is still in its buffers.
    std::thread::sleep(Duration::from_millis(500));
    let (probes, process) = (probe_ns(&tracer)? - before.0, tracer.cpu_ns()? - before.1);
    let peak_mib = tracer.peak_mib()?;
    tracer.stop()?;
    let probes = if probes > 0.0 { format!("{:.0}", probes / requests) } else { "no".to_owned() };
    println!(
        "{:<26} {probes} ns a request in BPF and {:.0} in its process; {peak_mib:.1} MiB; \
         {:.0} bytes stored for a million",
        tool.name(),
        process / requests,
        tool.stored_bytes(rig)? as f64 / requests * 1e6,
    );
    Ok(())
}

impl Tool {
    fn name(self) -> String {
        match self {
            Self::Iomold(options) => [&["iomold"], options].concat().join(" "),
            Self::Biolatency => "biolatency".to_owned(),
            Self::Perf => "perf record".to_owned(),
            Self::Blktrace => "blktrace".to_owned(),
            Self::Biosnoop => "biosnoop".to_owned(),
        }
    }

    fn start(self, rig: &Rig<'_>) -> Result<Tracer> {
        for file in stored_files(rig)? {
            fs::remove_file(file.path())?;
        }
        let disk = rig.device.trim_start_matches("/dev/");
        let mut by_lines = Command::new("stdbuf");
        by_lines.arg("-oL");
        match self {
            Self::Iomold(options) => rig.record(options),
            Self::Biolatency => rig.start(by_lines.args(["biolatency", "-d", disk]), "Tracing"),
            Self::Biosnoop => {
                let root = rig.shell.current_dir().join(NEWER_TOOLS).join("usr");
                let libraries = root.join("lib/x86_64-linux-gnu");
                by_lines
                    .arg(libraries.join("ld-linux-x86-64.so.2"))
                    .arg("--library-path")
                    .arg(libraries);
                rig.start(
                    by_lines.arg(root.join("sbin/biosnoop-libbpf")).args(["-d", disk]),
                    "LAT(ms)",
                )
            }
            Self::Perf => {
                let number = fs::metadata(&rig.device)?.rdev();
                let filter =
                    format!("--filter=dev=={}", libc::major(number) << 20 | libc::minor(number));
                // perf mounts tracefs if that is missing, so it gets mounts of its own.
                let mut perf = Command::new("unshare");
                perf.args("--mount perf record --all-cpus --no-buildid -o stored.perf".split(' '));
                for event in ["block_bio_queue", "block_rq_issue", "block_rq_complete"] {
                    perf.arg(format!("--event=block:{event}")).arg(&filter);
                }
                rig.start(perf.args(["--", "sh", "-c", "echo ready; exec sleep 60"]), "ready")
            }
            Self::Blktrace => {
                let mut blktrace = Command::new("blktrace");
                let tracer = rig.start(blktrace.args(["-o", "stored", "-d", &rig.device]), "")?;
                // It says nothing when it has started.
                std::thread::sleep(Duration::from_secs(2));
                Ok(tracer)
            }
        }
    }

    fn stored_bytes(self, rig: &Rig<'_>) -> Result<u64> {
        let files = stored_files(rig)?.into_iter().filter_map(|file| file.metadata().ok());
        let output = match self {
            Self::Iomold(_) => rig.model(),
            _ => rig.folder.path().join("log"),
        };
        Ok(files.map(|file| file.len()).sum::<u64>() + fs::metadata(output)?.len())
    }
}

fn stored_files(rig: &Rig<'_>) -> Result<Vec<fs::DirEntry>> {
    let files = fs::read_dir(rig.folder.path())?.flatten();
    Ok(files.filter(|file| file.file_name().as_encoded_bytes().starts_with(b"stored")).collect())
}

/// The kernel times all BPF programs while the result is open.
fn time_probes() -> Result<OwnedFd> {
    const BPF_ENABLE_STATS: libc::c_int = 32;
    let run_time = 0_u32;
    // SAFETY: the call reads as many bytes as it is told, and `run_time` has them.
    let result = unsafe { libc::syscall(libc::SYS_bpf, BPF_ENABLE_STATS, &raw const run_time, 4) };
    ensure!(result >= 0, "cannot time BPF programs: {}", std::io::Error::last_os_error());
    // SAFETY: the descriptor is new, so nothing else owns it.
    Ok(unsafe { OwnedFd::from_raw_fd(result as i32) })
}

fn probe_ns(tracer: &Tracer) -> Result<f64> {
    let descriptors = fs::read_dir(format!("/proc/{}/fdinfo", tracer.0.id()))?;
    let facts: String =
        descriptors.filter_map(|entry| fs::read_to_string(entry.ok()?.path()).ok()).collect();
    let time = |line: &str| line.strip_prefix("run_time_ns:")?.trim().parse::<f64>().ok();
    Ok(facts.lines().filter_map(time).sum())
}
