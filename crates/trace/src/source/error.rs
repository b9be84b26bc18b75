//! What is wrong with an input, and where.

use std::fmt;

/// Why a trace cannot be read.
#[derive(Debug, thiserror::Error)]
#[error("{input}{place}: {cause}")]
pub struct ReadError {
    input: String,
    place: Location,
    cause: String,
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum Location {
    Whole,
    Line(u64),
    Row(u64),
    /// Counted after decompression.
    Byte(u64),
}

impl ReadError {
    pub(crate) fn new(input: &str, place: Location, cause: impl fmt::Display) -> Self {
        Self { input: input.to_owned(), place, cause: cause.to_string() }
    }

    pub(crate) fn with_cure(self, cure: &str) -> Self {
        Self { cause: format!("{} ({cure})", self.cause), ..self }
    }
}

impl fmt::Display for Location {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Whole => Ok(()),
            Self::Line(line) => write!(formatter, ", line {line}"),
            Self::Row(row) => write!(formatter, ", row {row}"),
            Self::Byte(byte) => write!(formatter, ", byte {byte}"),
        }
    }
}

/// Part of an input, short and harmless enough for a message.
pub(crate) fn quoted(text: &[u8]) -> String {
    const LONGEST: usize = 60;
    let more = if text.len() > LONGEST { "..." } else { "" };
    format!("{:?}{more}", String::from_utf8_lossy(&text[..text.len().min(LONGEST)]))
}
