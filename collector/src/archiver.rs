//! Writes models on a thread of its own, so that a slow store never holds up the events.

use std::{
    collections::VecDeque,
    error::Error,
    path::PathBuf,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::SeqCst},
        mpsc::{self, Receiver, RecvTimeoutError, Sender},
    },
    thread::{self, JoinHandle},
    time::Duration,
};

use iomold_model::Model;

use crate::{Store, StoreError};

const RETRY_INTERVAL: Duration = Duration::from_secs(5);

/// A model that is safe in the store.
#[derive(Debug)]
#[non_exhaustive]
pub struct Sealed {
    /// The model.
    pub model: Model,
    /// Its file.
    pub path: PathBuf,
    /// How many this run stored before it.
    pub earlier: u64,
}

#[derive(Debug)]
pub(crate) struct Archiver {
    models: Sender<Model>,
    unwritten: Arc<AtomicUsize>,
    thread: JoinHandle<(Writer, VecDeque<Model>)>,
}

impl Archiver {
    pub(crate) fn start(store: Store, host: String) -> Self {
        let (models, receiver) = mpsc::channel();
        let unwritten = Arc::new(AtomicUsize::new(0));
        let mut writer = Writer { store, host, stored: 0, unwritten: Arc::clone(&unwritten) };
        let thread = thread::spawn(move || {
            let left = writer.run(&receiver);
            (writer, left)
        });
        Self { models, unwritten, thread }
    }

    pub(crate) fn is_busy(&self) -> bool {
        self.unwritten.load(SeqCst) > 0
    }

    pub(crate) fn submit(&self, model: Model) {
        self.unwritten.fetch_add(1, SeqCst);
        // The thread ends early only by a panic, which `finish` passes on.
        let _ = self.models.send(model);
    }

    /// Tries once more what has failed so far, and then writes `last`.
    pub(crate) fn finish(self, last: Model) -> Result<Sealed, StoreError> {
        drop(self.models);
        let (writer, left) =
            self.thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic));
        for model in &left {
            writer.store.put(&writer.host, model)?;
        }
        let path = writer.store.put(&writer.host, &last)?;
        Ok(Sealed { model: last, path, earlier: writer.stored + left.len() as u64 })
    }
}

#[derive(Debug)]
struct Writer {
    store: Store,
    host: String,
    stored: u64,
    unwritten: Arc<AtomicUsize>,
}

impl Writer {
    /// Writes until the sender is gone. Returns what it could not.
    fn run(&mut self, models: &Receiver<Model>) -> VecDeque<Model> {
        let mut queue = VecDeque::new();
        let mut has_warned = false;
        loop {
            match models.recv_timeout(if queue.is_empty() { Duration::MAX } else { RETRY_INTERVAL })
            {
                Ok(model) => queue.push_back(model),
                Err(RecvTimeoutError::Timeout) => {}
                Err(RecvTimeoutError::Disconnected) => return queue,
            }
            match self.write_all(&mut queue) {
                Ok(()) => has_warned = false,
                Err(error) if !std::mem::replace(&mut has_warned, true) => {
                    let cause = error.source().map(ToString::to_string).unwrap_or_default();
                    tracing::warn!(
                        "{error}: {cause}; keeping the model in memory and trying again"
                    );
                }
                Err(_) => {}
            }
        }
    }

    fn write_all(&mut self, queue: &mut VecDeque<Model>) -> Result<(), StoreError> {
        while let Some(model) = queue.front() {
            let path = self.store.put(&self.host, model)?;
            tracing::info!("sealed {}", path.display());
            queue.pop_front();
            self.stored += 1;
            self.unwritten.fetch_sub(1, SeqCst);
        }
        Ok(())
    }
}
