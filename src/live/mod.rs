//! What `record` and `agent` share: the flags, and a capture's life as a foreground process.

mod arguments;
mod child;
mod signals;
mod status;
mod trace_file;

use std::{os::fd::AsFd, time::Duration};

use anyhow::{Context, Result};
use iomold_agent::Capture;
use iomold_trace::{Batch, Timebase};

pub(crate) use self::{arguments::CaptureArguments, child::Child, trace_file::TraceFile};
use self::{signals::Signals, status::Status};

/// The probes wake the agent when their rings fill, so this only paces an idle one.
const IDLE_TICK: Duration = Duration::from_millis(250);

pub(crate) struct Session {
    capture: Capture,
    signals: Signals,
    duration: Option<Duration>,
}

impl Session {
    pub(crate) fn start(arguments: &CaptureArguments, has_command: bool) -> Result<Self> {
        // First, so that even a Ctrl-C during start-up leaves a model.
        let signals = Signals::install().context("cannot handle signals")?;
        let capture = Capture::start(&arguments.options(has_command))?;
        Ok(Self { capture, signals, duration: arguments.duration })
    }

    pub(crate) fn timebase(&self) -> Timebase {
        self.capture.timebase()
    }

    /// Feeds `sink` until the time is up, `child` ends or a signal arrives.
    pub(crate) fn run(
        self,
        mut child: Option<&mut Child>,
        mut sink: impl FnMut(&mut Batch),
    ) -> Result<()> {
        let Self { mut capture, mut signals, duration } = self;
        if child.is_none() {
            let limit =
                duration.map(|duration| format!(" for {}", humantime::format_duration(duration)));
            tracing::info!("ready: recording{}; Ctrl-C stops and saves", limit.unwrap_or_default());
        }
        let mut status = Status::new(child.is_some());
        loop {
            let left = duration.unwrap_or(Duration::MAX).saturating_sub(capture.elapsed());
            if signals.take_stop()
                || left.is_zero()
                || child.as_deref_mut().is_some_and(Child::has_ended)
            {
                break;
            }
            capture.wait(left.min(IDLE_TICK), signals.as_fd())?;
            capture.drain(|batch| sink(status.observe(batch)))?;
            status.update(capture.elapsed());
        }
        capture.finish(|batch| sink(status.observe(batch)))?;
        status.finish();
        Ok(())
    }
}
