//! What live capture costs, with fio saturating a loop device in memory.

use std::{
    fs::{self, File},
    path::{Path, PathBuf},
    process::{Child, Command},
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use procfs::process::Process;
use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;
use tempfile::TempDir;
use xshell::{Shell, cmd};

use super::quartiles;

const MIB: f64 = 1_048_576.0;

pub(super) fn overhead(shell: &Shell, iomold: &Path, rounds: u32) -> Result<()> {
    let rig = Rig::new(shell, iomold)?;
    for (name, options) in [("one at a time", &[][..]), ("in batches", &Rig::BATCHED)] {
        let [mut untraced, mut ours, mut peer, mut user_ns] = [const { Vec::new() }; 4];
        let mut lost = 0;
        for _ in 0..rounds {
            let record = rig.record()?;
            let before = record.cpu_ns()?;
            let load = rig.fio(2, options)?;
            user_ns.push((record.cpu_ns()? - before) / load.requests);
            lost += rig.finish(record)?.1;

            // In the middle, so that each tracer is compared with its neighbour in time.
            let baseline = rig.fio(2, options)?.iops;
            untraced.push(baseline);
            ours.push(load.iops / baseline);

            let _biolatency = rig.biolatency()?;
            peer.push(rig.fio(2, options)?.iops / baseline);
        }

        println!(
            "4 KiB random reads submitted {name}: {:.0} IOPS untraced",
            quartiles(untraced)[1]
        );
        for (tracer, shares) in [("iomold", ours), ("biolatency", peer)] {
            let [low, median, high] = quartiles(shares).map(|share| share * 100.0);
            println!("  {tracer:<11} keeps {median:.1}% (quartiles {low:.1} and {high:.1})");
        }
        println!(
            "  iomold spent {:.0} ns a request in user space and lost {lost}",
            quartiles(user_ns)[1]
        );
    }
    Ok(())
}

pub(super) fn endurance(shell: &Shell, iomold: &Path, seconds: u32) -> Result<()> {
    const IDLE: Duration = Duration::from_secs(20);
    let rig = Rig::new(shell, iomold)?;
    let record = rig.record()?;
    let before = record.cpu_ns()?;
    std::thread::sleep(IDLE);
    println!(
        "idle: {:.3}% of a core",
        (record.cpu_ns()? - before) / IDLE.as_nanos() as f64 * 100.0
    );

    let before = rig.kernel_requests()?;
    let load = rig.fio(seconds, &Rig::BATCHED)?;
    let issued = rig.kernel_requests()? - before;
    let peak_kib =
        record.process()?.status()?.vmhwm.context("the kernel does not report peak memory")?;
    let (requests, lost) = rig.finish(record)?;
    println!(
        "{seconds} s at {:.0} IOPS: the kernel counted {issued} requests; the model has {requests} in {} bytes, \
         {lost} lost; peak memory {:.1} MiB",
        load.iops,
        fs::metadata(rig.model())?.len(),
        peak_kib as f64 * 1024.0 / MIB,
    );
    Ok(())
}

/// Counts every byte that crosses loopback in a network namespace of the two daemons' own, so TCP,
/// HTTP/2 and the acknowledgements are included.
pub(super) fn wire(shell: &Shell, iomold: &Path) -> Result<()> {
    const URL: &str = "http://127.0.0.1:7465";
    let rig = Rig::new(shell, iomold)?;
    let loads: [(&str, &[&str]); 4] = [
        ("4 KiB random reads, 32 deep", &[]),
        ("random reads and writes, one at a time", &["--rw=randrw", "--iodepth=1"]),
        ("4 to 64 KiB at 128 MiB/s", &["--rw=randrw", "--bsrange=4k-64k", "--rate=64m"]),
        ("4 KiB random reads at 100 IOPS", &["--rate_iops=100"]),
    ];
    for (name, options) in loads {
        let mut collector = Command::new("unshare");
        collector.args([
            "--net",
            "sh",
            "-c",
            r#"ip link set lo up && exec "$0" collector --store "$1""#,
        ]);
        let collector =
            rig.start(collector.arg(iomold).arg(rig.folder.path().join("store")), "ready")?;
        let mut agent = Command::new("nsenter");
        agent.arg("--net").arg(format!("--target={}", collector.0.id())).arg(iomold);
        let agent =
            rig.start(agent.args(["agent", "--collector", URL, "--device", &rig.device]), "ready")?;
        let sent = || {
            Ok::<_, anyhow::Error>(
                collector
                    .process()?
                    .dev_status()?
                    .values()
                    .map(|link| link.sent_bytes)
                    .sum::<u64>(),
            )
        };
        let before = (sent()?, rig.kernel_requests()?, agent.cpu_ns()?);
        rig.fio(10, options)?;
        // The last batch waits for up to a second.
        std::thread::sleep(Duration::from_millis(1500));
        let requests = (rig.kernel_requests()? - before.1) as f64;
        println!(
            "{name}: {:.1} bytes a request, at {:.0} IOPS; the agent's capture thread spent {:.0} ns on each",
            (sent()? - before.0) as f64 / requests,
            requests / 10.0,
            (agent.cpu_ns()? - before.2) / requests,
        );
    }
    Ok(())
}

struct Load {
    iops: f64,
    requests: f64,
}

pub(super) struct Rig<'a> {
    shell: &'a Shell,
    pub(super) iomold: &'a Path,
    pub(super) folder: TempDir,
    pub(super) device: String,
}

impl<'a> Rig<'a> {
    /// Fewer system calls and wake-ups for each request, and so the highest rate.
    const BATCHED: [&'static str; 3] =
        ["--iodepth=128", "--iodepth_batch_submit=32", "--iodepth_batch_complete_max=128"];

    pub(super) fn new(shell: &'a Shell, iomold: &'a Path) -> Result<Self> {
        let folder = tempfile::tempdir_in("/dev/shm")?;
        let backing = folder.path().join("backing");
        File::create(&backing)?.set_len(1 << 30)?;
        let device = cmd!(shell, "losetup --find --show {backing}").read()?;
        Ok(Self { shell, iomold, folder, device })
    }

    pub(super) fn model(&self) -> PathBuf {
        self.folder.path().join("model.iom")
    }

    fn fio(&self, seconds: u32, options: &[&str]) -> Result<Load> {
        let (device, seconds) = (&self.device, seconds.to_string());
        let report = cmd!(
            self.shell,
            "fio --name=load --filename={device} --direct=1 --ioengine=libaio --iodepth=32 --norandommap
                --rw=randread --bs=4k --time_based --runtime={seconds} --output-format=json {options...}"
        );
        let report: Value = serde_json::from_str(&report.read()?)?;
        let figure = |name: &str| {
            report["jobs"][0]["read"][name].as_f64().context("fio's report lacks a figure")
        };
        Ok(Load { iops: figure("iops")?, requests: figure("total_ios")? })
    }

    fn kernel_requests(&self) -> Result<u64> {
        let stat =
            fs::read_to_string(format!("{}/stat", self.device.replace("/dev/", "/sys/block/")))?;
        let field = |index| stat.split_whitespace().nth(index).unwrap_or_default().parse::<u64>();
        Ok(field(0)? + field(4)?)
    }

    fn record(&self) -> Result<Tracer> {
        let mut record = Command::new(self.iomold);
        self.start(
            record.args(["record", "--device", &self.device, "-o"]).arg(self.model()),
            "ready",
        )
    }

    fn biolatency(&self) -> Result<Tracer> {
        let disk = self.device.trim_start_matches("/dev/");
        self.start(Command::new("stdbuf").args(["-oL", "biolatency", "-d", disk]), "Tracing")
    }

    fn start(&self, command: &mut Command, ready: &str) -> Result<Tracer> {
        let path = self.folder.path().join("log");
        let log = File::create(&path)?;
        let tracer = Tracer(command.stdout(log.try_clone()?).stderr(log).spawn()?);
        let deadline = Instant::now() + Duration::from_secs(30);
        while !fs::read_to_string(&path)?.contains(ready) {
            ensure!(
                Instant::now() < deadline,
                "{command:?} did not start: {}",
                fs::read_to_string(&path)?
            );
            std::thread::sleep(Duration::from_millis(20));
        }
        Ok(tracer)
    }

    /// Ends a recording. Returns its requests, and what it lost of any kind.
    fn finish(&self, mut record: Tracer) -> Result<(u64, u64)> {
        kill_process(Pid::from_child(&record.0), Signal::INT)?;
        ensure!(record.0.wait()?.success(), "iomold failed");
        let (iomold, model) = (self.iomold, self.model());
        let summary: Value =
            serde_json::from_str(&cmd!(self.shell, "{iomold} show --json {model}").read()?)?;
        let figure = |key: &str| {
            summary["streams"][0]
                .pointer(key)
                .and_then(Value::as_u64)
                .context("the summary lacks a figure")
        };
        Ok((figure("/ops/read/count")?, figure("/lost")? + figure("/lost_details")?))
    }
}

impl Drop for Rig<'_> {
    fn drop(&mut self) {
        let _ = self.shell.cmd("losetup").args(["--detach", &self.device]).quiet().run();
    }
}

struct Tracer(Child);

impl Tracer {
    fn process(&self) -> Result<Process> {
        Ok(Process::new(self.0.id().cast_signed())?)
    }

    fn cpu_ns(&self) -> Result<f64> {
        Ok(self.process()?.schedstat()?.sum_exec_runtime as f64)
    }
}

impl Drop for Tracer {
    fn drop(&mut self) {
        let _ = (self.0.kill(), self.0.wait());
    }
}
