//! Records real programs, replays their models, and compares what the device does.

mod disk;
mod programs;
mod response;

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use serde_json::Value;
use xshell::{Shell, cmd};

pub(crate) use self::response::Response;
use self::{
    disk::Disk,
    programs::{PRELUDE, Program},
    response::MEASURES,
};
use crate::{debian, run};

const TOOLS: &[(&str, &str)] = &[
    ("fio", "fio"),
    ("mkfs.ext4", "e2fsprogs"),
    ("sqlite3", "sqlite3"),
    ("nbdkit", "nbdkit"),
    ("nbdfuse", "libnbd-bin"),
];

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// Which to run [default: all]
    programs: Vec<Program>,

    /// Instead, compare a plan of this trace with its full replay, on the throttled device
    #[arg(long, value_name = "TRACE", conflicts_with = "programs")]
    plan: Option<PathBuf>,

    /// Measure this binary instead of building one
    #[arg(long)]
    iomold: Option<PathBuf>,

    /// The source tree to build [default: zstd's, from the dependencies]
    #[arg(long, hide = true)]
    source: Option<PathBuf>,
}

struct Lab<'a> {
    shell: &'a Shell,
    iomold: PathBuf,
    /// For models and traces.
    folder: &'a Path,
}

pub(crate) fn run(shell: &Shell, arguments: &Arguments) -> Result<()> {
    let iomold = arguments.iomold.as_ref().map(std::path::absolute).transpose()?;
    let iomold = iomold.map_or_else(|| run::release_binary(shell), Ok)?;
    let source = arguments.source.clone().map_or_else(|| source_of_zstd(shell), Ok)?;
    if !run::is_root() {
        let again = run::as_root(shell, std::env::current_exe()?).args(std::env::args_os().skip(1));
        let again = again
            .args(arguments.iomold.is_none().then(|| format!("--iomold={}", iomold.display())));
        return Ok(again.arg("--source").arg(source).run()?);
    }
    debian::provide(shell, TOOLS)?;
    let folder = tempfile::tempdir_in("/dev/shm")?;
    let (lab, throttled) = (Lab { shell, iomold, folder: folder.path() }, Disk::new(shell, true)?);
    if let Some(trace) = &arguments.plan {
        return lab.compare_plan(&std::path::absolute(trace)?, &throttled);
    }

    let all = <Program as clap::ValueEnum>::value_variants();
    let programs = if arguments.programs.is_empty() { all } else { &arguments.programs };
    shell.set_var("SOURCE", source);
    if programs.contains(&Program::Pgbench) {
        // Not installed here, since its package starts a server.
        let newest = shell
            .read_dir("/usr/lib/postgresql")
            .ok()
            .and_then(|versions| versions.into_iter().max());
        shell.set_var(
            "POSTGRES",
            newest.context("install PostgreSQL, or name the other programs")?.join("bin"),
        );
    }
    let fast = Disk::new(shell, false)?;
    for program in programs {
        lab.compare_responses(*program, &fast, 0)?;
        lab.compare_slowdowns(*program, &fast, &throttled)?;
        lab.compare_responses(*program, &throttled, 1)?;
    }
    Ok(())
}

fn source_of_zstd(shell: &Shell) -> Result<PathBuf> {
    let all: Value = serde_json::from_str(
        &cmd!(shell, "cargo metadata --format-version=1").ignore_stderr().read()?,
    )?;
    let package =
        all["packages"].as_array().into_iter().flatten().find(|one| one["name"] == "zstd-sys");
    let manifest = package.and_then(|package| package["manifest_path"].as_str());
    Ok(Path::new(manifest.context("zstd-sys is no dependency")?).with_file_name("zstd"))
}

impl Lab<'_> {
    /// `pace` says which of the program's amounts of work suits the disk.
    fn compare_responses(&self, program: Program, disk: &Disk<'_>, pace: usize) -> Result<()> {
        let work = program.script().work[pace];
        let (again, original) =
            (self.record(program, work, disk)?, self.record(program, work, disk)?);
        let fio =
            [vec!["fio".to_owned(), format!("--filename={}", disk.device)], original.fio_job()]
                .concat();
        let (kind, requests) = (["in memory", "throttled"][pace], original.0.len());
        println!(
            "{program:?} {kind}: {requests} requests in {:.1} s; RMS errors of {}",
            original.seconds(),
            MEASURES.join(", ")
        );
        for (name, response) in [
            ("model, dependency", self.replay("original.iom", "dependency", disk)?),
            ("model, timed", self.replay("original.iom", "timed", disk)?),
            ("trace, dependency", self.replay("original.csv", "dependency", disk)?),
            ("the program again", again),
            ("fio from iostat", self.watch("other", disk, &fio)?),
        ] {
            let errors = response.errors(&original).map(|error| format!("{:7.1}%", error * 100.0));
            println!("  {name:<19}{}", errors.concat());
        }
        Ok(())
    }

    fn compare_slowdowns(
        &self,
        program: Program,
        fast: &Disk<'_>,
        throttled: &Disk<'_>,
    ) -> Result<()> {
        let work = program.script().work[1];
        let slow = self.record(program, work, throttled)?;
        let quick = self.record(program, work, fast)?;
        let slowdown = |response: &Response| response.seconds() / quick.seconds();
        println!(
            "{program:?} takes {:.2} times as long when throttled, with {} requests for {}. Dependency mode says",
            slowdown(&slow),
            slow.0.len(),
            quick.0.len(),
        );
        for (name, input) in [("model", "original.iom"), ("trace", "original.csv")] {
            let [there, here] =
                [throttled, fast].map(|disk| self.replay(input, "dependency", disk));
            println!(
                "  {:.2} from the {name}, and {:.2} with no throttle",
                slowdown(&there?),
                slowdown(&here?)
            );
        }
        Ok(())
    }

    /// The intervals are a six-hundredth of the trace each.
    fn compare_plan(&self, trace: &Path, disk: &Disk<'_>) -> Result<()> {
        let (shell, iomold, device, plan) =
            (self.shell, &self.iomold, &disk.device, self.folder.join("plan"));
        // As in the paper, reads block and the queue is 32 deep. That needs recorded latencies.
        let blocking = cmd!(
            shell,
            "{iomold} replay {trace} --target {device} --read-only --dry-run --mode blocking-reads"
        );
        let mode = if blocking.output().is_ok() { "blocking-reads" } else { "timed" };
        let replay = |input: &Path| -> Result<Value> {
            let replay = cmd!(
                shell,
                "{iomold} replay {input} --target {device} --overwrite --warm-up 8MiB --mode {mode} --depth 32 --json"
            );
            Ok(serde_json::from_str(&replay.read()?)?)
        };
        let figure = |report: &Value, key: &str| {
            report.pointer(key).and_then(Value::as_f64).context("a figure is missing")
        };
        let full = replay(trace)?;
        let interval = format!("{:.0}ns", figure(&full, "/original/duration_ns")? / 600.0);
        cmd!(shell, "{iomold} pick {trace} --interval {interval} -o {plan}").read()?;
        let part = replay(&plan)?;
        let (whole_ns, weighted_ns) =
            (figure(&full, "/mean_latency_ns")?, figure(&part, "/plan/weighted_response_ns")?);
        println!(
            "{mode}: a mean response of {:.0} µs in {:.0} s; the plan says {:.0} µs in {:.0} s, which is {:.1}% off",
            whole_ns / 1e3,
            figure(&full, "/duration_ns")? / 1e9,
            weighted_ns / 1e3,
            figure(&part, "/duration_ns")? / 1e9,
            (weighted_ns / whole_ns - 1.0).abs() * 100.0,
        );
        Ok(())
    }

    /// Leaves `original.iom` and `original.csv`.
    fn record(&self, program: Program, work: u32, disk: &Disk<'_>) -> Result<Response> {
        let (script, shell) = (program.script(), self.shell);
        let command = |folder: &Path, script: &str| {
            let script = format!("cd \"$0\"; WORK={work}\n{PRELUDE}\n{script}");
            ["sh", "-ec", &script, &folder.to_string_lossy()].map(str::to_owned)
        };
        let run =
            |[program, arguments @ ..]: [String; 4]| shell.cmd(program).args(arguments).output();
        disk.format()?;
        run(command(disk.mount()?.folder.path(), script.prepare))?;
        let mounted = disk.mount()?;
        let [start, measured, stop] =
            script.stages.map(|stage| command(mounted.folder.path(), stage));
        run(start)?;
        let response = self.watch("original", disk, &measured);
        run(stop)?;
        response
    }

    fn replay(&self, input: &str, mode: &str, disk: &Disk<'_>) -> Result<Response> {
        let (iomold, input) = (self.iomold.to_string_lossy(), self.folder.join(input));
        let words = [
            &iomold,
            "replay",
            &input.to_string_lossy(),
            "--overwrite",
            "--mode",
            mode,
            "--target",
            &disk.device,
        ];
        self.watch("other", disk, &words.map(str::to_owned))
    }

    /// Records the device while `command` runs.
    fn watch(&self, name: &str, disk: &Disk<'_>, command: &[String]) -> Result<Response> {
        let (iomold, device) = (&self.iomold, &disk.device);
        let [model, native, trace] =
            ["iom", "iot", "csv"].map(|extension| self.folder.join(name).with_extension(extension));
        let record = cmd!(
            self.shell,
            "{iomold} record --device {device} --window 250ms -o {model} --trace {native}"
        );
        let output = record.arg("--").args(command).ignore_status().output()?;
        anyhow::ensure!(
            output.status.success(),
            "{command:?}: {}",
            String::from_utf8_lossy(&output.stderr)
        );
        cmd!(self.shell, "{iomold} convert {native} -o {trace}").output()?;
        Response::read(&trace)
    }
}
