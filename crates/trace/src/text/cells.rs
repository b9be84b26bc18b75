//! Operations, flags and hashes as a table's cells spell them.

use std::io::Write;

use iomold_events::{BlockOp, Cause, Flags};

use super::escape;
use crate::source::quoted;

pub(crate) fn parse_op(word: &[u8]) -> Option<BlockOp> {
    BlockOp::ALL.into_iter().find(|op| op.name().as_bytes().eq_ignore_ascii_case(word))
}

pub(crate) fn parse_cause(word: &[u8]) -> Result<Option<Cause>, String> {
    if word.is_empty() {
        return Ok(None);
    }
    let cause = Cause::all().find(|cause| cause.name().as_bytes().eq_ignore_ascii_case(word));
    cause.map(Some).ok_or_else(|| format!("there is no cause {}", quoted(word)))
}

/// Such as `sync+fua`.
pub(crate) fn push_flags(flags: Flags, out: &mut Vec<u8>) {
    for (index, (_, name)) in
        Flags::NAMED.iter().filter(|(flag, _)| flags.contains(*flag)).enumerate()
    {
        if index > 0 {
            out.push(b'+');
        }
        out.extend_from_slice(name.as_bytes());
    }
}

#[inline]
pub(crate) fn parse_flags(text: &[u8]) -> Result<Flags, String> {
    let words = text.split(|byte| b"+|, ".contains(byte)).filter(|word| !word.is_empty());
    let flag = |word: &[u8]| {
        let found =
            Flags::NAMED.iter().find(|(_, name)| name.as_bytes().eq_ignore_ascii_case(word));
        found.map(|(flag, _)| *flag).ok_or_else(|| format!("there is no flag {}", quoted(word)))
    };
    words.map(flag).collect()
}

/// The prefix keeps a spreadsheet from taking a hash for a number.
pub(crate) fn push_hashes(hashes: &[u64], out: &mut Vec<u8>) {
    for (index, hash) in hashes.iter().enumerate() {
        let _ = write!(out, "{}0x{hash:016x}", if index > 0 { " " } else { "" });
    }
}

pub(crate) fn parse_hashes(text: &[u8], hashes: &mut Vec<u64>) -> Result<(), String> {
    for word in text.split(|byte| *byte == b' ').filter(|word| !word.is_empty()) {
        let hash = match word {
            [b'0', b'x' | b'X', digits @ ..] if digits.len() == 16 => escape::hexadecimal(digits),
            _ => None,
        };
        hashes.push(
            hash.ok_or_else(|| format!("the hash {} is not 0x and 16 digits", quoted(word)))?,
        );
    }
    Ok(())
}
