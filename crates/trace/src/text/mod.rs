//! Text as people save it: its encodings, lines, fields and numbers.

pub(crate) mod cells;
pub(crate) mod escape;
mod fields;
pub(crate) mod number;

pub(crate) use self::fields::{Fields, Separator};
