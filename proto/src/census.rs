//! Decodes untrusted messages in bounded memory. An empty message takes two bytes in a file and
//! hundreds in memory, so a limit on bytes is not enough: the parts are counted first.

use prost::{
    DecodeError, Message,
    encoding::{DecodeContext, WireType, decode_key, decode_varint, skip_field},
};

use crate::v1;

/// The most streams in a model or a trace.
pub const MAX_STREAMS: usize = 8192;

/// Why a message was not decoded.
#[derive(Debug, thiserror::Error)]
pub enum Refusal {
    /// It is past a limit.
    #[error("it has more than {limit} {unit}")]
    TooMany {
        /// The limit.
        limit: usize,
        /// What is counted.
        unit: &'static str,
    },
    /// It is not protobuf, or not this message.
    #[error(transparent)]
    Malformed(#[from] DecodeError),
}

/// The numbers of the fields that repeat or hold some that do, and their own shapes.
struct Shape(&'static [(u32, Shape)]);

const LEAF: Shape = Shape(&[]);
const FILE_SYSTEM: Shape = Shape(&[(2, LEAF)]);
const SETTING: Shape = Shape(&[(2, Shape(&[(15, FILE_SYSTEM)]))]);
const TIMELINE: Shape = Shape(&[(6, LEAF)]);
const MATRICES: Shape = Shape(&[(2, LEAF)]);
const BLOCK: Shape = Shape(&[(1, LEAF), (2, TIMELINE), (3, MATRICES), (5, LEAF), (7, LEAF)]);
#[rustfmt::skip]
const FILES: Shape = Shape(&[
    (1, LEAF), (2, LEAF), (9, LEAF), (11, LEAF), (12, LEAF), (13, LEAF), (14, LEAF), (15, LEAF), (16, LEAF),
]);
const MODEL: Shape = Shape(&[(4, Shape(&[(2, SETTING), (5, BLOCK), (8, FILES)])), (7, LEAF)]);
const BATCH: Shape = Shape(&[
    (1, Shape(&[(3, SETTING)])),
    (2, Shape(&[(14, LEAF)])),
    (3, LEAF),
    (4, LEAF),
    (10, Shape(&[(2, LEAF)])),
]);

/// Decodes a model of at most 4,194,304 parts.
pub fn decode_model(payload: &[u8]) -> Result<v1::Model, Refusal> {
    count(payload, &Shape(&[(4, LEAF)]), &mut 0, (MAX_STREAMS, "streams"))?;
    count(payload, &MODEL, &mut 0, (4 << 20, "parts"))?;
    Ok(v1::Model::decode(payload)?)
}

/// Decodes a batch of at most 262,144 parts.
pub fn decode_batch(payload: &[u8]) -> Result<v1::Batch, Refusal> {
    count(payload, &BATCH, &mut 0, (1 << 18, "parts"))?;
    Ok(v1::Batch::decode(payload)?)
}

fn count(
    mut message: &[u8],
    shape: &Shape,
    total: &mut usize,
    (limit, unit): (usize, &'static str),
) -> Result<(), Refusal> {
    // A leaf may be a string, which does not parse as fields.
    while !message.is_empty() && !shape.0.is_empty() {
        let (number, wire_type) = decode_key(&mut message)?;
        let mut content = message;
        skip_field(wire_type, number, &mut message, DecodeContext::default())?;
        let field = shape.0.iter().find(|(listed, _)| *listed == number);
        if let (Some((_, shape)), WireType::LengthDelimited) = (field, wire_type) {
            *total += 1;
            if *total > limit {
                return Err(Refusal::TooMany { limit, unit });
            }
            let length = decode_varint(&mut content)? as usize;
            count(&content[..length], shape, total, (limit, unit))?;
        }
    }
    Ok(())
}
