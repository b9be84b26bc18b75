//! The native trace, `.iot`: a header, then batches in checksummed zstd blocks.

mod columns;
mod file_columns;

use std::io::{self, Write};

use iomold_proto::v1 as proto;
use prost::Message;

use self::columns::{Columns, Streams};
use crate::{
    Batch, Timebase,
    read::{Input, Pieces, Place, ReadError, Reader, Sink},
    write::Encoder,
};

const MAGIC: [u8; 8] = *b"\x89IOT\r\n\x1a\n";
const VERSION: u32 = 1;
/// Four little-endian words: stored length, decoded length, CRC-32 of the stored bytes, and
/// CRC-32 of those three. The last tells a damaged length from a file that ends early.
const BLOCK_HEADER_BYTES: usize = 16;
const MAX_BLOCK_BYTES: usize = 32 << 20;
const ZSTD_LEVEL: i32 = 1;

pub(super) fn fits(head: &[u8]) -> bool {
    head.starts_with(&MAGIC[..4])
}

pub(crate) struct IotEncoder<W> {
    out: W,
    columns: Columns,
    compressor: zstd::bulk::Compressor<'static>,
}

impl<W: Write> IotEncoder<W> {
    pub(crate) fn new(mut out: W, timebase: Timebase) -> io::Result<Self> {
        out.write_all(&MAGIC)?;
        out.write_all(&VERSION.to_le_bytes())?;
        let compressor = zstd::bulk::Compressor::new(ZSTD_LEVEL)?;
        let mut encoder = Self { out, columns: Columns::default(), compressor };
        let Timebase { origin_unix_ns, start_ns } = timebase;
        let timebase = Some(proto::Timebase { origin_unix_ns, start_ns });
        encoder.write_block(&proto::Batch {
            timebase,
            until_ns: start_ns,
            ..proto::Batch::default()
        })?;
        Ok(encoder)
    }

    fn write_block(&mut self, batch: &proto::Batch) -> io::Result<()> {
        let payload = batch.encode_to_vec();
        if payload.len() > MAX_BLOCK_BYTES {
            return Err(io::Error::other("a block would be over 32 MiB"));
        }
        let stored = self.compressor.compress(&payload)?;
        let words = [stored.len() as u32, payload.len() as u32, crc32fast::hash(&stored)]
            .map(u32::to_le_bytes);
        let checksum = crc32fast::hash(words.as_flattened()).to_le_bytes();
        self.out.write_all(&[words.as_flattened(), &checksum, &stored].concat())?;
        self.out.flush()
    }
}

impl<W: Write + Send> Encoder<W> for IotEncoder<W> {
    fn write(&mut self, batch: &Batch) -> io::Result<()> {
        self.columns.add_streams(&batch.streams);
        // In order of time across the layers, so that a block's end holds for both.
        let (mut requests, mut events) =
            (batch.requests.iter().peekable(), batch.file_events.iter().peekable());
        loop {
            let next_event_ns = events.peek().map_or(u64::MAX, |event| event.issued_ns);
            if let Some(request) = requests.next_if(|request| request.issued_ns <= next_event_ns) {
                self.columns.add_request(request, batch.hashes_of(request));
            } else if let Some(event) = events.next() {
                self.columns.add_file_event(event, batch.details_of(event));
            } else {
                break;
            }
            if self.columns.is_full() {
                self.flush()?;
            }
        }
        self.columns.add_rest(batch);
        if self.columns.is_full() { self.flush() } else { Ok(()) }
    }

    fn flush(&mut self) -> io::Result<()> {
        let block = self.columns.take();
        self.write_block(&block)
    }

    fn finish(mut self: Box<Self>, _: &mut Vec<String>) -> io::Result<W> {
        let block = proto::Batch { is_last: true, ..self.columns.take() };
        self.write_block(&block)?;
        Ok(self.out)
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
        pieces.peek(MAGIC.len() + 4).map_err(|error| sink.error(Place::Whole, error))?;
        pieces.take(MAGIC.len() + 4);
        (sink.has_depths, sink.has_waits) = (true, true);
        Ok(Self { pieces, streams: Streams::default() })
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

impl Reader for IotReader {
    fn read(&mut self, sink: &mut Sink) -> Result<bool, ReadError> {
        let place = Place::Byte(self.pieces.position);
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
        let decoded = block.and_then(|block| columns::decode(block, &mut self.streams, sink));
        decoded.or_else(|cause| sink.bad(place, format!("this block is corrupt: {cause}")))?;

        if is_last && self.pieces.peek(1).map_or(true, |rest| !rest.is_empty()) {
            sink.bad(Place::Byte(self.pieces.position), "the file goes on past the trace's end")?;
        }
        Ok(!is_last)
    }
}
