//! What every format's reader works with: bytes to take, a sink for records, and errors that say where.

mod error;
mod input;
pub(crate) mod limits;
mod lines;
mod pieces;
mod sink;
mod sorter;

pub use self::{
    error::ReadError,
    input::{Input, Progress},
};
pub(crate) use self::{
    error::{Location, quoted},
    input::{cpu_file_name, cpu_files, folder_of},
    limits::MAX_VALUE,
    lines::{Line, LineFormat, Parsed, TextReader, as_utf8, sample_lines},
    pieces::Pieces,
    sink::{Reader, Record, Sink, selects, too_many_streams},
    sorter::{Sorter, Timed},
};
