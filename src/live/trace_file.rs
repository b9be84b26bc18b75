//! Writes a capture's trace on a thread of its own, so that a slow disk costs the model nothing.

use std::{
    io::{self, Write},
    os::fd::{AsFd, AsRawFd},
    path::PathBuf,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
        mpsc::{self, Receiver, Sender},
    },
    thread::{self, JoinHandle},
    time::{Duration, Instant},
};

use anyhow::{Context, Result};
use iomold_events::{Backlog, Batch, BlockOp, Flags, Timebase};
use iomold_trace::{AtomicFile, OutputFormat, TraceWriter};
use iomold_units as units;

/// Requests that may wait for the writer. Beyond that they are counted in the trace as lost.
const MAX_WAITING: usize = 1 << 17;
/// The most that `kill -9` can cost a `.iot`, beside the requests that are still awaited.
const FLUSH_INTERVAL: Duration = Duration::from_secs(1);

pub(crate) struct TraceFile {
    path: PathBuf,
    batches: Sender<Batch>,
    /// Requests sent and not yet written, and one more for each batch.
    waiting: Arc<AtomicUsize>,
    backlog: Backlog,
    dropped: u64,
    thread: JoinHandle<io::Result<Vec<String>>>,
}

impl TraceFile {
    pub(crate) fn start(path: PathBuf, format: OutputFormat, timebase: Timebase) -> Result<Self> {
        let open = || {
            let file = AtomicFile::create(&path)?;
            // A .iot is valid at every block, and is most wanted when the recording ends badly.
            let file = if format == OutputFormat::Iot { file.publish_early()? } else { file };
            TraceWriter::new(format, WriteThrough(file), timebase)
        };
        let writer =
            open().with_context(|| format!("cannot write the trace to {}", path.display()))?;
        let ((batches, arriving), waiting) = (mpsc::channel(), Arc::new(AtomicUsize::new(0)));
        let written = Arc::clone(&waiting);
        let thread = thread::spawn(move || {
            write_all(writer, &arriving, &written).inspect_err(|error| {
                tracing::warn!("the trace ends here, and the model goes on: {error}");
            })
        });
        Ok(Self { path, batches, waiting, backlog: Backlog::default(), dropped: 0, thread })
    }

    /// This never waits.
    pub(crate) fn push(&mut self, batch: &Batch) {
        if self.thread.is_finished() {
            return;
        }
        if self.waiting.load(Relaxed) < MAX_WAITING {
            self.send_backlog();
            return self.send(batch.clone());
        }
        self.backlog.absorb(batch);
        self.dropped += batch.events() as u64;
    }

    pub(crate) fn finish(mut self) -> Result<()> {
        self.send_backlog();
        drop(self.batches);
        let outcome = self.thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic));
        for note in
            outcome.with_context(|| format!("cannot write the trace to {}", self.path.display()))?
        {
            tracing::warn!("{note}");
        }
        if self.dropped > 0 {
            let dropped = units::counted(self.dropped, "request", "requests");
            tracing::warn!(
                "writing the trace fell behind, so it lacks {dropped} that the model has"
            );
        }
        tracing::info!("wrote {}", self.path.display());
        Ok(())
    }

    fn send_backlog(&mut self) {
        if let Some(backlog) = self.backlog.take() {
            self.send(backlog);
        }
    }

    fn send(&self, batch: Batch) {
        self.waiting.fetch_add(batch.events() + 1, Relaxed);
        // If the writer has failed, `finish` says why.
        let _ = self.batches.send(batch);
    }
}

fn write_all(
    mut writer: TraceWriter<WriteThrough>,
    batches: &Receiver<Batch>,
    waiting: &AtomicUsize,
) -> io::Result<Vec<String>> {
    let (mut flushed, mut has_news) = (Instant::now(), false);
    for batch in batches {
        writer.write(&batch)?;
        waiting.fetch_sub(batch.events() + 1, Relaxed);
        // Our writes make the file system journal, and flushing for that alone would never end.
        has_news |= !batch.file_events.is_empty()
            || batch.requests.iter().any(|request| {
                request.op != BlockOp::Flush && !request.flags.contains(Flags::META)
            });
        if has_news && flushed.elapsed() >= FLUSH_INTERVAL {
            writer.flush()?;
            (flushed, has_news) = (Instant::now(), false);
        }
    }
    let (WriteThrough(file), notes) = writer.finish()?;
    file.commit().map(|()| notes)
}

/// Sends what is written to the disk at once, from this process. Left to a kernel worker, those
/// requests could not be told from the workload's.
struct WriteThrough(AtomicFile);

impl Write for WriteThrough {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let written = self.0.write(bytes)?;
        let flags = libc::SYNC_FILE_RANGE_WAIT_BEFORE | libc::SYNC_FILE_RANGE_WRITE;
        // SAFETY: the descriptor is open, and the call touches no memory of ours.
        if unsafe { libc::sync_file_range(self.0.as_fd().as_raw_fd(), 0, 0, flags) } != 0 {
            let error = io::Error::last_os_error();
            // A pipe has nothing to send to a disk.
            if error.kind() != io::ErrorKind::NotSeekable {
                return Err(error);
            }
        }
        Ok(written)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
