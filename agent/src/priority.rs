//! Keeps the draining thread out of a busy workload's way, for as long as that loses nothing.
//!
//! A thread that drains for milliseconds on end holds up whatever wakes on its CPU, and so stalls
//! a queue of I/O. Under `SCHED_IDLE` it is preempted at once, but it could starve. So a second
//! thread, which does nothing else, answers the doorbell and sets the first one's policy.

use std::{
    io::{self, Read, Write},
    os::{
        fd::{AsFd, BorrowedFd},
        unix::net::UnixStream,
    },
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    thread::JoinHandle,
    time::{Duration, Instant},
};

use rustix::{
    event::{PollFd, PollFlags, Timespec, poll},
    process::{Pid, Resource, getpriority_process, getrlimit},
    thread::CapabilitySet,
};

use crate::ring::{Doorbell, Levels};

/// The doorbell rings at each eighth, so a ring this full has missed its turn.
const BEHIND: f64 = 0.23;
/// After that the thread keeps its ordinary share of the CPU for this long.
const CATCHING_UP: Duration = Duration::from_secs(1);
/// With no ring for this long, the load is too light to be worth giving way to.
const QUIET: Timespec = Timespec { tv_sec: 0, tv_nsec: 250_000_000 };

/// Readable when the rings need draining, as the doorbell that it takes over is.
pub(crate) struct PriorityWatcher {
    line: UnixStream,
    thread: Option<JoinHandle<()>>,
    gives_way: Arc<AtomicBool>,
}

impl PriorityWatcher {
    /// Whether the calling thread has the ordinary policy, and would be allowed back to it.
    pub(crate) fn is_possible() -> bool {
        let has_capability = rustix::thread::capabilities(None)
            .is_ok_and(|sets| sets.effective.contains(CapabilitySet::SYS_NICE));
        let is_within_limit = getpriority_process(None).is_ok_and(|nice| {
            getrlimit(Resource::Nice).current.is_none_or(|limit| limit >= (20 - nice) as u64)
        });
        // SAFETY: the call takes a number and touches no memory.
        let policy = unsafe { libc::syscall(libc::SYS_sched_getscheduler, 0) };
        policy == libc::SCHED_OTHER.into() && (has_capability || is_within_limit)
    }

    /// Looks after the calling thread until it is dropped.
    pub(crate) fn start(doorbell: Doorbell, levels: Arc<Levels>) -> io::Result<Self> {
        let (line, far_end) = UnixStream::pair()?;
        line.set_nonblocking(true)?;
        far_end.set_nonblocking(true)?;
        let gives_way = Arc::<AtomicBool>::default();
        let reader = Reader { id: rustix::thread::gettid(), gives_way: gives_way.clone() };
        let thread = std::thread::Builder::new()
            .name("priority_watcher".to_owned())
            .spawn(move || watch(doorbell, &levels, far_end, &reader))?;
        Ok(Self { line, thread: Some(thread), gives_way })
    }

    /// For between batches. Once the scheduler has picked an idle-class thread, only a wake-up or a
    /// tick takes the CPU from it, even for a task that was already waiting.
    pub(crate) fn step_aside(&self) {
        if self.gives_way.load(Relaxed) {
            std::thread::yield_now();
        }
    }

    pub(crate) fn reset(&mut self) {
        while self.line.read(&mut [0; 256]).is_ok_and(|count| count == 256) {}
    }
}

impl AsFd for PriorityWatcher {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.line.as_fd()
    }
}

impl Drop for PriorityWatcher {
    fn drop(&mut self) {
        if self.line.shutdown(std::net::Shutdown::Both).is_ok() {
            self.thread.take().map(JoinHandle::join);
        }
    }
}

fn watch(mut doorbell: Doorbell, levels: &Levels, mut line: UnixStream, reader: &Reader) {
    let mut calm_from = Instant::now();
    loop {
        let mut watched =
            [PollFd::new(&doorbell, PollFlags::IN), PollFd::new(&line, PollFlags::IN)];
        // A failure, such as an interruption, is as good as a timeout.
        let _ = poll(&mut watched, reader.gives_way.load(Relaxed).then_some(&QUIET));
        let [has_rung, has_ended] = watched.map(|watched| !watched.revents().is_empty());
        if has_ended {
            return reader.give_way(false);
        }
        if levels.fullest() > BEHIND {
            calm_from = Instant::now() + CATCHING_UP;
        }
        reader.give_way(has_rung && Instant::now() >= calm_from);
        if has_rung {
            doorbell.reset();
            // A full line is readable already.
            let _ = line.write(&[0]);
        }
    }
}

struct Reader {
    id: Pid,
    gives_way: Arc<AtomicBool>,
}

impl Reader {
    fn give_way(&self, gives_way: bool) {
        if gives_way == self.gives_way.load(Relaxed) {
            return;
        }
        let policy = if gives_way { libc::SCHED_IDLE } else { libc::SCHED_OTHER };
        let (id, priority) = (self.id.as_raw_nonzero().get(), 0_i32);
        // SAFETY: the kernel's `sched_param` is one `int`, and the call only reads it.
        let result =
            unsafe { libc::syscall(libc::SYS_sched_setscheduler, id, policy, &raw const priority) };
        if result == 0 {
            self.gives_way.store(gives_way, Relaxed);
        } else {
            tracing::debug!("cannot set the reader's policy: {}", io::Error::last_os_error());
        }
    }
}
