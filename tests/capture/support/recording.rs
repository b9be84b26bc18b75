use std::{
    collections::BTreeMap,
    ffi::OsStr,
    os::unix::ffi::OsStrExt,
    path::{Path, PathBuf},
    sync::mpsc::{self, RecvTimeoutError, Sender},
    thread::{self, JoinHandle},
    time::Duration,
};

use iomold_agent::{Capture, Options};
use iomold_trace::{
    Batch, BlockOp, BlockRequest, FileDetails, FileEvent, LateCompletion, Loss, Stream, StreamId,
};

use super::Counters;

pub(crate) fn on(devices: &[&Path]) -> Options {
    let mut options = Options::default();
    options.devices = devices.iter().map(Into::into).collect();
    options
}

/// Captures `work`, and returns that with what the kernel counted for the first device meanwhile.
pub(crate) fn capture(options: &Options, work: impl FnOnce()) -> (Captured, Counters) {
    let recording = Recording::start(options);
    let before = Counters::of(&options.devices[0]);
    work();
    let counted = Counters::of(&options.devices[0]) - before;
    (recording.finish(), counted)
}

/// A capture that is being drained in the background.
pub(crate) struct Recording(Sender<()>, JoinHandle<Captured>);

impl Recording {
    pub(crate) fn start(options: &Options) -> Self {
        Self::resume(Capture::start(options).unwrap())
    }

    pub(crate) fn resume(mut capture: Capture) -> Self {
        let (stop, stopped) = mpsc::channel();
        let thread = thread::spawn(move || {
            let mut captured = Captured::default();
            while stopped.recv_timeout(Duration::from_millis(10)) == Err(RecvTimeoutError::Timeout)
            {
                capture.drain(|batch| captured.add(batch)).unwrap();
            }
            capture.finish(|batch| captured.add(batch)).unwrap();
            captured
        });
        Self(stop, thread)
    }

    pub(crate) fn finish(self) -> Captured {
        drop(self.0);
        self.1.join().unwrap()
    }
}

#[derive(Debug)]
pub(crate) struct Call {
    pub(crate) event: FileEvent,
    pub(crate) path: PathBuf,
    pub(crate) other_path: PathBuf,
    pub(crate) hashes: Vec<u64>,
}

#[derive(Default)]
pub(crate) struct Captured {
    pub(crate) streams: BTreeMap<StreamId, Stream>,
    pub(crate) requests: Vec<BlockRequest>,
    /// Those of each request.
    pub(crate) hashes: Vec<Vec<u64>>,
    pub(crate) calls: Vec<Call>,
    pub(crate) late: Vec<LateCompletion>,
    pub(crate) lost: u64,
    pub(crate) losses: Vec<Loss>,
    pub(crate) lost_by_stream: BTreeMap<StreamId, u64>,
    pub(crate) lost_details: u64,
    until_ns: u64,
}

impl Captured {
    /// Also holds every capture in every test to the promises of a batch.
    fn add(&mut self, batch: &Batch) {
        self.streams.extend(batch.streams.iter().map(|stream| (stream.id, stream.clone())));
        for request in &batch.requests {
            assert!(self.streams.contains_key(&request.stream), "unannounced: {request:?}");
            assert!(
                (self.until_ns..=batch.until_ns).contains(&request.issued_ns),
                "out of order: {request:?}"
            );
            self.until_ns = request.issued_ns;
        }
        let mut time_ns = self.calls.last().map_or(0, |call| call.event.issued_ns);
        for event in &batch.file_events {
            assert!(self.streams.contains_key(&event.stream), "unannounced: {event:?}");
            assert!(
                (time_ns..=batch.until_ns).contains(&event.issued_ns),
                "out of order: {event:?}"
            );
            time_ns = event.issued_ns;
            let FileDetails { path, other_path, hashes } = batch.details_of(event);
            let [path, other_path] = [path, other_path].map(|path| OsStr::from_bytes(path).into());
            self.calls.push(Call { event: *event, path, other_path, hashes: hashes.to_vec() });
        }
        self.until_ns = batch.until_ns;
        self.requests.extend(&batch.requests);
        self.hashes.extend(batch.requests.iter().map(|request| batch.hashes_of(request).to_vec()));
        self.late.extend(&batch.late_completions);
        self.losses.extend(&batch.losses);
        self.lost += batch.losses.iter().map(|loss| loss.requests).sum::<u64>();
        for loss in &batch.losses {
            *self.lost_by_stream.entry(loss.stream).or_default() += loss.requests;
        }
        self.lost_details += batch.losses.iter().map(|loss| loss.details).sum::<u64>();
    }

    /// Only the stream whose name ends in `label`.
    #[track_caller]
    pub(crate) fn only(&self, label: &str) -> Self {
        let stream =
            self.streams.values().find(|stream| stream.name.ends_with(&format!("/{label}")));
        let stream = stream.unwrap_or_else(|| panic!("no {label} in {:?}", self.streams));
        Self {
            streams: [(stream.id, stream.clone())].into(),
            requests: self
                .requests
                .iter()
                .filter(|request| request.stream == stream.id)
                .copied()
                .collect(),
            ..Self::default()
        }
    }

    pub(crate) fn device(&self) -> &iomold_trace::Device {
        self.streams.values().next().unwrap().setting.device.as_ref().unwrap()
    }

    pub(crate) fn of(&self, op: BlockOp) -> impl Iterator<Item = &BlockRequest> + Clone {
        self.requests.iter().filter(move |request| request.op == op)
    }

    pub(crate) fn outline(&self) -> Vec<(BlockOp, u64, u32)> {
        self.requests.iter().map(|request| (request.op, request.offset, request.size)).collect()
    }

    /// The requests as the kernel counts them, but for its empty writes.
    pub(crate) fn counters(&self) -> Counters {
        let count = |op| self.of(op).count() as u64;
        let bytes = |op| self.of(op).map(|request| u64::from(request.size)).sum::<u64>();
        Counters {
            reads: count(BlockOp::Read),
            read_bytes: bytes(BlockOp::Read),
            writes: count(BlockOp::Write) + count(BlockOp::WriteZeroes),
            write_bytes: bytes(BlockOp::Write) + bytes(BlockOp::WriteZeroes),
            discards: count(BlockOp::Discard),
            discard_bytes: bytes(BlockOp::Discard),
            flushes: count(BlockOp::Flush),
        }
    }

    /// Equal in everything, except that the kernel's writes may include requests for flushes.
    #[track_caller]
    pub(crate) fn assert_matches(&self, kernel: Counters) {
        let ours = self.counters();
        assert_eq!((self.lost, self.lost_details), (0, 0));
        assert!(ours.writes <= kernel.writes, "{ours:?} against {kernel:?}");
        assert_eq!(
            ours,
            if kernel.flushes == 0 { kernel } else { Counters { writes: ours.writes, ..kernel } }
        );
    }
}
