//! Traces that are tables of text, one request to a row.

mod detect;
mod rows;

pub(super) use self::detect::detect;
