//! The project's chores: `cargo xtask --help` lists them.

mod bench;
mod debian;
mod dist;
mod fidelity;
mod guest;
mod probes;
mod run;
mod spark;
mod toolchain;

use std::{
    ffi::OsString,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result};
use clap::Parser;
use xshell::Shell;

/// Builds, runs, tests and measures iomold.
#[derive(Parser)]
#[command(bin_name = "cargo xtask")]
enum Chore {
    /// Build iomold, then run `iomold agent` as root with the given arguments
    #[command(disable_help_flag = true)]
    RunAgent {
        #[arg(allow_hyphen_values = true)]
        arguments: Vec<OsString>,
    },
    /// Install what the tests need and run them all, on this kernel and in guests
    Test,
    /// Run the capture tests in QEMU guests, on Debian's kernels
    TestVm {
        /// Run only the tests whose names contain this
        filter: Option<String>,
    },
    /// Set up the BPF toolchain and rebuild the committed probes
    BuildEbpf {
        /// Only compile them, and fail if the committed object is older than their source
        #[arg(long)]
        check: bool,
    },
    /// Check the types of the report's scripts
    CheckPage,
    /// Check that the binary compiles for arm64
    CheckArm64,
    /// Run the example queries on Spark with two executors, and check that the answers agree
    Spark {
        /// A store's folder [default: a small example]
        store: Option<PathBuf>,
    },
    /// Record real programs, replay their models, and compare what the device does
    Fidelity(fidelity::Arguments),
    /// Measure speed, cost and memory
    Bench(bench::Arguments),
    /// Build a .deb and a tarball in target/dist
    Dist {
        /// Pack this binary instead of building one
        #[arg(long)]
        iomold: Option<PathBuf>,
    },
    /// Run a program as root in a guest with Linux 6.12. It sees this machine's files, read-only
    InGuest {
        program: PathBuf,
        #[arg(allow_hyphen_values = true)]
        arguments: Vec<OsString>,
    },
    /// The part of a benchmark that runs in a guest
    #[command(hide = true)]
    EmulatedOverhead { iomold: PathBuf, rounds: u32 },
    /// The program that some benchmarks trace
    #[command(hide = true)]
    Repeat { call: bench::calls::Call, path: PathBuf },
}

fn main() -> Result<()> {
    let shell = Shell::new()?;
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).parent().context("xtask has no parent")?;
    shell.change_dir(root);
    match Chore::parse() {
        Chore::RunAgent { arguments } => run::agent(&shell, &arguments),
        Chore::Test => run::tests(&shell),
        Chore::TestVm { filter } => guest::run_tests(&shell, filter.as_deref()),
        Chore::BuildEbpf { check: false } => probes::rebuild(&shell),
        Chore::BuildEbpf { check: true } => probes::check(&shell),
        Chore::CheckPage => run::check_page(&shell),
        Chore::CheckArm64 => run::check_arm64(&shell),
        Chore::Spark { store } => spark::compare(&shell, store.as_deref()),
        Chore::Fidelity(arguments) => fidelity::run(&shell, &arguments),
        Chore::Bench(arguments) => bench::run(&shell, &arguments),
        Chore::Dist { iomold } => dist::build(&shell, iomold),
        Chore::InGuest { program, arguments } => guest::run_program(&shell, &program, &arguments),
        Chore::EmulatedOverhead { iomold, rounds } => {
            bench::overhead::emulated(&shell, &iomold, rounds)
        }
        Chore::Repeat { call, path } => bench::calls::repeat(call, &path),
    }
}
