//! The command after `--`.

use std::{
    ffi::OsString,
    process::{self, ExitStatus},
    time::{Duration, Instant},
};

use anyhow::{Context, Result, bail};
use procfs::process::{Process, all_processes};
use rustix::process::{Pid, Signal, kill_process};

/// How long a command may take over SIGTERM before it is killed.
const PATIENCE: Duration = Duration::from_secs(5);

/// If the recording ends first, the command and its descendants are stopped.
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
        let mut family = family_of(self.process.id().cast_signed());
        signal(&family, Signal::TERM);
        let deadline = Instant::now() + PATIENCE;
        while !family.is_empty() && Instant::now() < deadline {
            std::thread::sleep(Duration::from_millis(10));
            family.retain(|member| member.stat().is_ok_and(|stat| stat.state != 'Z'));
        }
        signal(&family, Signal::KILL);
    }
}

/// A process and its descendants. A process group would do, but would lose the terminal.
fn family_of(pid: i32) -> Vec<Process> {
    let everyone = all_processes().into_iter().flatten().flatten();
    let parents: Vec<(i32, i32)> =
        everyone.filter_map(|process| Some((process.pid, process.stat().ok()?.ppid))).collect();
    let (mut family, mut next) = (vec![pid], 0);
    while let Some(&parent) = family.get(next) {
        family.extend(parents.iter().filter(|(_, of)| *of == parent).map(|(child, _)| child));
        next += 1;
    }
    family.into_iter().filter_map(|pid| Process::new(pid).ok()).collect()
}

fn signal(family: &[Process], signal: Signal) {
    for pid in family.iter().filter_map(|member| Pid::from_raw(member.pid)) {
        // It can only have ended meanwhile.
        let _ = kill_process(pid, signal);
    }
}
