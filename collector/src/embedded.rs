//! The collector inside an agent: the same models and archive, with no network in between.

use std::{
    sync::{
        Arc, Mutex, MutexGuard, PoisonError,
        atomic::{AtomicUsize, Ordering::SeqCst},
    },
    thread::{self, JoinHandle},
    time::Duration,
};

use iomold_events::{Batch, Timebase};
use iomold_model::Model;
use iomold_rpc::{FAREWELL, HostName, Schedule, Segmenter};
use tokio::{sync::mpsc, time::sleep};
use tokio_util::sync::CancellationToken;

use crate::{
    Archive, Modelling, StoreError,
    archive::Encoded,
    segment::{Modeller, Segment},
    store::ObjectKind,
};

const RETRY_INTERVAL: Duration = Duration::from_secs(2);

/// The end of a run.
#[derive(Debug)]
#[non_exhaustive]
pub struct Sealed {
    /// Its last model.
    pub model: Model,
    /// How many it made before that.
    pub earlier: u64,
    /// Why some model is not in the store.
    pub failure: Option<StoreError>,
}

/// Builds models from one live source, and stores them on a thread of its own.
#[derive(Debug)]
pub struct Embedded {
    run: u64,
    segmenter: Segmenter,
    modeller: Modeller,
    segments: mpsc::UnboundedSender<Segment>,
    progress: Arc<Progress>,
    thread: JoinHandle<()>,
}

#[derive(Debug, Default)]
struct Progress {
    unwritten: AtomicUsize,
    failure: Mutex<Option<StoreError>>,
    is_ending: CancellationToken,
}

impl Embedded {
    /// Starts a run, once the store has taken a trial object.
    pub fn start(
        archive: Archive,
        host: HostName,
        modelling: &Modelling,
        timebase: Timebase,
        schedule: Schedule,
    ) -> Result<Self, StoreError> {
        let unstarted = |error: std::io::Error| StoreError::Failed {
            action: "start",
            place: "the collector".to_owned(),
            cause: error.to_string(),
        };
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .build()
            .map_err(unstarted)?;
        runtime.block_on(archive.store.check())?;
        let segmenter = Segmenter::new(timebase, schedule);
        let modeller =
            Modeller::new(host.clone(), segmenter.current(), modelling).map_err(unstarted)?;
        let ((segments, arriving), progress) =
            (mpsc::unbounded_channel(), Arc::<Progress>::default());
        let shared = Arc::clone(&progress);
        let thread = thread::spawn(move || {
            runtime.block_on(async {
                tokio::select! {
                    () = write_all(&archive, arriving, &shared) => {}
                    () = async { shared.is_ending.cancelled().await; sleep(FAREWELL).await } => {}
                    never = archive.keep_up(Some(&host)) => never,
                }
            });
            // A hung disk is not waited for.
            runtime.shutdown_background();
        });
        Ok(Self { run: iomold_rpc::new_run(), segmenter, modeller, segments, progress, thread })
    }

    /// Adds the next batch, and may take events out of it. This never waits for the store.
    pub fn push(&mut self, batch: &mut Batch) {
        // While the store is behind, the open model simply gets longer: bounded, and nothing lost.
        let is_ready = self.progress.unwritten.load(SeqCst) == 0;
        let is_full = is_ready && self.modeller.is_full();
        let mut rest = self.segmenter.split(batch, self.modeller.until_ns(), is_full);
        self.modeller.push(batch);
        while let Some(mut later) = rest {
            if is_ready {
                let segment = self.seal();
                self.submit(segment);
                self.segmenter.advance(self.modeller.until_ns());
                self.modeller.begin(self.segmenter.current());
            }
            rest = self.segmenter.split(&mut later, self.modeller.until_ns(), false);
            self.modeller.push(&later);
        }
    }

    /// Seals the open model, and waits up to [`FAREWELL`] until all are stored.
    pub fn finish(mut self) -> Sealed {
        let last = self.seal();
        let model = last.model.clone();
        self.submit(last);
        drop(self.segments);
        self.progress.is_ending.cancel();
        self.thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic));
        let silence = || StoreError::Failed {
            action: "write to",
            place: "the store".to_owned(),
            cause: "it does not answer".to_owned(),
        };
        let is_unwritten = self.progress.unwritten.load(SeqCst) > 0;
        let failure = self.progress.failure().take().or_else(|| is_unwritten.then(silence));
        Sealed { model, earlier: self.segmenter.current().number, failure }
    }

    /// Nothing is ever resent, so each segment counts as one batch.
    fn seal(&mut self) -> Segment {
        let batch = self.segmenter.current().number + 1;
        self.modeller.seal(self.run, ObjectKind::Segment, batch..=batch)
    }

    fn submit(&self, segment: Segment) {
        self.progress.unwritten.fetch_add(1, SeqCst);
        // The thread ends early only by a panic, which `finish` passes on.
        let _ = self.segments.send(segment);
    }
}

impl Progress {
    fn failure(&self) -> MutexGuard<'_, Option<StoreError>> {
        self.failure.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

async fn write_all(
    archive: &Archive,
    mut segments: mpsc::UnboundedReceiver<Segment>,
    progress: &Progress,
) {
    let mut unencodable = None;
    while let Some(segment) = segments.recv().await {
        match Encoded::new(&segment) {
            Ok(encoded) => {
                drop(segment);
                while let Err(error) = archive.put(&encoded, false).await {
                    let warning = format!("{error}; keeping the model in memory and trying again");
                    if progress.failure().replace(error).is_none() {
                        tracing::warn!("{warning}");
                    }
                    sleep(RETRY_INTERVAL).await;
                }
                *progress.failure() = None;
                tracing::info!("sealed {}", archive.place(&encoded));
            }
            Err(error) => {
                tracing::error!("{error}");
                unencodable = Some(error);
            }
        }
        progress.unwritten.fetch_sub(1, SeqCst);
    }
    *progress.failure() = unencodable;
}
