//! Writes iomold's CSV, and spells the cells that Parquet shares with it. `table` reads it.

use std::{
    io::{self, Write},
    num::NonZero,
};

use iomold_events::{Batch, Cause, Layer, ProcessName, StreamId};

use super::{
    column::{Column, ColumnType},
    encoder::Encoder,
    file_row,
};
use crate::text::{
    cells::{push_flags, push_hashes},
    escape,
};

pub(super) const BLOCK_COLUMNS: [Column; 18] = [
    ("time_ns", ColumnType::Number),
    ("op", ColumnType::Text),
    ("offset", ColumnType::Number),
    ("size", ColumnType::Number),
    ("latency_ns", ColumnType::Number),
    ("flags", ColumnType::Text),
    ("stream", ColumnType::Text),
    ("process", ColumnType::Text),
    ("pid", ColumnType::Number),
    ("tid", ColumnType::Number),
    ("cgroup", ColumnType::Number),
    ("queue_ns", ColumnType::Number),
    ("in_flight", ColumnType::Number),
    ("error", ColumnType::Number),
    ("hashes", ColumnType::Text),
    ("waits_for_ns", ColumnType::Number),
    ("think_ns", ColumnType::Number),
    ("cause", ColumnType::Text),
];

pub(super) fn columns(layer: Layer) -> &'static [Column] {
    if layer == Layer::Block { &BLOCK_COLUMNS } else { &file_row::COLUMNS }
}

/// A table's first event decides its columns. Returns whether this batch has done so.
pub(super) fn choose_layer(chosen: &mut Option<Layer>, batch: &Batch) -> io::Result<bool> {
    let layer = match (batch.requests.is_empty(), batch.file_events.is_empty(), *chosen) {
        (true, true, _) => return Ok(false),
        (false, true, None | Some(Layer::Block)) => Layer::Block,
        (true, false, None | Some(Layer::Syscall)) => Layer::Syscall,
        _ => {
            let problem = "a table holds block requests or file events, not both; pick its streams with --stream, or write a .iot";
            return Err(io::Error::other(problem));
        }
    };
    Ok(chosen.replace(layer).is_none())
}

pub(crate) struct CsvEncoder<W> {
    out: W,
    layer: Option<Layer>,
    rows: Vec<u8>,
    streams: Vec<(Vec<u8>, Layer)>,
    /// The last process and its cell.
    process: (ProcessName, Vec<u8>),
}

impl<W: Write> CsvEncoder<W> {
    pub(crate) fn new(out: W) -> Self {
        Self {
            out,
            layer: None,
            rows: Vec::new(),
            streams: Vec::new(),
            process: Default::default(),
        }
    }

    fn write_header(&mut self) -> io::Result<()> {
        let names = columns(self.layer.unwrap_or_default()).iter().map(|(name, _)| *name);
        writeln!(self.out, "{}", names.collect::<Vec<_>>().join(","))
    }
}

impl<W: Write + Send> Encoder<W> for CsvEncoder<W> {
    fn write(&mut self, batch: &Batch) -> io::Result<()> {
        for stream in &batch.streams {
            self.streams.resize(self.streams.len().max(stream.id.index() + 1), <_>::default());
            let (cell, layer) = &mut self.streams[stream.id.index()];
            *layer = stream.layer;
            cell.clear();
            escape::to_cell(stream.name.as_bytes(), cell);
        }
        if choose_layer(&mut self.layer, batch)? {
            self.write_header()?;
        }
        let (rows, unknown) = (&mut self.rows, (Vec::new(), Layer::Syscall));
        let stream = |id: StreamId| self.streams.get(id.index()).unwrap_or(&unknown);
        rows.clear();
        for event in &batch.file_events {
            for (column, kind) in file_row::COLUMNS {
                if kind == ColumnType::Number {
                    number(rows, file_row::number(column, event));
                } else if column == "stream" {
                    text(rows, &stream(event.stream).0);
                } else {
                    file_row::text(
                        column,
                        (event, batch.details_of(event)),
                        stream(event.stream).1,
                        escape::to_cell,
                        rows,
                    );
                    rows.push(b',');
                }
            }
            rows.pop();
            rows.push(b'\n');
        }
        for request in &batch.requests {
            let submitter = &request.submitter;
            if submitter.name != self.process.0 {
                self.process.0 = submitter.name;
                self.process.1.clear();
                escape::to_cell(submitter.name.as_bytes(), &mut self.process.1);
            }
            number(rows, Some(request.issued_ns));
            text(rows, request.op.name().as_bytes());
            number(rows, Some(request.offset));
            number(rows, Some(request.size));
            number(rows, request.latency_ns);
            push_flags(request.flags, rows);
            rows.push(b',');
            text(rows, &stream(request.stream).0);
            text(rows, &self.process.1);
            number(rows, submitter.pid.map(NonZero::get));
            number(rows, submitter.tid.map(NonZero::get));
            number(rows, submitter.cgroup.map(NonZero::get));
            number(rows, request.queue_ns);
            number(rows, request.in_flight.map(NonZero::get));
            number(rows, request.error.map(NonZero::get));
            push_hashes(batch.hashes_of(request), rows);
            rows.push(b',');
            number(rows, request.wait.map(|wait| wait.earlier_ns.get()));
            number(rows, request.wait.map(|wait| wait.think_ns));
            rows.extend_from_slice(request.cause.map_or("", Cause::name).as_bytes());
            rows.push(b'\n');
        }
        self.out.write_all(rows)
    }

    fn finish(mut self: Box<Self>, _: &mut Vec<String>) -> io::Result<W> {
        if self.layer.is_none() {
            self.write_header()?;
        }
        Ok(self.out)
    }
}

#[inline]
fn text(row: &mut Vec<u8>, cell: &[u8]) {
    row.extend_from_slice(cell);
    row.push(b',');
}

#[inline]
fn number(row: &mut Vec<u8>, value: Option<impl itoa::Integer>) {
    let mut digits = itoa::Buffer::new();
    text(row, value.map_or("", |value| digits.format(value)).as_bytes());
}
