//! Benchmarks. Speeds are given as ratios to a peer measured in the same run.

pub(crate) mod calls;
mod capture;
mod imports;
pub(crate) mod overhead;
mod pcap;
mod replay;
mod rig;
mod soak;

use std::path::{Path, PathBuf};

use anyhow::Result;
use xshell::{Shell, cmd};

use crate::{debian, run};

const TOOLS: &[(&str, &str)] = &[
    ("fio", "fio"),
    ("biolatency", "libbpf-tools"),
    ("blkparse", "blktrace"),
    ("strace", "strace"),
    ("perf", "linux-perf"),
    ("tshark", "tshark"),
    ("mawk", "mawk"),
    ("time", "time"),
];

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// Which to run [default: all]
    benchmarks: Vec<Benchmark>,

    /// Rounds of `overhead`, `syscalls` and `hashing`
    #[arg(long, default_value_t = 21, value_parser = clap::value_parser!(u32).range(1..))]
    rounds: u32,

    /// Seconds of load for `endurance`
    #[arg(long, default_value_t = 600)]
    seconds: u32,

    /// Minutes of load for `soak`
    #[arg(long, default_value_t = 30)]
    minutes: u32,

    /// Measure this binary instead of building one
    #[arg(long)]
    iomold: Option<PathBuf>,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Benchmark {
    /// The share of IOPS kept under capture, and its costs, beside biolatency and perf
    Overhead,
    /// The same beside blktrace and biosnoop, in an emulated guest
    OverheadInGuest,
    /// Memory and losses at the highest rate, and the cost of starting and idling
    Endurance,
    /// Memory and descriptors on all layers, while devices and processes come and go
    Soak,
    /// What is added to a traced call, beside strace and perf trace, and to one that is left out
    Syscalls,
    /// What hashing adds to each block
    Hashing,
    /// The speed of `model` and `convert`, beside mawk and blkparse
    ImportSpeed,
    /// Their memory, on a short trace and a long one
    ImportMemory,
    /// The speed of reading NFS from a packet capture, beside tshark
    PcapSpeed,
    /// The speed of `synth`, beside fio writing a log
    SynthSpeed,
    /// How close synthetic traces come to their originals, and what sampling costs
    Fidelity,
    /// A collector's speed and memory, under simulated agents
    Collector,
    /// The bytes that an agent sends for each block request
    Wire,
    /// The speed and punctuality of `replay`, beside fio, and its memory
    Replay,
    /// The speed of `cache`, beside `model`
    CacheSpeed,
}

pub(crate) fn run(shell: &Shell, arguments: &Arguments) -> Result<()> {
    let all = <Benchmark as clap::ValueEnum>::value_variants();
    let chosen = if arguments.benchmarks.is_empty() { all } else { &arguments.benchmarks };
    // These build their own programs, so they cannot measure a given binary.
    if chosen.contains(&Benchmark::Fidelity) && arguments.iomold.is_none() {
        cmd!(shell, "cargo bench --package iomold-model --bench fidelity --bench files").run()?;
    }
    if chosen.contains(&Benchmark::Collector) && arguments.iomold.is_none() {
        cmd!(shell, "cargo bench --package iomold --bench collector").run()?;
    }
    if chosen.iter().all(|one| matches!(one, Benchmark::Fidelity | Benchmark::Collector)) {
        return Ok(());
    }
    let iomold = match &arguments.iomold {
        Some(iomold) => std::path::absolute(iomold)?,
        None => run::release_binary(shell)?,
    };
    if chosen.contains(&Benchmark::OverheadInGuest) {
        debian::provide(shell, TOOLS)?;
        overhead::in_guest(shell, &iomold, arguments.rounds)?;
    }
    if !run::is_root() {
        return rest_as_root(shell, chosen, arguments, &iomold);
    }
    debian::provide(shell, TOOLS)?;

    for benchmark in chosen {
        match benchmark {
            Benchmark::Overhead => overhead::on_this_kernel(shell, &iomold, arguments.rounds)?,
            Benchmark::Soak => soak::run(shell, &iomold, arguments.minutes)?,
            Benchmark::Endurance => capture::endurance(shell, &iomold, arguments.seconds)?,
            Benchmark::Syscalls => calls::cost(shell, &iomold, arguments.rounds)?,
            Benchmark::Hashing => calls::hashing(shell, &iomold, arguments.rounds)?,
            Benchmark::ImportSpeed => imports::speed(shell, &iomold)?,
            Benchmark::ImportMemory => imports::memory(shell, &iomold)?,
            Benchmark::PcapSpeed => pcap::speed(shell, &iomold)?,
            Benchmark::SynthSpeed => imports::synth_speed(shell, &iomold)?,
            Benchmark::Wire => capture::wire(shell, &iomold)?,
            Benchmark::CacheSpeed => imports::cache_speed(shell, &iomold)?,
            Benchmark::Replay => replay::run(shell, &iomold)?,
            Benchmark::Fidelity | Benchmark::Collector | Benchmark::OverheadInGuest => {}
        }
    }
    Ok(())
}

/// Hands sudo only the benchmarks that need it, so that none runs twice.
fn rest_as_root(
    shell: &Shell,
    chosen: &[Benchmark],
    arguments: &Arguments,
    iomold: &Path,
) -> Result<()> {
    use Benchmark::{Collector, Fidelity, OverheadInGuest};

    let rest = chosen.iter().filter(|one| !matches!(one, Fidelity | Collector | OverheadInGuest));
    let rest: Vec<_> = rest.filter_map(clap::ValueEnum::to_possible_value).collect();
    if rest.is_empty() {
        return Ok(());
    }
    let Arguments { rounds, seconds, minutes, .. } = arguments;
    Ok(run::as_root(shell, std::env::current_exe()?)
        .arg("bench")
        .args(rest.iter().map(clap::builder::PossibleValue::get_name))
        .args([
            format!("--rounds={rounds}"),
            format!("--seconds={seconds}"),
            format!("--minutes={minutes}"),
        ])
        .arg("--iomold")
        .arg(iomold)
        .run()?)
}

/// The lower quartile, the median and the upper quartile.
fn quartiles(mut samples: Vec<f64>) -> [f64; 3] {
    samples.sort_by(f64::total_cmp);
    [1, 2, 3].map(|quarter| samples[(samples.len() - 1) * quarter / 4])
}
