//! The whole way from packets or messages to exchanges.

use crate::{
    Message, Packet, Path, Report,
    calls::Calls,
    net::{Connections, Fragments, Transport},
};

/// How often things that wait are looked at, in the capture's own time.
const TICK_NS: u64 = 5_000_000;

/// Follows any number of clients and servers, on any port.
#[derive(Debug, Default)]
pub struct Decoder {
    fragments: Fragments,
    connections: Connections,
    calls: Calls,
    next_tick_ns: u64,
}

impl Decoder {
    /// If `hashes_data`, reads and writes come with hashes.
    pub fn new(hashes_data: bool) -> Self {
        let mut decoder = Self::default();
        decoder.calls.hashes_data = hashes_data;
        decoder
    }

    /// Takes a packet. Whatever is not NFS is passed over.
    pub fn packet(&mut self, time_ns: u64, packet: Packet<'_>) {
        // What a silence has ended must not be joined to what follows it.
        self.advance(time_ns);
        match packet.transport() {
            Some(Transport::Segment(segment)) => {
                self.connections.accept(&segment, time_ns, &mut self.calls);
            }
            Some(Transport::Datagram(piece)) => {
                self.fragments.accept(&piece, time_ns, &mut self.calls);
            }
            None => {}
        }
    }

    /// Takes a call or a reply of the NFS program.
    pub fn message(&mut self, time_ns: u64, path: Path, message: &Message) {
        self.calls.accept(path, time_ns, message, true);
    }

    /// Whether a reply of this id is expected on this path.
    pub fn awaits(&self, path: Path, id: u32) -> bool {
        self.calls.awaits(path, id)
    }

    /// Gives up on what has waited too long by now.
    pub fn advance(&mut self, now_ns: u64) {
        if now_ns >= self.next_tick_ns || now_ns < self.next_tick_ns.saturating_sub(200 * TICK_NS) {
            self.next_tick_ns = now_ns.saturating_add(TICK_NS);
            self.connections.expire(now_ns, &mut self.calls);
            self.fragments.expire(now_ns, &mut self.calls);
            self.calls.expire(now_ns);
        }
    }

    /// Gives up on everything that waits.
    pub fn finish(&mut self) {
        std::mem::take(&mut self.connections).finish(&mut self.calls);
        self.fragments.expire(u64::MAX, &mut self.calls);
        self.calls.expire(u64::MAX);
    }

    /// When the oldest call that waits for its reply was sent.
    pub fn oldest_call_ns(&self) -> Option<u64> {
        self.calls.oldest_ns()
    }

    /// What has been found. The caller empties it.
    pub fn report(&mut self) -> &mut Report {
        &mut self.calls.report
    }
}
