//! The native trace, `.iot`: a header, then batches in checksummed zstd blocks.

mod blocks;
mod columns;
mod decode;
mod destination;
mod file_columns;
mod packet;

use std::io::{self, Write};

use iomold_events::{
    Batch, BlockRequest, FileDetails, FileEvent, Layer, MAX_STREAMS, Setting, StreamId, Timebase,
};
use iomold_proto::v1 as proto;

pub use self::packet::{MAX_PACKET_BYTES, Packer, Packet, Unpacker};
use self::{
    blocks::{BLOCK_HEADER_BYTES, BlockWriter, MAGIC, MAX_BLOCK_BYTES, VERSION},
    columns::Columns,
    destination::{Destination, Streams},
};
use super::encoder::Encoder;
use crate::source::{Input, Location, Pieces, ReadError, Reader, Sink};

pub(super) fn fits(head: &[u8]) -> bool {
    head.starts_with(&MAGIC[..4])
}

pub(crate) struct IotEncoder<W> {
    blocks: BlockWriter<W>,
    columns: Columns,
}

impl<W: Write> IotEncoder<W> {
    pub(crate) fn new(out: W, timebase: Timebase) -> io::Result<Self> {
        Ok(Self { blocks: BlockWriter::new(out, timebase)?, columns: Columns::default() })
    }
}

impl<W: Write + Send> Encoder<W> for IotEncoder<W> {
    fn write(&mut self, batch: &Batch) -> io::Result<()> {
        self.columns.add_streams(&batch.streams);
        self.columns.add_events(batch, |block| self.blocks.write(&block))
    }

    fn flush(&mut self) -> io::Result<()> {
        self.blocks.write(&self.columns.take())
    }

    fn finish(mut self: Box<Self>, _: &mut Vec<String>) -> io::Result<W> {
        self.blocks.write(&proto::Batch { is_last: true, ..self.columns.take() })?;
        Ok(self.blocks.out)
    }
}

pub(super) struct IotReader {
    pieces: Pieces,
    streams: Streams,
}

impl IotReader {
    pub(super) fn open(input: Input, sink: &mut Sink) -> Result<Self, ReadError> {
        let version = match input.head().split_first_chunk() {
            Some((&MAGIC, rest)) => rest.first_chunk().copied().map(u32::from_le_bytes),
            Some(_) => return Err(input.error("it is not an iomold trace, or was copied as text")),
            None => None,
        };
        match version {
            None => return Err(input.error("it is cut short within its header")),
            Some(newer) if newer > VERSION => {
                return Err(input.error(format!("it has format version {newer} and this iomold reads up to version {VERSION}; upgrade iomold")));
            }
            Some(_) => {}
        }
        let mut pieces = Pieces::new(input);
        pieces.peek(MAGIC.len() + 4).map_err(|error| sink.error(Location::Whole, error))?;
        pieces.take(MAGIC.len() + 4);
        (sink.has_depths, sink.has_waits) = (true, true);
        Ok(Self { pieces, streams: Streams::default() })
    }

    fn accept(&mut self, block: proto::Batch, sink: &mut Sink) -> Result<(), String> {
        if let Some(proto::Timebase { origin_unix_ns, start_ns }) = block.timebase {
            (sink.clock.origin_unix_ns, sink.clock.span_ns) =
                (origin_unix_ns, Some((start_ns, start_ns)));
        }
        // These wait for the requests around them, so a file of nothing else could fill the memory.
        let waiting = &sink.extras;
        if waiting.streams.len() + block.streams.len() > 8 * MAX_STREAMS
            || waiting.late_completions.len() + waiting.losses.len() + waiting.tallies.len()
                > 1 << 20
        {
            return Err("there are too many other events between its requests".to_owned());
        }
        let until_ns = block.until_ns;
        decode::decode(block, &mut self.streams, sink)?;
        if let Some((_, end_ns)) = &mut sink.clock.span_ns {
            *end_ns = until_ns.max(*end_ns);
        }
        Ok(())
    }

    /// The next block's stored bytes, their checksum and their decoded length, unless it is cut off.
    fn next_block(&mut self) -> io::Result<Option<(&[u8], u32, usize)>> {
        let Some(header) =
            self.pieces.peek(BLOCK_HEADER_BYTES)?.first_chunk::<BLOCK_HEADER_BYTES>()
        else {
            return Ok(None);
        };
        let [stored, decoded, checksum, header_checksum] =
            std::array::from_fn(|i| u32::from_le_bytes(header.as_chunks().0[i]));
        if crc32fast::hash(&header[..12]) != header_checksum {
            return Err(io::Error::other(
                "a block's header is corrupt, and nothing after it can be found",
            ));
        }
        if decoded as usize > MAX_BLOCK_BYTES || stored as usize > 2 * MAX_BLOCK_BYTES {
            return Err(io::Error::other("a block is over 32 MiB"));
        }
        let length = BLOCK_HEADER_BYTES + stored as usize;
        let is_whole = self.pieces.peek(length)?.len() >= length;
        Ok(is_whole
            .then(|| (&self.pieces.take(length)[BLOCK_HEADER_BYTES..], checksum, decoded as usize)))
    }
}

impl Destination for Sink {
    fn declare(
        &mut self,
        name: &str,
        setting: Setting,
        layer: Layer,
    ) -> Result<Option<StreamId>, String> {
        Sink::declare(self, name, setting, layer)
    }

    #[inline]
    fn push(&mut self, request: BlockRequest, hashes: &[u64]) -> Result<(), String> {
        Sink::push(self, request, hashes)
    }

    fn push_file(&mut self, event: &FileEvent, details: FileDetails<'_>) -> Result<(), String> {
        Sink::push_file(self, event, details)
    }

    fn extras(&mut self) -> &mut Batch {
        &mut self.extras
    }
}

impl Reader for IotReader {
    fn read(&mut self, sink: &mut Sink) -> Result<bool, ReadError> {
        let place = Location::Byte(self.pieces.position);
        let (stored, checksum, decoded_bytes) = match self.next_block() {
            Ok(Some(block)) => block,
            Ok(None) => {
                sink.warn(
                    place,
                    "the trace is cut short here; it was read up to its last whole block",
                );
                return Ok(false);
            }
            Err(error) => return sink.bad(place, error).map(|()| false),
        };
        let block = (|| {
            if crc32fast::hash(stored) != checksum {
                return Err("its checksum does not match".to_owned());
            }
            let payload =
                zstd::bulk::decompress(stored, decoded_bytes).map_err(|error| error.to_string())?;
            iomold_proto::decode_batch(&payload).map_err(|error| error.to_string())
        })();
        let is_last = block.as_ref().is_ok_and(|block| block.is_last);
        let decoded = block.and_then(|block| self.accept(block, sink));
        decoded.or_else(|cause| sink.bad(place, format!("this block is corrupt: {cause}")))?;

        if is_last && self.pieces.peek(1).map_or(true, |rest| !rest.is_empty()) {
            sink.bad(
                Location::Byte(self.pieces.position),
                "the file goes on past the trace's end",
            )?;
        }
        Ok(!is_last)
    }
}
