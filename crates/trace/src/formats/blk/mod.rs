//! blktrace, as its binary files and as blkparse's text. Both are events in a request's life,
//! which one assembler turns into requests.

mod assembler;
mod binary;
mod cpu_files;
mod event;
mod text;

pub(crate) use self::{
    binary::{BinaryReader, claims},
    cpu_files::name_of_set,
    text::{BlkparseLines, fits as text_fits},
};
