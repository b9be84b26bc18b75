//! Counts a payload's parts before it is decoded. An empty message takes two bytes there and
//! hundreds in memory, so a limit on bytes alone would not bound the memory.

use iomold_trace::MAX_STREAMS;
use prost::encoding::{DecodeContext, WireType, decode_key, decode_varint, skip_field};

use super::{FileError, corrupt};

const MAX_PARTS: usize = 4 << 20;

/// The numbers of a message's fields that hold messages or lists of strings, and their own shapes.
struct Shape(&'static [(u32, Shape)]);

const LEAF: Shape = Shape(&[]);
const FILE_SYSTEM: Shape = Shape(&[(2, LEAF)]);
const SETTING: Shape = Shape(&[(2, Shape(&[(15, FILE_SYSTEM)]))]);
const TIMELINE: Shape = Shape(&[(5, LEAF)]);
const PHASE: Shape = Shape(&[(1, LEAF)]);
const BLOCK: Shape = Shape(&[(1, LEAF), (2, TIMELINE), (3, LEAF), (4, PHASE), (6, LEAF)]);
const MODEL: Shape = Shape(&[(4, Shape(&[(2, SETTING), (5, BLOCK)]))]);

pub(super) fn check(payload: &[u8]) -> Result<(), FileError> {
    count(payload, &Shape(&[(4, LEAF)]), &mut 0, (MAX_STREAMS, "streams"))?;
    count(payload, &MODEL, &mut 0, (MAX_PARTS, "parts"))
}

fn count(
    mut message: &[u8],
    shape: &Shape,
    total: &mut usize,
    (limit, unit): (usize, &'static str),
) -> Result<(), FileError> {
    while !message.is_empty() {
        let (number, wire_type) = decode_key(&mut message).map_err(corrupt)?;
        let field = shape.0.iter().find(|(listed, _)| *listed == number);
        let (Some((_, shape)), WireType::LengthDelimited) = (field, wire_type) else {
            skip_field(wire_type, number, &mut message, DecodeContext::default())
                .map_err(corrupt)?;
            continue;
        };
        *total += 1;
        if *total > limit {
            return Err(FileError::TooLarge { limit, unit });
        }
        let length = decode_varint(&mut message).map_err(corrupt)? as usize;
        let part = message.split_off(..length).ok_or_else(|| corrupt("a field is cut short"))?;
        count(part, shape, total, (limit, unit))?;
    }
    Ok(())
}
