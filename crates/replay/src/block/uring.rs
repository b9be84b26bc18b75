//! The engine that keeps every request in flight from one thread.

use std::{
    io,
    os::fd::{AsRawFd, OwnedFd},
    sync::{Mutex, mpsc},
    thread,
    time::Duration,
};

use io_uring::{
    IoUring, opcode,
    squeue::{Entry, Flags},
    types::{Fd, FsyncFlags, SubmitArgs, Timespec},
};
use iomold_events::BlockOp;
use iomold_executor::{Buffer, Clock, Data, Outcome, Target};
use rustix::event::{EventfdFlags, eventfd};

use super::{action::Action, blocking};
use crate::run::{NAP_NS, SPIN_NS, Schedule, Taken};

const SUBMISSIONS: u32 = 256;
/// The kernel keeps any more aside, at some cost.
const COMPLETIONS: u32 = 4096;
/// `io_uring` has no discard before Linux 6.12, so up to this many threads make the ioctl.
const HELPERS: usize = 16;
/// In place of a flight's number: a helper has finished something.
const DOORBELL: u64 = u64::MAX;

pub(super) fn open() -> io::Result<IoUring> {
    let mut builder = IoUring::builder();
    builder.setup_cqsize(COMPLETIONS);
    let plain = builder.clone();
    // From Linux 6.1, completions can wait until they are asked for, and need no interrupt.
    builder.setup_single_issuer().setup_defer_taskrun().setup_taskrun_flag();
    let ring = builder.build(SUBMISSIONS).or_else(|_| plain.build(SUBMISSIONS))?;
    let has_timeouts = ring.params().is_feature_ext_arg();
    if has_timeouts { Ok(ring) } else { Err(io::Error::other("it needs Linux 5.11")) }
}

struct Flight {
    taken: Taken,
    buffer: Buffer,
    issued_ns: u64,
    /// Completions to come: a write that flushes first has two.
    parts: u8,
    error: Option<io::Error>,
}

struct Ring<'a> {
    queues: IoUring,
    targets: &'a [Target],
    data: &'a Data,
    flights: Vec<Option<Flight>>,
    vacant: Vec<usize>,
    /// Flights that are queued, and have no time of issue yet.
    unsent: Vec<usize>,
    clock: Clock,
}

pub(super) fn drive(
    ring: IoUring,
    schedule: &mut Schedule<'_, Action>,
    targets: &[Target],
    data: &Data,
) -> io::Result<()> {
    let (clock, doorbell) =
        (schedule.clock, &eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?);
    let mut ring = Ring {
        queues: ring,
        targets,
        data,
        flights: Vec::new(),
        vacant: Vec::new(),
        unsent: Vec::new(),
        clock,
    };
    let ((errands, queue), (finished, results)) =
        (mpsc::channel::<(Taken, Action)>(), mpsc::channel());
    let queue = Mutex::new(queue);
    let help = || {
        while let Some((taken, action)) = queue.lock().ok().and_then(|queue| queue.recv().ok()) {
            let outcome = blocking::perform(&action, &targets[action.target], data, clock);
            let _ = finished.send((taken, outcome));
            let _ = rustix::io::write(doorbell, &1_u64.to_ne_bytes());
        }
    };
    thread::scope(move |scope| {
        let (mut helpers, mut errands_out) = (0, 0);
        ring.listen(doorbell)?;
        while !schedule.is_finished() {
            let now_ns = clock.now_ns();
            while let Some((taken, action)) = schedule.take(now_ns) {
                if !action.needs_ioctl(&targets[action.target]) {
                    ring.start(taken, &action)?;
                    continue;
                }
                errands_out += 1;
                if helpers < HELPERS.min(errands_out) {
                    helpers += 1;
                    thread::Builder::new().spawn_scoped(scope, help)?;
                }
                errands.send((taken, action)).map_err(|_| io::ErrorKind::BrokenPipe)?;
            }
            let next_ns = schedule.next_ns(now_ns).unwrap_or(u64::MAX);
            let sleep_ns = next_ns.saturating_sub(clock.now_ns() + SPIN_NS).min(NAP_NS);
            ring.enter(if schedule.is_finished() { 0 } else { sleep_ns })?;
            if ring.reap(schedule) {
                let _ = rustix::io::read(doorbell, &mut [0; 8]);
                for (taken, outcome) in results.try_iter() {
                    errands_out -= 1;
                    schedule.complete(taken, &outcome);
                }
                ring.listen(doorbell)?;
            }
        }
        Ok(())
    })
}

impl Ring<'_> {
    fn start(&mut self, taken: Taken, action: &Action) -> io::Result<()> {
        let (target, mut buffer) = (&self.targets[action.target], action.buffer(self.data));
        let (offset, size, file) = (action.offset, action.size, Fd(target.file.as_raw_fd()));
        let flush = || opcode::Fsync::new(file).flags(FsyncFlags::DATASYNC).build();
        let entry = match action.op {
            BlockOp::Read => {
                opcode::Read::new(file, buffer.as_mut_ptr(), size).offset(offset).build()
            }
            BlockOp::Write => {
                let write = opcode::Write::new(file, buffer.as_ptr(), size).offset(offset);
                write.rw_flags(action.write_flags().bits().cast_signed()).build()
            }
            BlockOp::Flush => flush(),
            _ => {
                let clear = opcode::Fallocate::new(file, size.into()).offset(offset);
                clear.mode(action.clearing(target).bits().cast_signed()).build()
            }
        };
        let number = self.vacant.pop().unwrap_or_else(|| {
            self.flights.push(None);
            self.flights.len() - 1
        });
        let (entry, parts) = (entry.user_data(number as u64), 1 + u8::from(action.flushes_first));

        self.flights[number] = Some(Flight { taken, buffer, issued_ns: 0, parts, error: None });
        if action.flushes_first {
            self.push(&[flush().flags(Flags::IO_LINK).user_data(number as u64), entry])?;
        } else {
            self.push(&[entry])?;
        }
        self.unsent.push(number);
        // It must not wait while the data of a whole burst is made.
        if action.op == BlockOp::Write && size >= 64 << 10 { self.enter(0) } else { Ok(()) }
    }

    fn listen(&mut self, doorbell: &OwnedFd) -> io::Result<()> {
        let poll = opcode::PollAdd::new(Fd(doorbell.as_raw_fd()), libc::POLLIN as u32);
        self.push(&[poll.build().user_data(DOORBELL)])
    }

    fn push(&mut self, entries: &[Entry]) -> io::Result<()> {
        // SAFETY: the descriptors outlive the ring. An entry's buffer is on the heap, and its flight
        // holds it until the entry's completion, or for good if the ring is dropped first.
        while unsafe { self.queues.submission().push_multiple(entries) }.is_err() {
            self.enter(0)?;
        }
        Ok(())
    }

    /// Submits what is queued, and sleeps for up to `sleep_ns` until there is a completion.
    fn enter(&mut self, sleep_ns: u64) -> io::Result<()> {
        let has_work = {
            let queue = self.queues.submission();
            !queue.is_empty() || queue.taskrun() || queue.cq_overflow()
        };
        if sleep_ns == 0 && !has_work {
            return Ok(());
        }
        let now_ns = self.clock.now_ns();
        for number in self.unsent.drain(..) {
            if let Some(flight) = &mut self.flights[number] {
                flight.issued_ns = now_ns;
            }
        }
        let limit = Timespec::from(Duration::from_nanos(sleep_ns));
        unless_transient(match sleep_ns {
            0 => self.queues.submit(),
            _ => self.queues.submitter().submit_with_args(1, &SubmitArgs::new().timespec(&limit)),
        })
    }

    /// Returns whether the doorbell has rung.
    fn reap(&mut self, schedule: &mut Schedule<'_, Action>) -> bool {
        let (completions, mut has_rung) = (self.queues.completion(), false);
        let completed_ns = self.clock.now_ns();
        for completion in completions {
            has_rung |= completion.user_data() == DOORBELL;
            let (number, status) = (completion.user_data() as usize, completion.result());
            let Some(slot) = self.flights.get_mut(number) else { continue };
            let landed = slot.take_if(|flight| {
                let error = (status < 0).then(|| io::Error::from_raw_os_error(-status));
                (flight.error, flight.parts) = (flight.error.take().or(error), flight.parts - 1);
                flight.parts == 0
            });
            let Some(Flight { taken, buffer, issued_ns, error, .. }) = landed else { continue };
            let result = error.map_or_else(|| blocking::whole(status as usize, &buffer), Err);
            schedule.complete(taken, &Outcome { issued_ns, completed_ns, result });
            self.data.give_back(buffer);
            self.vacant.push(number);
        }
        has_rung
    }
}

fn unless_transient(entered: io::Result<usize>) -> io::Result<()> {
    let is_transient =
        |errno| matches!(errno, libc::ETIME | libc::EINTR | libc::EBUSY | libc::EAGAIN);
    entered.map(drop).or_else(|error| {
        if error.raw_os_error().is_some_and(is_transient) { Ok(()) } else { Err(error) }
    })
}

impl Drop for Ring<'_> {
    fn drop(&mut self) {
        // Only after a failure are there any, and the kernel may still be using their buffers.
        for item in self.flights.drain(..).flatten() {
            std::mem::forget(item);
        }
    }
}
