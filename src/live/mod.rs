//! What `record` and `agent` share: the flags, and a capture's life as a foreground process.

mod arguments;
mod child;
mod metrics;
mod status;
mod trace_file;

use std::{os::fd::AsFd, time::Duration};

use anyhow::{Context, Result};
use iomold_agent::{Capture, Options};
use iomold_events::{Batch, Timebase};
use prometheus_client::registry::Registry;

pub(crate) use self::{arguments::CaptureArguments, child::Child, trace_file::TraceFile};
use self::{metrics::Metrics, status::Status};
use crate::signals::Signals;

/// The probes wake the agent when their rings fill, so this only paces an idle one.
const IDLE_TICK: Duration = Duration::from_millis(250);
const TRIM_INTERVAL: Duration = Duration::from_secs(10);

pub(crate) struct Session {
    capture: Capture,
    signals: Signals,
    duration: Option<Duration>,
    metrics: Option<Metrics>,
}

pub(crate) enum Ending {
    Signalled,
    Done,
}

impl Session {
    pub(crate) fn start(options: &Options, duration: Option<Duration>) -> Result<Self> {
        // First, so that even a Ctrl-C during start-up leaves a model.
        let signals = Signals::install().context("cannot handle signals")?;
        let capture = Capture::start(options)?;
        Ok(Self { capture, signals, duration, metrics: None })
    }

    pub(crate) fn timebase(&self) -> Timebase {
        self.capture.timebase()
    }

    pub(crate) fn register(&mut self, registry: &mut Registry) {
        self.metrics = Some(Metrics::new(registry));
    }

    /// Feeds `sink` until the time is up, `child` ends or a signal arrives.
    pub(crate) fn run(
        self,
        mut child: Option<&mut Child>,
        mut sink: impl FnMut(&mut Batch),
    ) -> Result<Ending> {
        let Self { mut capture, mut signals, duration, mut metrics } = self;
        if child.is_none() {
            let limit =
                duration.map(|duration| format!(" for {}", humantime::format_duration(duration)));
            tracing::info!("ready: recording{}; Ctrl-C stops and saves", limit.unwrap_or_default());
        }
        let mut status = Status::new(child.is_some());
        // Last, since a thread that is started from here on could inherit a low priority.
        capture.give_way()?;
        let mut next_trim = TRIM_INTERVAL;
        let ending = loop {
            let left = duration.unwrap_or(Duration::MAX).saturating_sub(capture.elapsed());
            if signals.take_stop() {
                break Ending::Signalled;
            }
            if left.is_zero() || child.as_deref_mut().is_some_and(Child::has_ended) {
                break Ending::Done;
            }
            capture.wait(left.min(IDLE_TICK), signals.as_fd())?;
            if let Some(metrics) = &metrics {
                metrics.before_drain(&capture);
            }
            capture.drain(|batch| {
                if let Some(metrics) = &mut metrics {
                    metrics.observe(batch);
                }
                sink(status.observe(batch));
            })?;
            if let Some(metrics) = &mut metrics {
                metrics.after_drain(&capture);
            }
            status.update(capture.elapsed());
            if capture.elapsed() >= next_trim {
                next_trim = capture.elapsed() + TRIM_INTERVAL;
                return_free_memory();
            }
        };
        capture.finish(|batch| sink(status.observe(batch)))?;
        status.finish();
        Ok(ending)
    }
}

/// glibc keeps the pages of a sealed model wherever something small lies above them.
fn return_free_memory() {
    #[cfg(target_env = "gnu")]
    // SAFETY: it has no preconditions, and takes the allocator's own locks.
    unsafe {
        libc::malloc_trim(0);
    }
}
