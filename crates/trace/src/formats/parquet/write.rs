use std::{
    fmt::Write as _,
    io::{self, Write},
    num::NonZero,
    ops::Range,
    sync::Arc,
};

use iomold_events::{Batch, BlockRequest, Cause, Layer, Timebase};
use parquet::{
    basic::{Compression, Encoding, ZstdLevel},
    data_type::{ByteArray, ByteArrayType, Int64Type},
    errors::ParquetError,
    file::{
        metadata::KeyValue,
        properties::{EnabledStatistics, WriterProperties},
        writer::SerializedFileWriter,
    },
    schema::parser::parse_message_type,
};

use super::schema::{ORIGIN_KEY, required_columns};
use crate::{
    formats::{column::ColumnType, csv, encoder::Encoder, file_row},
    text::{cells, escape},
};

const GROUP_ROWS: usize = 1 << 17;
const GROUP_HASHES: usize = 1 << 20;

pub(crate) struct ParquetEncoder<W: Write + Send> {
    /// It moves into `file` once the layer, and so the schema, is known.
    out: Option<W>,
    file: Option<SerializedFileWriter<W>>,
    timebase: Timebase,
    layer: Option<Layer>,
    group: Group,
}

/// Rows of one layer.
#[derive(Default)]
struct Group {
    rows: Batch,
    streams: Vec<(String, Layer)>,
}

impl<W: Write + Send> ParquetEncoder<W> {
    pub(crate) fn new(out: W, timebase: Timebase) -> Self {
        Self { out: Some(out), file: None, timebase, layer: None, group: Group::default() }
    }

    fn write_group(&mut self) -> Result<(), ParquetError> {
        let layer = self.layer.unwrap_or_default();
        if let Some(out) = self.out.take() {
            self.file = Some(begin(out, self.timebase, layer)?);
        }
        let rows = self.group.rows.events();
        let Some(file) = self.file.as_mut().filter(|_| rows > 0) else { return Ok(()) };
        let mut group = file.next_row_group()?;
        for (index, (name, kind)) in csv::columns(layer).iter().enumerate() {
            let mut column = group
                .next_column()?
                .ok_or_else(|| ParquetError::General(format!("no column {name}")))?;
            for first in (0..rows).step_by(4096) {
                let (rows, mut presence) = (first..rows.min(first + 4096), Vec::new());
                let is_optional = index >= required_columns(layer);
                if *kind == ColumnType::Number {
                    let values = self.group.numbers(name, rows, &mut presence);
                    column.typed::<Int64Type>().write_batch(
                        &values,
                        is_optional.then_some(&presence),
                        None,
                    )?;
                } else {
                    let values = self.group.texts(name, rows, &mut presence);
                    column.typed::<ByteArrayType>().write_batch(
                        &values,
                        is_optional.then_some(&presence),
                        None,
                    )?;
                }
            }
            column.close()?;
        }
        group.close()?;
        self.group.rows.clear();
        Ok(())
    }

    fn write_group_if_full(&mut self) -> io::Result<()> {
        let rows = &self.group.rows;
        let is_full = rows.events() == GROUP_ROWS || rows.hash_count() >= GROUP_HASHES;
        if is_full { self.write_group().map_err(into_io) } else { Ok(()) }
    }
}

fn begin<W: Write + Send>(
    out: W,
    timebase: Timebase,
    layer: Layer,
) -> Result<SerializedFileWriter<W>, ParquetError> {
    let mut fields = String::new();
    for (index, (name, kind)) in csv::columns(layer).iter().enumerate() {
        let presence = if index < required_columns(layer) { "required" } else { "optional" };
        let _ = match kind {
            ColumnType::Number => write!(fields, "{presence} int64 {name};"),
            ColumnType::Text => write!(fields, "{presence} binary {name} (STRING);"),
        };
    }
    let origin = timebase
        .origin_unix_ns
        .map(|ns| vec![KeyValue::new(ORIGIN_KEY.to_owned(), ns.to_string())]);
    let mut properties = WriterProperties::builder()
        .set_compression(Compression::ZSTD(ZstdLevel::default()))
        // Statistics by page would be held in memory until the file ends.
        .set_statistics_enabled(EnabledStatistics::Chunk)
        .set_offset_index_disabled(true)
        .set_key_value_metadata(origin);
    for name in ["time_ns", "offset", "latency_ns", "queue_ns", "waits_for_ns", "think_ns"] {
        let encoding =
            if name == "time_ns" { Encoding::DELTA_BINARY_PACKED } else { Encoding::PLAIN };
        properties = properties
            .set_column_dictionary_enabled(name.into(), false)
            .set_column_encoding(name.into(), encoding);
    }
    let schema = parse_message_type(&format!("message requests {{ {fields} }}"))?;
    SerializedFileWriter::new(out, Arc::new(schema), Arc::new(properties.build()))
}

impl Group {
    fn numbers(&self, column: &str, rows: Range<usize>, presence: &mut Vec<i16>) -> Vec<i64> {
        let values = rows.map(|row| match self.rows.requests.get(row) {
            Some(request) => number(column, request),
            None => file_row::number(column, &self.rows.file_events[row]),
        });
        let values = values.inspect(|value| presence.push(value.is_some().into()));
        values.flatten().map(u64::cast_signed).collect()
    }

    fn texts(&self, column: &str, rows: Range<usize>, presence: &mut Vec<i16>) -> Vec<ByteArray> {
        let (mut values, mut cell) = (Vec::<ByteArray>::new(), Vec::new());
        for row in rows {
            cell.clear();
            self.text(column, row, &mut cell);
            presence.push((!cell.is_empty()).into());
            // A repeat shares the bytes of the value before it.
            let repeat = values.last().filter(|last| last.data() == cell).cloned();
            if !cell.is_empty() {
                values.push(repeat.unwrap_or_else(|| cell.clone().into()));
            }
        }
        values
    }

    fn text(&self, column: &str, row: usize, cell: &mut Vec<u8>) {
        let name = |name: &[u8], cell: &mut Vec<u8>| escape::escape(name, |_, _| false, cell);
        let (request, events) = (self.rows.requests.get(row), &self.rows.file_events);
        let id = request.map_or_else(|| events[row].stream, |request| request.stream);
        let (stream, layer) = self
            .streams
            .get(id.index())
            .map_or(("", Layer::Syscall), |(name, layer)| (name, *layer));
        if column == "stream" {
            return name(stream.as_bytes(), cell);
        }
        let Some(request) = request else {
            return file_row::text(
                column,
                (&events[row], self.rows.details_of(&events[row])),
                layer,
                name,
                cell,
            );
        };
        match column {
            "process" => name(request.submitter.name.as_bytes(), cell),
            "op" => cell.extend_from_slice(request.op.name().as_bytes()),
            "cause" => cell.extend_from_slice(request.cause.map_or("", Cause::name).as_bytes()),
            "flags" => cells::push_flags(request.flags, cell),
            _ => cells::push_hashes(self.rows.hashes_of(request), cell),
        }
    }
}

fn number(column: &str, request: &BlockRequest) -> Option<u64> {
    let widened = |value: Option<NonZero<u32>>| value.map(|value| value.get().into());
    match column {
        "time_ns" => Some(request.issued_ns),
        "offset" => Some(request.offset),
        "size" => Some(request.size.into()),
        "latency_ns" => request.latency_ns,
        "pid" => widened(request.submitter.pid),
        "tid" => widened(request.submitter.tid),
        "cgroup" => request.submitter.cgroup.map(NonZero::get),
        "queue_ns" => request.queue_ns,
        "waits_for_ns" => request.wait.map(|wait| wait.earlier_ns.get()),
        "think_ns" => request.wait.map(|wait| wait.think_ns),
        "in_flight" => widened(request.in_flight),
        _ => widened(request.error.map(Into::into)),
    }
}

/// Keeps a full disk looking like one.
fn into_io(error: ParquetError) -> io::Error {
    match error {
        ParquetError::External(cause) => io::Error::other(cause),
        other => io::Error::other(other),
    }
}

impl<W: Write + Send> Encoder<W> for ParquetEncoder<W> {
    fn write(&mut self, batch: &Batch) -> io::Result<()> {
        csv::choose_layer(&mut self.layer, batch)?;
        let streams = &mut self.group.streams;
        for stream in &batch.streams {
            streams.resize(streams.len().max(stream.id.index() + 1), <_>::default());
            streams[stream.id.index()] = (stream.name.clone(), stream.layer);
        }
        for request in &batch.requests {
            self.group.rows.push(*request, batch.hashes_of(request));
            self.write_group_if_full()?;
        }
        for event in &batch.file_events {
            self.group.rows.push_file(*event, batch.details_of(event));
            self.write_group_if_full()?;
        }
        Ok(())
    }

    fn finish(mut self: Box<Self>, _: &mut Vec<String>) -> io::Result<W> {
        self.write_group().map_err(into_io)?;
        self.file.ok_or(io::ErrorKind::BrokenPipe)?.into_inner().map_err(into_io)
    }
}
