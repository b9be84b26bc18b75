//! Times requests.

use std::{io, time::Instant};

/// Nanoseconds since it was started.
#[derive(Clone, Copy, Debug)]
pub struct Clock(Instant);

impl Clock {
    /// At zero.
    pub fn start() -> Self {
        Self(Instant::now())
    }

    /// The time now.
    pub fn now_ns(self) -> u64 {
        self.0.elapsed().as_nanos() as u64
    }

    /// Runs a request, which gives the bytes that it moved.
    pub fn time(self, request: impl FnOnce() -> std::io::Result<u64>) -> Outcome {
        let issued_ns = self.now_ns();
        let result = request();
        Outcome { issued_ns, completed_ns: self.now_ns(), result }
    }
}

/// How a request went.
#[derive(Debug)]
pub struct Outcome {
    /// When it began.
    pub issued_ns: u64,
    /// When it ended.
    pub completed_ns: u64,
    /// The bytes that were moved.
    pub result: io::Result<u64>,
}
