use std::{
    io::{BufRead, BufReader},
    path::{Path, PathBuf},
    process::{Child, Command, Stdio},
};

use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;
use tempfile::TempDir;

use super::{LoopDevice, fio, output_of, run};

pub(crate) const IOMOLD: &str = env!("CARGO_BIN_EXE_iomold");

/// A device, and a folder to work in.
pub(crate) struct Bench {
    pub(crate) device: LoopDevice,
    pub(crate) folder: TempDir,
}

impl Bench {
    pub(crate) fn new() -> Self {
        Self { device: LoopDevice::new(), folder: tempfile::tempdir().unwrap() }
    }

    pub(crate) fn iomold(&self, arguments: &str) -> Command {
        let mut command = Command::new(IOMOLD);
        command.current_dir(self.folder.path()).args(arguments.split_whitespace());
        command.arg("--device").arg(&self.device.path);
        command
    }

    pub(crate) fn read_pages(&self, pages: u32) {
        output_of(&mut fio(
            &self.device.path,
            &format!("--rw=randread --bs=4k --iodepth=1 --number_ios={pages} --readonly"),
        ));
    }

    pub(crate) fn model(&self) -> Value {
        stream_in(&self.folder.path().join("m.iom"))
    }

    pub(crate) fn stored_models(&self) -> Vec<PathBuf> {
        let found = run!("find", self.folder.path(), "-name", "*.iom");
        found.lines().map(Into::into).collect()
    }
}

pub(crate) fn stream_in(model: &Path) -> Value {
    serde_json::from_str::<Value>(&run!(IOMOLD, "show", "--json", model)).unwrap()["streams"][0]
        .clone()
}

/// A process that has said it is ready. Its stderr is closed from then on, which must do no harm.
pub(crate) struct Daemon(pub(crate) Child);

impl Daemon {
    pub(crate) fn start(command: &mut Command) -> Self {
        let mut child = command.stdout(Stdio::null()).stderr(Stdio::piped()).spawn().unwrap();
        let mut lines = BufReader::new(child.stderr.take().unwrap()).lines();
        assert!(lines.any(|line| line.unwrap().contains("ready")));
        Self(child)
    }

    pub(crate) fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.0), signal).unwrap();
    }

    pub(crate) fn stop(mut self, signal: Signal) {
        self.signal(signal);
        assert_eq!(self.0.wait().unwrap().code(), Some(0));
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        let _ = (self.0.kill(), self.0.wait());
    }
}
