//! The command after `--`.

use std::{
    ffi::OsString,
    process::{self, ExitStatus},
    time::{Duration, Instant},
};

use anyhow::{Context, Result, bail};
use rustix::process::{Pid, Signal, kill_process};

/// How long a command may take over SIGTERM before it is killed.
const PATIENCE: Duration = Duration::from_secs(5);

/// It does not outlive the recording.
pub(crate) struct Child {
    process: process::Child,
    name: OsString,
    /// Set if it was the command's end that stopped the recording.
    status: Option<ExitStatus>,
}

impl Child {
    /// Starts `command`, unless that is empty.
    pub(crate) fn spawn(command: &[OsString]) -> Result<Option<Self>> {
        let Some((name, arguments)) = command.split_first() else { return Ok(None) };
        let process = process::Command::new(name).args(arguments).spawn();
        let process = process.with_context(|| format!("cannot start {}", name.display()))?;
        Ok(Some(Self { process, name: name.clone(), status: None }))
    }

    pub(super) fn has_ended(&mut self) -> bool {
        self.status = self.process.try_wait().ok().flatten();
        self.status.is_some()
    }

    /// Fails if the command did so by itself.
    pub(crate) fn finish(self) -> Result<()> {
        match self.status {
            Some(status) if !status.success() => bail!("{} failed ({status})", self.name.display()),
            _ => Ok(()),
        }
    }
}

impl Drop for Child {
    fn drop(&mut self) {
        if self.has_ended() {
            return;
        }
        // It can only have ended meanwhile, so errors are of no interest.
        let _ = kill_process(Pid::from_child(&self.process), Signal::TERM);
        let deadline = Instant::now() + PATIENCE;
        while !self.has_ended() && Instant::now() < deadline {
            std::thread::sleep(Duration::from_millis(10));
        }
        let _ = self.process.kill();
    }
}
