//! The `.iom` file: a checked header around zstd-compressed protobuf.

mod decode;
mod encode;
mod files;
mod matrices;
mod samples;
mod timeline;

use std::io::{self, Read};

use iomold_proto::{Refusal, v1 as proto};
use prost::Message;

pub(crate) use self::decode::{MAX_REQUESTS, MAX_ROWS};
use crate::Model;

/// Like PNG's, this shows when a file has been handled as text.
const MAGIC: [u8; 8] = *b"\x89IOM\r\n\x1a\n";
const VERSION: u32 = 1;
/// The magic, then four little-endian words: version, stored length, decoded length, CRC-32.
const HEADER_BYTES: usize = 24;
const CHECKSUM_AT: usize = 20;
const MAX_BYTES: u32 = 256 << 20;
/// Higher levels gain about a hundredth, for several times the memory.
const ZSTD_LEVEL: i32 = 12;

/// Why a model cannot be read or written.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum FileError {
    /// It does not start as a model does.
    #[error("it is not an iomold model")]
    NotAModel,
    /// It ends early.
    #[error("it is cut short, at {found} of at least {expected} bytes; copy it again")]
    Truncated {
        /// Its length.
        found: usize,
        /// The length that it should have.
        expected: usize,
    },
    /// A later iomold wrote it.
    #[error(
        "it has format version {0} and this iomold reads up to version {VERSION}; upgrade iomold"
    )]
    Newer(u32),
    /// Its bytes have changed, or contradict each other.
    #[error("it is corrupt: {0}")]
    Corrupt(String),
    /// It is past a limit.
    #[error("it is too large: a model has at most {limit} {unit}")]
    TooLarge {
        /// The limit.
        limit: usize,
        /// What is counted.
        unit: &'static str,
    },
    /// The reader failed.
    #[error(transparent)]
    Io(#[from] io::Error),
}

/// What is wrong with a stream.
type Checked<T> = Result<T, &'static str>;

fn ensure(holds: bool, problem: &'static str) -> Checked<()> {
    holds.then_some(()).ok_or(problem)
}

fn corrupt(cause: impl std::fmt::Display) -> FileError {
    FileError::Corrupt(cause.to_string())
}

fn checked_length(bytes: usize) -> Result<u32, FileError> {
    let length = u32::try_from(bytes).ok().filter(|length| *length <= MAX_BYTES);
    length.ok_or(FileError::TooLarge { limit: MAX_BYTES as usize, unit: "bytes" })
}

impl Model {
    /// The content of this model's `.iom` file.
    pub fn to_bytes(&self) -> Result<Vec<u8>, FileError> {
        let message = proto::Model::from(self);
        decode::check_rows(&message)?;
        pack(&message.encode_to_vec())
    }

    /// Reads a `.iom` file, and checks all of it.
    pub fn read(reader: impl Read) -> Result<Self, FileError> {
        match iomold_proto::decode_model(&unpack(reader)?) {
            Ok(model) => model.try_into(),
            Err(Refusal::TooMany { limit, unit }) => Err(FileError::TooLarge { limit, unit }),
            Err(Refusal::Malformed(cause)) => Err(corrupt(cause)),
        }
    }

    /// Whether a file that starts with `head` is meant to be a model, whole or damaged.
    pub fn is_file_start(head: &[u8]) -> bool {
        head.starts_with(&MAGIC[..4])
    }
}

fn pack(payload: &[u8]) -> Result<Vec<u8>, FileError> {
    let decoded_bytes = checked_length(payload.len())?;
    let stored = zstd::bulk::compress(payload, ZSTD_LEVEL)?;
    let mut file = MAGIC.to_vec();
    for word in [VERSION, checked_length(stored.len())?, decoded_bytes] {
        file.extend(word.to_le_bytes());
    }
    file.extend(checksum(&file, &stored).to_le_bytes());
    file.extend(stored);
    Ok(file)
}

fn unpack(mut reader: impl Read) -> Result<Vec<u8>, FileError> {
    let mut header = Vec::new();
    reader.by_ref().take(HEADER_BYTES as u64).read_to_end(&mut header)?;
    if header.iter().zip(MAGIC).any(|(found, expected)| *found != expected) {
        let was_text = header.get(1..4) == Some(b"IOM");
        return Err(if was_text { corrupt("it was copied as text") } else { FileError::NotAModel });
    }
    let (words, _) = header.as_chunks();
    let &[_, _, version, stored_bytes, decoded_bytes, expected_checksum] = words else {
        return Err(FileError::Truncated { found: header.len(), expected: HEADER_BYTES });
    };
    if u32::from_le_bytes(version) > VERSION {
        return Err(FileError::Newer(u32::from_le_bytes(version)));
    }
    let stored_bytes = checked_length(u32::from_le_bytes(stored_bytes) as usize)? as usize;
    let decoded_bytes = checked_length(u32::from_le_bytes(decoded_bytes) as usize)? as usize;

    let mut stored = Vec::new();
    reader.take(stored_bytes as u64 + 1).read_to_end(&mut stored)?;
    if stored.len() < stored_bytes {
        let (found, expected) = (HEADER_BYTES + stored.len(), HEADER_BYTES + stored_bytes);
        return Err(FileError::Truncated { found, expected });
    }
    if stored.len() > stored_bytes {
        return Err(corrupt(format!(
            "it goes on past its end at byte {}",
            HEADER_BYTES + stored_bytes
        )));
    }
    if checksum(&header[..CHECKSUM_AT], &stored) != u32::from_le_bytes(expected_checksum) {
        return Err(corrupt("its checksum does not match"));
    }
    zstd::bulk::decompress(&stored, decoded_bytes).map_err(corrupt)
}

fn checksum(header: &[u8], stored: &[u8]) -> u32 {
    let mut hasher = crc32fast::Hasher::new();
    hasher.update(header);
    hasher.update(stored);
    hasher.finalize()
}

#[cfg(test)]
mod tests;
