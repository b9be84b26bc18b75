//! Signals as a descriptor to wait on.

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

pub(super) struct Signals(SignalDelivery<UnixStream, SignalOnly>);

impl Signals {
    pub(super) fn install() -> io::Result<Self> {
        let status = Process::myself().and_then(|myself| myself.status());
        let is_under_nohup = status.is_ok_and(|status| status.sigign >> (SIGHUP - 1) & 1 == 1);
        let signals =
            [SIGINT, SIGTERM, SIGCHLD].into_iter().chain((!is_under_nohup).then_some(SIGHUP));
        let (reader, writer) = UnixStream::pair()?;
        SignalDelivery::with_pipe(reader, writer, SignalOnly, signals).map(Self)
    }

    /// Whether a request to stop has come since the last call. A child's end only wakes the waiter.
    pub(super) fn take_stop(&mut self) -> bool {
        self.0.pending().any(|signal| signal != SIGCHLD)
    }
}

impl AsFd for Signals {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.get_read().as_fd()
    }
}
