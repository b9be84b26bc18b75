//! The trace formats, and how they are told apart.

pub(crate) mod blk;
mod column;
pub(crate) mod csv;
pub(crate) mod encoder;
mod file_csv;
mod file_row;
pub(crate) mod iolog;
pub(crate) mod iot;
pub(crate) mod parquet;
mod pcap;
mod table;
mod vscsi;

use crate::{
    options::{Format, ReadOptions, ambiguous},
    source::{Input, ReadError, Reader, Sink, TextReader, as_utf8, sample_lines},
};

/// Opens an input in any format but blktrace's, whose files are opened together.
pub(crate) fn open(
    input: Input,
    options: &ReadOptions,
    sink: &mut Sink,
) -> Result<(Format, Box<dyn Reader>), ReadError> {
    let head = input.head();
    if head.is_empty() {
        return Err(input.error("it is empty"));
    }
    if let Some(problem) = not_a_trace(head) {
        return Err(input.error(problem));
    }
    let allows = |format: Format| {
        options.columns.is_none() && options.format.is_none_or(|chosen| chosen == format)
    };
    let is = |format: Format, fits: bool| allows(format) && (fits || options.format.is_some());

    if is(Format::Iot, iot::fits(head)) {
        return Ok((Format::Iot, Box::new(iot::IotReader::open(input, sink)?)));
    }
    if is(Format::Parquet, head.starts_with(b"PAR1")) {
        return Ok((Format::Parquet, Box::new(parquet::ParquetReader::open(input, sink)?)));
    }
    if is(Format::Pcap, pcap::fits(head)) {
        return Ok((Format::Pcap, Box::new(pcap::PcapReader::open(input, sink)?)));
    }
    let mut versions = vscsi::versions_that_fit(head);
    versions.retain(|version| allows(*version) || allows(Format::Vscsi));
    match (&versions[..], options.format) {
        (&[version], _) | (_, Some(version @ (Format::Vscsi1 | Format::Vscsi2))) => {
            return Ok((Format::Vscsi, Box::new(vscsi::VscsiReader::new(input, version))));
        }
        ([], Some(Format::Vscsi)) => {
            return Err(input.error("it is not a vscsi trace of version 1 or 2"));
        }
        ([], _) => {}
        (several, _) => return Err(input.error(ambiguous(several.iter().copied()))),
    }

    let input = as_utf8(input)?;
    let sample = sample_lines(&input);
    if let Some(rows) = file_csv::FileRows::detect(&sample).filter(|_| allows(Format::Csv)) {
        return Ok((Format::Csv, Box::new(TextReader::new(input, rows))));
    }
    if is(Format::Iolog, iolog::fits(&sample)) {
        return Ok((Format::Iolog, Box::new(TextReader::new(input, iolog::IologLines::default()))));
    }
    if is(Format::Blkparse, blk::text_fits(&sample)) {
        return Ok((
            Format::Blkparse,
            Box::new(TextReader::new(input, blk::BlkparseLines::default())),
        ));
    }
    let table = table::detect(&sample, options, sink).map_err(|problem| input.error(problem))?;
    Ok((table.format(), Box::new(TextReader::new(input, table))))
}

/// Files that people may well pass for a trace.
fn not_a_trace(head: &[u8]) -> Option<&'static str> {
    if head.starts_with(b"\x89IOM") {
        Some("it is a model, and a trace is needed here")
    } else if head.starts_with(b"PK\x03\x04") {
        Some("it is a zip archive or a workbook; unpack it, or save it as CSV")
    } else if head.get(257..262) == Some(b"ustar") && head[..100].ends_with(&[0]) {
        Some("it is a tar archive; unpack it, or pipe one member in with `tar -xOf`")
    } else {
        None
    }
}
