//! Text as people save it: its encodings, lines, fields and numbers.

pub(crate) mod escape;
mod fields;
mod lines;
pub(crate) mod number;

pub(crate) use fields::{Fields, Separator};
pub(crate) use lines::{Line, LineFormat, Parsed, TextReader, as_utf8, sample_lines};
