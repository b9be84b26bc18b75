//! The header of a file, and the checked and compressed blocks that follow it.

use std::io::{self, Write};

use iomold_events::Timebase;
use iomold_proto::v1 as proto;
use prost::Message;

pub(super) const MAGIC: [u8; 8] = *b"\x89IOT\r\n\x1a\n";

pub(super) const VERSION: u32 = 1;

/// Four little-endian words: stored length, decoded length, CRC-32 of the stored bytes, and
/// CRC-32 of those three. The last tells a damaged length from a file that ends early.
pub(super) const BLOCK_HEADER_BYTES: usize = 16;

pub(super) const MAX_BLOCK_BYTES: usize = 32 << 20;

pub(super) const ZSTD_LEVEL: i32 = 1;

pub(super) struct BlockWriter<W> {
    pub(super) out: W,
    pub(super) compressor: zstd::bulk::Compressor<'static>,
}

impl<W: Write> BlockWriter<W> {
    pub(super) fn new(mut out: W, timebase: Timebase) -> io::Result<Self> {
        out.write_all(&MAGIC)?;
        out.write_all(&VERSION.to_le_bytes())?;
        let mut writer = Self { out, compressor: zstd::bulk::Compressor::new(ZSTD_LEVEL)? };
        let Timebase { origin_unix_ns, start_ns } = timebase;
        let timebase = Some(proto::Timebase { origin_unix_ns, start_ns });
        writer.write(&proto::Batch { timebase, until_ns: start_ns, ..proto::Batch::default() })?;
        Ok(writer)
    }

    pub(super) fn write(&mut self, batch: &proto::Batch) -> io::Result<()> {
        let payload = batch.encode_to_vec();
        if payload.len() > MAX_BLOCK_BYTES {
            return Err(io::Error::other("a block would be over 32 MiB"));
        }
        let stored = self.compressor.compress(&payload)?;
        self.write_stored(&stored, payload.len())
    }

    pub(super) fn write_stored(&mut self, stored: &[u8], decoded_bytes: usize) -> io::Result<()> {
        let words = [stored.len() as u32, decoded_bytes as u32, crc32fast::hash(stored)]
            .map(u32::to_le_bytes);
        let checksum = crc32fast::hash(words.as_flattened()).to_le_bytes();
        self.out.write_all(&[words.as_flattened(), &checksum, stored].concat())?;
        self.out.flush()
    }
}

/// Readers allow more than is written, so that the writer's choice can change.
pub(super) const MAX_BLOCK_REQUESTS: usize = 1 << 16;
