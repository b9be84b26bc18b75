//! What the syscall layer and content hashes add to a call, timed by the caller.

use std::{
    fs::{self, File},
    io::Write,
    os::unix::fs::{FileExt, OpenOptionsExt},
    path::{Path, PathBuf},
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use rustix::fs::OFlags;
use serde_json::Value;
use xshell::{Shell, cmd};

use super::{quartiles, rig::Rig};

const BLOCKS: usize = 256;

/// A call to make over and over.
#[derive(Clone, Copy, clap::ValueEnum)]
pub(crate) enum Call {
    /// Of 512 cached bytes
    Read,
    Stat,
    /// And `close`
    Open,
    /// It touches no file
    Getppid,
    /// To a device that is no file
    Null,
    /// Of 1 MiB
    LargeRead,
    /// Of 1 MiB
    DirectRead,
}

/// Prints the nanoseconds that each took, in the median of many short runs.
pub(crate) fn repeat(call: Call, path: &Path) -> Result<()> {
    let flags = if matches!(call, Call::DirectRead) { OFlags::DIRECT } else { OFlags::empty() };
    let file = File::options().read(true).custom_flags(flags.bits().cast_signed()).open(path)?;
    let (mut null, mut memory) = (File::create("/dev/null")?, vec![1_u8; (BLOCKS + 1) * 4096]);
    let start = memory.as_ptr().align_offset(4096);
    let buffer = &mut memory[start..][..BLOCKS * 4096];
    let mut once = || match call {
        Call::Read => file.read_exact_at(&mut buffer[..512], 0),
        Call::Stat => fs::metadata(path).map(drop),
        Call::Open => File::open(path).map(drop),
        Call::Getppid => Ok(_ = rustix::process::getppid()),
        Call::Null => null.write_all(b"x"),
        Call::LargeRead | Call::DirectRead => file.read_exact_at(buffer, 0),
    };
    let (began, mut samples) = (Instant::now(), Vec::new());
    while began.elapsed() < Duration::from_millis(500) {
        let run = Instant::now();
        for _ in 0..100 {
            once()?;
        }
        samples.push(run.elapsed().as_nanos() as f64 / 100.0);
    }
    println!("{}", quartiles(samples)[1]);
    Ok(())
}

struct Bench<'a> {
    shell: &'a Shell,
    rig: Rig<'a>,
    file: PathBuf,
    rounds: u32,
}

impl<'a> Bench<'a> {
    fn new(shell: &'a Shell, iomold: &'a Path, rounds: u32) -> Result<Self> {
        let rig = Rig::new(shell, iomold)?;
        let file = shell.create_dir(rig.folder.path().join("traced"))?.join("file");
        fs::write(&file, vec![1; BLOCKS * 4096])?;
        Ok(Self { shell, rig, file, rounds })
    }

    /// The words that run a command under `record` with these options.
    fn record(&self, options: &[&str]) -> Vec<String> {
        let [iomold, model] =
            [self.rig.iomold, &self.rig.model()].map(Path::display).map(|path| path.to_string());
        let words = [&iomold, "record", "-o", &model].into_iter().chain(options.iter().copied());
        words.chain(["--"]).map(str::to_owned).collect()
    }

    fn time(&self, tracer: &[String], call: &str, path: &Path) -> Result<f64> {
        let xtask = std::env::current_exe()?;
        let printed = cmd!(self.shell, "env {tracer...} {xtask} repeat {call} {path}")
            .ignore_stderr()
            .read()?;
        printed
            .lines()
            .next()
            .context("the caller printed nothing")?
            .parse()
            .context("the caller's time")
    }

    /// The medians of the time under `base`, and of what `tracer` adds to it.
    fn added(&self, [base, tracer]: [&[String]; 2], call: &str, path: &Path) -> Result<[f64; 2]> {
        let round = |_| {
            let before = self.time(base, call, path)?;
            Ok((before, self.time(tracer, call, path)? - before))
        };
        let (before, added) = (0..self.rounds).map(round).collect::<Result<(Vec<_>, Vec<_>)>>()?;
        Ok([before, added].map(|samples| quartiles(samples)[1]))
    }

    /// The share of the last recording's events that were lost, in percent.
    fn lost(&self) -> Result<f64> {
        let (iomold, model) = (self.rig.iomold, self.rig.model());
        let summary: Value =
            serde_json::from_str(&cmd!(self.shell, "{iomold} show --json {model}").read()?)?;
        let streams = summary["streams"].as_array().context("the summary has no streams")?;
        let lost: u64 = streams.iter().filter_map(|stream| stream["lost"].as_u64()).sum();
        let ops = streams
            .iter()
            .filter_map(|stream| stream["ops"].as_object())
            .flat_map(|ops| ops.values());
        let kept: u64 = ops.filter_map(|op| op["count"].as_u64()).sum();
        ensure!(kept > 1000, "the recording missed the calls");
        Ok(100.0 * lost as f64 / (kept + lost) as f64)
    }
}

pub(super) fn cost(shell: &Shell, iomold: &Path, rounds: u32) -> Result<()> {
    let bench = Bench::new(shell, iomold, rounds)?;
    let words = |line: &str| line.split(' ').map(str::to_owned).collect::<Vec<_>>();
    let (ours, file) = (bench.record(&["--layer=syscall"]), &bench.file);
    // perf mounts tracefs if that is missing, so it gets mounts of its own.
    let peers = ["strace -f -o /dev/null", "unshare --mount perf trace -o /dev/null --"].map(words);
    println!("nanoseconds added to a traced call");
    for call in ["read", "stat", "open"] {
        let [plain, added] = bench.added([&[], &ours], call, file)?;
        print!(
            "  {call:<5} takes {plain:.0}; iomold adds {added:.0} and lost {:.1}%",
            bench.lost()?
        );
        for (name, peer) in ["strace", "perf trace"].into_iter().zip(&peers) {
            match bench.added([&[], peer], call, file) {
                Ok([_, theirs]) => {
                    print!("; {name} {theirs:.0} (iomold: {:.3} of it)", added / theirs);
                }
                Err(_) => print!("; {name} did not run"),
            }
        }
        println!();
    }

    let elsewhere = shell.create_dir(bench.rig.folder.path().join("elsewhere"))?;
    let by_path = bench.record(&["--layer=syscall", "--path", &elsewhere.to_string_lossy()]);
    let by_process = bench.record(&["--layer=syscall", "--pid", &std::process::id().to_string()]);
    println!("nanoseconds added to a call that is left out");
    for (what, tracer, call) in [
        ("a call that touches no file", &ours, "getppid"),
        ("a write to /dev/null", &ours, "null"),
        ("a read by another process", &by_process, "read"),
        ("a stat by another process", &by_process, "stat"),
        ("a read outside --path", &by_path, "read"),
        ("a stat outside --path", &by_path, "stat"),
    ] {
        let [plain, added] = bench.added([&[], tracer], call, file)?;
        println!("  {what:<28} {added:>5.0} on {plain:.0}");
    }
    Ok(())
}

pub(super) fn hashing(shell: &Shell, iomold: &Path, rounds: u32) -> Result<()> {
    let bench = Bench::new(shell, iomold, rounds)?;
    let device = format!("--device={}", bench.rig.device);
    for (what, layer, call, path) in [
        ("a block request", device.as_str(), "direct-read", Path::new(&bench.rig.device)),
        ("a call's buffer", "--layer=syscall", "large-read", &bench.file),
    ] {
        let tracers = [bench.record(&[layer]), bench.record(&[layer, "--content-hash"])];
        let [plain, added] =
            bench.added([&tracers[0], &tracers[1]], call, path)?.map(|ns| ns / BLOCKS as f64);
        println!(
            "hashing {what} adds {added:.0} ns to the {plain:.0} that reading 4 KiB of it takes"
        );
    }
    Ok(())
}
