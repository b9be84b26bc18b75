//! What consumers can see of the agents that are connected.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::{Arc, Mutex, MutexGuard, PoisonError},
};

use iomold_rpc::{
    HostName,
    v1::{Stream, Window},
};
use tokio::sync::broadcast;

/// How far a subscriber may fall behind before it misses windows.
const BACKLOG_WINDOWS: usize = 1 << 14;

#[derive(Debug)]
pub(super) struct Hub {
    live: Arc<Mutex<Live>>,
    windows: broadcast::Sender<Arc<Window>>,
}

#[derive(Debug, Default)]
struct Live {
    /// Each session's host and streams.
    sessions: BTreeMap<u64, (HostName, BTreeMap<String, Stream>)>,
    next_id: u64,
}

/// A session's place in the hub, until it is dropped.
#[derive(Debug)]
pub(super) struct Presence {
    id: u64,
    live: Arc<Mutex<Live>>,
    windows: broadcast::Sender<Arc<Window>>,
}

fn lock(live: &Mutex<Live>) -> MutexGuard<'_, Live> {
    live.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Hub {
    pub(super) fn new() -> Self {
        Self { live: Arc::default(), windows: broadcast::Sender::new(BACKLOG_WINDOWS) }
    }

    pub(super) fn enter(&self, host: HostName) -> Presence {
        let mut live = lock(&self.live);
        live.next_id += 1;
        let id = live.next_id;
        live.sessions.insert(id, (host, BTreeMap::new()));
        Presence { id, live: Arc::clone(&self.live), windows: self.windows.clone() }
    }

    pub(super) fn hosts(&self) -> BTreeSet<HostName> {
        lock(&self.live).sessions.values().map(|(host, _)| host.clone()).collect()
    }

    pub(super) fn streams(&self, host: &HostName) -> Vec<Stream> {
        let live = lock(&self.live);
        let sessions = live.sessions.values().filter(|(other, _)| other == host);
        sessions.flat_map(|(_, streams)| streams.values().cloned()).collect()
    }

    pub(super) fn subscribe(&self) -> broadcast::Receiver<Arc<Window>> {
        self.windows.subscribe()
    }
}

impl Presence {
    pub(super) fn declare(&self, declared: &iomold_events::Stream) {
        let iomold_events::Stream { name, layer, setting, .. } = declared.clone();
        if let Some((_, streams)) = lock(&self.live).sessions.get_mut(&self.id) {
            streams.insert(
                name.clone(),
                Stream { name, layer: layer.name().to_owned(), setting: Some(setting) },
            );
        }
    }

    /// This never waits for a subscriber.
    pub(super) fn publish(&self, windows: &[Window]) {
        if self.windows.receiver_count() > 0 {
            // It fails only if the last subscriber has just left.
            for window in windows {
                let _ = self.windows.send(Arc::new(window.clone()));
            }
        }
    }
}

impl Drop for Presence {
    fn drop(&mut self) {
        lock(&self.live).sessions.remove(&self.id);
    }
}
