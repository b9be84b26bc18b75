//! The TCP connections that are being followed, within limits on their number and their memory.

use std::collections::BTreeSet;

use foldhash::HashMap;

use super::{Segment, records::Outlet, stream::Stream};
use crate::{PORT, Path, Peers, Trouble, calls::Calls};

const MAX_CONNECTIONS: usize = 1 << 15;
const MAX_MEMORY: usize = 96 << 20;

#[derive(Debug, Default)]
pub(crate) struct Connections {
    /// By the lesser of their two paths.
    all: HashMap<Path, Connection>,
    /// Those that wait for a gap to be filled.
    held_up: BTreeSet<Path>,
    memory: usize,
}

#[derive(Debug, Default)]
struct Connection {
    /// Along its key, and back.
    streams: [Stream; 2],
    /// Once it is known to carry NFS.
    peers: Option<Peers>,
    last_ns: u64,
}

impl Connections {
    pub(crate) fn accept(&mut self, segment: &Segment<'_>, time_ns: u64, calls: &mut Calls) {
        let key = segment.path.min(segment.path.reversed());
        let side = usize::from(key != segment.path);
        let connection = self.all.entry(key).or_default();
        if connection.peers.is_none() && key.has_port(PORT) && segment.payload.length() > 0 {
            connection.peers =
                Some(Peers::of_call(if key.to.port() == PORT { key } else { key.reversed() }));
        }
        self.memory -= connection.memory();
        connection.last_ns = time_ns;
        if let Some(acknowledged) = segment.acknowledged {
            connection.streams[1 - side].acknowledge(acknowledged, time_ns);
        }
        let mut outlet =
            Outlet { path: segment.path, time_ns, peers: &mut connection.peers, calls };
        connection.streams[side].accept(segment, &mut outlet);
        if segment.payload.missing > 0 {
            outlet.note(Trouble::CutShort);
        }
        if connection.streams.iter().any(Stream::is_held_up) {
            self.held_up.insert(key);
        }
        self.memory += connection.memory();
        if self.all.len() > MAX_CONNECTIONS || self.memory > MAX_MEMORY {
            self.make_room(calls);
        }
    }

    pub(crate) fn expire(&mut self, now_ns: u64, calls: &mut Calls) {
        self.held_up.retain(|key| {
            let Some(connection) = self.all.get_mut(key) else { return false };
            self.memory -= connection.memory();
            connection.each(*key, calls, |stream, outlet| stream.expire(now_ns, outlet));
            self.memory += connection.memory();
            connection.streams.iter().any(Stream::is_held_up)
        });
    }

    pub(crate) fn finish(self, calls: &mut Calls) {
        let mut all: Vec<_> = self.all.into_iter().collect();
        all.sort_by_key(|(key, _)| *key);
        for (key, mut connection) in all {
            connection.each(key, calls, Stream::finish);
        }
    }

    /// Forgets those that are not NFS, and then those that have been quiet for longest.
    fn make_room(&mut self, calls: &mut Calls) {
        let is_crowded = self.all.len() > MAX_CONNECTIONS;
        let candidates = self.all.iter().filter(|(_, found)| is_crowded || found.memory() > 0);
        let mut order: Vec<_> =
            candidates.map(|(key, found)| (found.peers.is_some(), found.last_ns, *key)).collect();
        order.sort_unstable();
        for (_, _, key) in order {
            if self.memory <= MAX_MEMORY / 2
                && (!is_crowded || self.all.len() <= MAX_CONNECTIONS / 2)
            {
                break;
            }
            let Some(mut connection) = self.all.remove(&key) else { continue };
            self.memory -= connection.memory();
            if let Some(peers) =
                connection.peers.filter(|_| !connection.streams.iter().all(Stream::is_at_rest))
            {
                calls.report.note(peers, Trouble::Overflow);
            }
            connection.each(key, calls, Stream::finish);
        }
    }
}

impl Connection {
    fn memory(&self) -> usize {
        self.streams.iter().map(Stream::memory).sum()
    }

    fn each(&mut self, key: Path, calls: &mut Calls, work: impl Fn(&mut Stream, &mut Outlet<'_>)) {
        for (stream, path) in self.streams.iter_mut().zip([key, key.reversed()]) {
            work(
                stream,
                &mut Outlet { path, time_ns: self.last_ns, peers: &mut self.peers, calls },
            );
        }
    }
}
