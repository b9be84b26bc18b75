//! What a replay shares with the thread that watches it.

use std::sync::{
    Arc, Mutex, PoisonError,
    atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
};

use crate::Error;

/// Shows how far a replay has come, and stops it.
#[derive(Debug, Default)]
pub struct Control {
    stop: Arc<AtomicBool>,
    stage: Mutex<Stage>,
    done: AtomicU64,
}

/// What a replay is doing.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Stage {
    /// Reading the workload, to see what it needs. Progress is in requests.
    #[default]
    Surveying,
    /// Making the target's files, of so many bytes.
    Preparing(u64),
    /// Running about so many requests.
    Running(u64),
    /// Removing the files.
    Tidying,
}

impl Control {
    /// Once this is set, no more requests are issued, and those so far are reported.
    pub fn stop_flag(&self) -> Arc<AtomicBool> {
        Arc::clone(&self.stop)
    }

    /// The stage, and how much of it is done.
    pub fn progress(&self) -> (Stage, u64) {
        (*self.stage.lock().unwrap_or_else(PoisonError::into_inner), self.done.load(Relaxed))
    }

    /// Starts a stage, with nothing done.
    pub fn begin(&self, stage: Stage) {
        self.done.store(0, Relaxed);
        *self.stage.lock().unwrap_or_else(PoisonError::into_inner) = stage;
    }

    /// Adds to what is done.
    pub fn advance(&self, amount: u64) {
        self.done.fetch_add(amount, Relaxed);
    }

    /// Whether it has been asked to stop.
    pub fn is_stopped(&self) -> bool {
        self.stop.load(Relaxed)
    }

    /// Fails if it has been asked to stop.
    pub fn check(&self) -> Result<(), Error> {
        if self.is_stopped() { Err(Error::Stopped) } else { Ok(()) }
    }
}
