//! The blocks of a `.iot` one by one, to be sent over a network or held in memory.

use std::{fmt, io};

use iomold_events::{
    Batch, BlockRequest, FileDetails, FileEvent, Layer, MAX_STREAMS, Setting, Stream, StreamId,
    Timebase,
};
use iomold_proto::v1 as proto;
use prost::Message;

use super::{
    blocks::{BlockWriter, ZSTD_LEVEL},
    columns::Columns,
    decode,
    destination::{Destination, Streams},
};
use crate::source::limits::{MAX_VALUE, check_file_event, check_name, check_request, two_layers};

/// The most that a packet holds when decompressed. A [`Packer`] stays well below it.
pub const MAX_PACKET_BYTES: usize = 8 << 20;

/// Up to 16,384 events, by column and compressed.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Packet {
    /// One zstd frame, holding an `iomold.v1.Batch`.
    pub bytes: Vec<u8>,
    /// Its requests and file events.
    pub events: u64,
    /// No later packet holds an event from before this.
    pub until_ns: u64,
    decoded_bytes: usize,
}

/// Turns batches into packets.
pub struct Packer {
    columns: Columns,
    compressor: zstd::bulk::Compressor<'static>,
    /// By their ids, each with whether the packets since the last restart have declared it.
    streams: Vec<Option<(Stream, bool)>>,
}

impl Packer {
    /// One that knows no stream yet.
    pub fn new() -> io::Result<Self> {
        let compressor = zstd::bulk::Compressor::new(ZSTD_LEVEL)?;
        Ok(Self { columns: Columns::default(), compressor, streams: Vec::new() })
    }

    /// Adds the next batch, and hands each packet that fills up to `emit`.
    pub fn push(&mut self, batch: &Batch, mut emit: impl FnMut(Packet)) -> io::Result<()> {
        for stream in &batch.streams {
            self.streams.resize(self.streams.len().max(stream.id.index() + 1), None);
            self.streams[stream.id.index()] = Some((stream.clone(), false));
        }
        let used = (batch.streams.iter().map(|stream| stream.id))
            .chain(batch.requests.iter().map(|request| request.stream))
            .chain(batch.file_events.iter().map(|event| event.stream))
            .chain(batch.late_completions.iter().map(|late| late.stream))
            .chain(batch.tallies.iter().map(|tally| tally.stream))
            .chain(batch.losses.iter().map(|loss| loss.stream));
        for id in used {
            if let Some(Some((stream, is_declared @ false))) = self.streams.get_mut(id.index()) {
                self.columns.add_streams(std::slice::from_ref(stream));
                *is_declared = true;
            }
        }
        self.columns.add_events(batch, |block| pack(&block, &mut self.compressor).map(&mut emit))
    }

    /// Ends the packet being filled, which may be empty.
    pub fn flush(&mut self) -> io::Result<Packet> {
        pack(&self.columns.take(), &mut self.compressor)
    }

    /// After a flush, makes the packets to come readable without the earlier ones.
    pub fn restart(&mut self) {
        for (_, is_declared) in self.streams.iter_mut().flatten() {
            *is_declared = false;
        }
    }

    /// A `.iot` file of some consecutive packets of this packer's.
    pub fn trace(&self, timebase: Timebase, packets: &[Packet]) -> io::Result<Vec<u8>> {
        let mut blocks = BlockWriter::new(Vec::new(), timebase)?;
        let mut columns = Columns::default();
        for (stream, _) in self.streams.iter().flatten() {
            columns.add_streams(std::slice::from_ref(stream));
        }
        blocks.write(&columns.take())?;
        for packet in packets {
            blocks.write_stored(&packet.bytes, packet.decoded_bytes)?;
        }
        blocks.write(&proto::Batch { is_last: true, ..proto::Batch::default() })?;
        Ok(blocks.out)
    }
}

fn pack(block: &proto::Batch, compressor: &mut zstd::bulk::Compressor<'_>) -> io::Result<Packet> {
    let payload = block.encode_to_vec();
    let requests = block.requests.as_ref().map_or(0, |columns| columns.time_steps.len() as u64);
    let file_events = block.file_events.as_ref().map_or(0, |columns| columns.rows);
    let mut bytes = compressor.compress(&payload)?;
    // It comes with room for the worst case, and may be held for long.
    bytes.shrink_to_fit();
    let events = requests + u64::from(file_events);
    Ok(Packet { bytes, events, until_ns: block.until_ns, decoded_bytes: payload.len() })
}

impl fmt::Debug for Packer {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Packer").finish_non_exhaustive()
    }
}

/// Turns one source's packets, which it does not trust, back into batches.
#[derive(Debug, Default)]
pub struct Unpacker {
    ids: Streams,
    known: Known,
    until_ns: u64,
}

#[derive(Debug, Default)]
struct Known {
    ids: foldhash::HashMap<String, StreamId>,
    layers: Vec<Layer>,
    /// Of the last request, and of the last file event.
    latest_ns: [u64; 2],
}

impl Unpacker {
    /// The events of the next packet. Its streams are numbered anew, by name.
    pub fn unpack(&mut self, packet: &[u8]) -> Result<Batch, String> {
        let length = zstd::zstd_safe::get_frame_content_size(packet).ok().flatten();
        let length = length.ok_or("it is not a zstd frame that states its length")?;
        if length > MAX_PACKET_BYTES as u64 {
            return Err(format!("it is over {} MiB when decompressed", MAX_PACKET_BYTES >> 20));
        }
        let payload =
            zstd::bulk::decompress(packet, length as usize).map_err(|error| error.to_string())?;
        let block = iomold_proto::decode_batch(&payload).map_err(|error| error.to_string())?;
        self.until_ns = self.until_ns.max(block.until_ns);
        let mut batch = Batch::default();
        let rows = block.requests.as_ref().map_or(0, |columns| columns.time_steps.len());
        batch.requests.reserve(rows.min(super::blocks::MAX_BLOCK_REQUESTS));
        decode::decode(
            block,
            &mut self.ids,
            &mut Filling { known: &mut self.known, batch: &mut batch },
        )?;

        self.until_ns = self.known.latest_ns.into_iter().fold(self.until_ns, u64::max);
        if self.until_ns > MAX_VALUE / 2 {
            return Err("a time is beyond 146 years".to_owned());
        }
        let layers = &self.known.layers;
        if batch.late_completions.iter().any(|late| layers[late.stream.index()] != Layer::Block) {
            return Err("a stream of files has a late completion".to_owned());
        }
        if batch.tallies.iter().any(|tally| layers[tally.stream.index()] != Layer::Block) {
            return Err("a stream of files has a tally".to_owned());
        }
        batch.until_ns = self.until_ns;
        Ok(batch)
    }
}

struct Filling<'a> {
    known: &'a mut Known,
    batch: &'a mut Batch,
}

impl Filling<'_> {
    /// Returns the event's time, which is moved up if it would be out of order.
    #[inline]
    fn admit(&mut self, stream: StreamId, time_ns: u64, is_file: bool) -> Result<u64, String> {
        if (self.known.layers[stream.index()] != Layer::Block) != is_file {
            return Err("an event is not of its stream's layer".to_owned());
        }
        let latest_ns = &mut self.known.latest_ns[usize::from(is_file)];
        *latest_ns = time_ns.max(*latest_ns);
        Ok(*latest_ns)
    }
}

impl Destination for Filling<'_> {
    fn declare(
        &mut self,
        name: &str,
        setting: Setting,
        layer: Layer,
    ) -> Result<Option<StreamId>, String> {
        /// A setting is kept for as long as its stream. A real one has a few hundred bytes.
        const MAX_SETTING_BYTES: usize = 16 << 10;

        check_name(name)?;
        if setting.encoded_len() > MAX_SETTING_BYTES {
            return Err(format!("the setting of {name:?} is over {MAX_SETTING_BYTES} bytes"));
        }
        let Known { ids, layers, .. } = self.known;
        if layers.len() == MAX_STREAMS && !ids.contains_key(name) {
            return Err(format!("there are more than {MAX_STREAMS} streams"));
        }
        let id = *ids.entry(name.to_owned()).or_insert_with(|| {
            layers.push(layer);
            StreamId(layers.len() as u16 - 1)
        });
        if layers[id.index()] != layer {
            return Err(two_layers(name));
        }
        self.batch.streams.push(Stream::new(id, name.to_owned(), setting).at(layer));
        Ok(Some(id))
    }

    #[inline]
    fn push(&mut self, mut request: BlockRequest, hashes: &[u64]) -> Result<(), String> {
        check_request(&request, hashes)?;
        request.issued_ns = self.admit(request.stream, request.issued_ns, false)?;
        self.batch.push(request, hashes);
        Ok(())
    }

    fn push_file(&mut self, event: &FileEvent, details: FileDetails<'_>) -> Result<(), String> {
        check_file_event(event, details)?;
        let mut event = *event;
        event.issued_ns = self.admit(event.stream, event.issued_ns, true)?;
        self.batch.push_file(event, details);
        Ok(())
    }

    fn extras(&mut self) -> &mut Batch {
        self.batch
    }
}
