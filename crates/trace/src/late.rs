//! Gives slow requests their latencies, for the formats that have one row for each request.
//!
//! A capture passes a request on without a latency once it has been in flight for a while, and sends
//! its completion later. Here everything from such a request on is held until that has come. Batches
//! leave in the order in which they came, and what is held for long is compressed.

use std::{
    collections::{BTreeMap, VecDeque},
    io,
};

use foldhash::HashSet;
use iomold_events::{Batch, BlockRequest, LateCompletion, Setting, Stream, StreamId};

use crate::{Packer, Packet, Unpacker};

/// Beyond this many held events, further ones are compressed.
const MAX_PLAIN_EVENTS: usize = 1 << 16;
/// Several million events. Beyond it, the oldest requests go on without their latencies.
const MAX_HELD_BYTES: usize = 32 << 20;

/// What a request and its completion have in common: the time of issue, the stream and the operation.
type Key = (u64, StreamId, u8);

#[derive(Debug)]
pub(crate) struct LateLatencies {
    /// Those that come from a capture. In other sources, no completion follows a request.
    captured: HashSet<StreamId>,
    /// How many requests still lack their completions.
    awaited: BTreeMap<Key, usize>,
    arrived: BTreeMap<Key, Vec<LateCompletion>>,
    held: VecDeque<Held>,
    plain_events: usize,
    held_bytes: usize,
    packer: Packer,
    unpacker: Unpacker,
    /// The number here of each stream that the unpacker has numbered.
    unpacked_ids: Vec<StreamId>,
}

#[derive(Debug)]
struct Held {
    /// Without its events, if those are in `packets`.
    batch: Batch,
    packets: Vec<Packet>,
    last_issued_ns: Option<u64>,
}

impl LateLatencies {
    pub(crate) fn new() -> io::Result<Self> {
        let (captured, awaited, arrived, held, unpacker, unpacked_ids) = Default::default();
        let (packer, plain_events, held_bytes) = (Packer::new()?, 0, 0);
        Ok(Self {
            captured,
            awaited,
            arrived,
            held,
            plain_events,
            held_bytes,
            packer,
            unpacker,
            unpacked_ids,
        })
    }

    /// Takes the next batch, and hands those that need wait no longer to `emit`.
    pub(crate) fn push(
        &mut self,
        batch: &Batch,
        mut emit: impl FnMut(&Batch) -> io::Result<()>,
    ) -> io::Result<()> {
        self.note(batch)?;
        if self.held.is_empty() && self.awaited.is_empty() && self.arrived.is_empty() {
            return emit(batch);
        }
        self.hold(batch)?;
        while let Some(oldest) = self.held.front() {
            let first_awaited_ns = self.awaited.first_key_value().map(|(key, _)| key.0);
            let must_wait = first_awaited_ns.is_some() && first_awaited_ns <= oldest.last_issued_ns;
            if must_wait && self.held_bytes <= MAX_HELD_BYTES {
                break;
            }
            self.release_oldest(&mut emit)?;
        }
        Ok(())
    }

    /// Hands on all that is held. Returns the completions that found no request.
    pub(crate) fn finish(
        mut self,
        mut emit: impl FnMut(&Batch) -> io::Result<()>,
    ) -> io::Result<Vec<LateCompletion>> {
        while !self.held.is_empty() {
            self.release_oldest(&mut emit)?;
        }
        Ok(self.arrived.into_values().flatten().collect())
    }

    fn note(&mut self, batch: &Batch) -> io::Result<()> {
        for stream in &batch.streams {
            if stream.setting.host.is_some() {
                self.captured.insert(stream.id);
            }
            // The packer knows each stream by its number.
            let mut declaration = Batch::default();
            let numbered = Stream::new(stream.id, stream.id.0.to_string(), Setting::default());
            declaration.streams.push(numbered.at(stream.layer));
            self.packer.push(&declaration, drop)?;
        }
        // A reader may hand on a completion a little before its request.
        for request in batch.requests.iter().filter(|request| is_unfinished(request)) {
            let key = (request.issued_ns, request.stream, request.op as u8);
            if self.captured.contains(&request.stream) && !self.arrived.contains_key(&key) {
                *self.awaited.entry(key).or_default() += 1;
            }
        }
        for late in &batch.late_completions {
            let key = (late.issued_ns, late.stream, late.op as u8);
            if self.arrived.len() < MAX_PLAIN_EVENTS * 4 {
                self.arrived.entry(key).or_default().push(*late);
            }
            match self.awaited.get_mut(&key) {
                Some(count @ 2..) => *count -= 1,
                _ => _ = self.awaited.remove(&key),
            }
        }
        Ok(())
    }

    fn hold(&mut self, batch: &Batch) -> io::Result<()> {
        let last_issued_ns = batch.requests.last().map(|last| last.issued_ns);
        let (mut kept, mut packets) = (Batch::default(), Vec::new());
        if self.plain_events < MAX_PLAIN_EVENTS {
            kept = batch.clone();
        } else {
            let mut events = batch.clone();
            (kept.streams, kept.until_ns) = (std::mem::take(&mut events.streams), batch.until_ns);
            self.packer.push(&events, |packet| packets.push(packet))?;
            packets.push(self.packer.flush()?);
        }
        let held = Held { batch: kept, packets, last_issued_ns };
        self.plain_events += held.batch.events();
        self.held_bytes += held.bytes();
        self.held.push_back(held);
        Ok(())
    }

    fn release_oldest(
        &mut self,
        emit: &mut impl FnMut(&Batch) -> io::Result<()>,
    ) -> io::Result<()> {
        let Some(mut held) = self.held.pop_front() else { return Ok(()) };
        self.plain_events -= held.batch.events();
        self.held_bytes -= held.bytes();
        self.fill_in(&mut held.batch);
        emit(&held.batch)?;
        for packet in &held.packets {
            let mut batch = self.unpack(packet)?;
            self.fill_in(&mut batch);
            emit(&batch)?;
        }
        while self
            .awaited
            .first_key_value()
            .is_some_and(|(key, _)| Some(key.0) <= held.last_issued_ns)
        {
            self.awaited.pop_first();
        }
        Ok(())
    }

    fn unpack(&mut self, packet: &Packet) -> io::Result<Batch> {
        let mut batch = self.unpacker.unpack(&packet.bytes).map_err(io::Error::other)?;
        for stream in batch.streams.drain(..) {
            if stream.id.index() == self.unpacked_ids.len() {
                self.unpacked_ids.push(StreamId(stream.name.parse().map_err(io::Error::other)?));
            }
        }
        for request in &mut batch.requests {
            request.stream = self.unpacked_ids[request.stream.index()];
        }
        for event in &mut batch.file_events {
            event.stream = self.unpacked_ids[event.stream.index()];
        }
        Ok(batch)
    }

    fn fill_in(&mut self, batch: &mut Batch) {
        for request in batch.requests.iter_mut().filter(|request| is_unfinished(request)) {
            let key = (request.issued_ns, request.stream, request.op as u8);
            let Some(completions) = self.arrived.get_mut(&key) else { continue };
            if let Some(late) = completions.pop() {
                (request.latency_ns, request.error) = (Some(late.latency_ns), late.error);
            }
            if completions.is_empty() {
                self.arrived.remove(&key);
            }
        }
    }
}

impl Held {
    fn bytes(&self) -> usize {
        self.packets.iter().fold(size_of::<Self>(), |sum, packet| sum + packet.bytes.len())
    }
}

fn is_unfinished(request: &BlockRequest) -> bool {
    request.latency_ns.is_none() && request.error.is_none()
}
