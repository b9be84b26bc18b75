//! A loop device in memory, fio to load it, and the tracers that watch.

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

pub(super) const MIB: f64 = 1_048_576.0;

pub(super) struct Load {
    pub(super) iops: f64,
    pub(super) requests: f64,
}

pub(super) struct Rig<'a> {
    pub(super) shell: &'a Shell,
    pub(super) iomold: &'a Path,
    pub(super) folder: TempDir,
    pub(super) device: String,
}

impl<'a> Rig<'a> {
    /// Fewer system calls and wake-ups for each request, and so the highest rate.
    pub(super) const BATCHED: [&'static str; 3] =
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

    pub(super) fn fio(&self, seconds: u32, options: &[&str]) -> Result<Load> {
        let (device, seconds) = (&self.device, seconds.to_string());
        let report = cmd!(
            self.shell,
            "fio --name=load --filename={device} --direct=1 --ioengine=libaio --iodepth=32 --norandommap
                --rw=randread --bs=4k --time_based --runtime={seconds} --group_reporting --output-format=json {options...}"
        );
        let report: Value = serde_json::from_str(&report.read()?)?;
        let figure = |name: &str| {
            report["jobs"][0]["read"][name].as_f64().context("fio's report lacks a figure")
        };
        Ok(Load { iops: figure("iops")?, requests: figure("total_ios")? })
    }

    pub(super) fn kernel_requests(&self) -> Result<u64> {
        let stat =
            fs::read_to_string(format!("{}/stat", self.device.replace("/dev/", "/sys/block/")))?;
        let field = |index| stat.split_whitespace().nth(index).unwrap_or_default().parse::<u64>();
        Ok(field(0)? + field(4)?)
    }

    pub(super) fn record(&self, options: &[&str]) -> Result<Tracer> {
        let mut record = Command::new(self.iomold);
        record.args(["record", "--device", &self.device, "-o"]).arg(self.model());
        self.start(record.args(options), "ready")
    }

    /// Runs `command` in the rig's folder, with its output in `log`, until that says `ready`.
    pub(super) fn start(&self, command: &mut Command, ready: &str) -> Result<Tracer> {
        let path = self.folder.path().join("log");
        let log = File::create(&path)?;
        let command = command.current_dir(self.folder.path());
        let tracer = Tracer(command.stdout(log.try_clone()?).stderr(log).spawn()?);
        let deadline = Instant::now() + Duration::from_secs(30);
        while !fs::read_to_string(&path)?.contains(ready) {
            ensure!(
                Instant::now() < deadline,
                "{command:?} did not start: {}",
                fs::read_to_string(&path)?
            );
            std::thread::sleep(Duration::from_millis(5));
        }
        Ok(tracer)
    }

    /// The reads in the model, and what it lost of any kind.
    pub(super) fn recorded(&self) -> Result<(u64, u64)> {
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

pub(super) struct Tracer(pub(super) Child);

impl Tracer {
    pub(super) fn process(&self) -> Result<Process> {
        Ok(Process::new(self.0.id().cast_signed())?)
    }

    /// Of the threads that it has now.
    pub(super) fn cpu_ns(&self) -> Result<f64> {
        let threads = self.process()?.tasks()?.filter_map(|thread| thread.ok()?.schedstat().ok());
        Ok(threads.map(|thread| thread.sum_exec_runtime as f64).sum())
    }

    pub(super) fn peak_mib(&self) -> Result<f64> {
        let kib =
            self.process()?.status()?.vmhwm.context("the kernel does not report peak memory")?;
        Ok(kib as f64 * 1024.0 / MIB)
    }

    pub(super) fn stop(mut self) -> Result<()> {
        kill_process(Pid::from_child(&self.0), Signal::INT)?;
        // Peers pass the signal on as their status.
        ensure!(self.0.wait()?.code().is_none_or(|code| code == 0), "a tracer failed");
        Ok(())
    }
}

impl Drop for Tracer {
    fn drop(&mut self) {
        let _ = (self.0.kill(), self.0.wait());
    }
}
