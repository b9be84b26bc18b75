//! Benchmarks. Speeds are given as ratios to a peer measured in the same run.

mod capture;
mod imports;

use std::path::PathBuf;

use anyhow::Result;
use xshell::Shell;

use crate::{debian, run};

const TOOLS: &[(&str, &str)] = &[
    ("fio", "fio"),
    ("biolatency", "libbpf-tools"),
    ("blkparse", "blktrace"),
    ("mawk", "mawk"),
    ("time", "time"),
];

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// Which to run [default: all]
    benchmarks: Vec<Benchmark>,

    /// Rounds of `overhead`
    #[arg(long, default_value_t = 21, value_parser = clap::value_parser!(u32).range(1..))]
    rounds: u32,

    /// Seconds of load for `endurance`
    #[arg(long, default_value_t = 600)]
    seconds: u32,

    /// Measure this binary instead of building one
    #[arg(long)]
    iomold: Option<PathBuf>,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Benchmark {
    /// The share of IOPS kept under capture, beside biolatency
    Overhead,
    /// Memory and losses at the highest rate, and the cost of idling
    Endurance,
    /// The speed of `model` and `convert`, beside mawk and blkparse
    ImportSpeed,
    /// Their memory, on a short trace and a long one
    ImportMemory,
}

pub(crate) fn run(shell: &Shell, arguments: &Arguments) -> Result<()> {
    let iomold = match &arguments.iomold {
        Some(iomold) => std::path::absolute(iomold)?,
        None => run::release_binary(shell)?,
    };
    if !run::is_root() {
        let mut again =
            run::as_root(shell, std::env::current_exe()?).args(std::env::args_os().skip(1));
        if arguments.iomold.is_none() {
            again = again.arg("--iomold").arg(iomold);
        }
        return Ok(again.run()?);
    }
    debian::provide(shell, TOOLS)?;

    let all = <Benchmark as clap::ValueEnum>::value_variants();
    for benchmark in if arguments.benchmarks.is_empty() { all } else { &arguments.benchmarks } {
        match benchmark {
            Benchmark::Overhead => capture::overhead(shell, &iomold, arguments.rounds)?,
            Benchmark::Endurance => capture::endurance(shell, &iomold, arguments.seconds)?,
            Benchmark::ImportSpeed => imports::speed(shell, &iomold)?,
            Benchmark::ImportMemory => imports::memory(shell, &iomold)?,
        }
    }
    Ok(())
}

/// The lower quartile, the median and the upper quartile.
fn quartiles(mut samples: Vec<f64>) -> [f64; 3] {
    samples.sort_by(f64::total_cmp);
    [1, 2, 3].map(|quarter| samples[(samples.len() - 1) * quarter / 4])
}
