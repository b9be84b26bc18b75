//! The signals that ask for an orderly end.

use std::{
    io,
    os::{
        fd::{AsFd, BorrowedFd},
        unix::net::UnixStream,
    },
};

use procfs::process::Process;
use signal_hook::{
    consts::{SIGCHLD, SIGHUP, SIGINT, SIGTERM},
    iterator::{backend::SignalDelivery, exfiltrator::SignalOnly},
};

/// A hang-up is among them, except under `nohup`.
pub(crate) fn stop_signals() -> Vec<i32> {
    let status = Process::myself().and_then(|myself| myself.status());
    let is_under_nohup = status.is_ok_and(|status| status.sigign >> (SIGHUP - 1) & 1 == 1);
    if is_under_nohup { vec![SIGINT, SIGTERM] } else { vec![SIGINT, SIGTERM, SIGHUP] }
}

/// Those signals and a child's end, as a descriptor to wait on.
pub(crate) struct Signals(SignalDelivery<UnixStream, SignalOnly>);

impl Signals {
    pub(crate) fn install() -> io::Result<Self> {
        let signals = stop_signals().into_iter().chain([SIGCHLD]);
        let (reader, writer) = UnixStream::pair()?;
        SignalDelivery::with_pipe(reader, writer, SignalOnly, signals).map(Self)
    }

    /// Whether a request to stop has come since the last call. A child's end only wakes the waiter.
    pub(crate) fn take_stop(&mut self) -> bool {
        self.0.pending().any(|signal| signal != SIGCHLD)
    }
}

impl AsFd for Signals {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.get_read().as_fd()
    }
}
