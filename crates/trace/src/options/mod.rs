//! What a user can say about how to read a trace.

mod format;
mod layouts;
mod mapping;
mod read;

pub use self::{
    format::Format,
    mapping::{ColumnMap, OpMap},
    read::ReadOptions,
};
pub(crate) use self::{
    format::ambiguous,
    layouts::{Field, LAYOUTS, Layout},
    mapping::Position,
};
