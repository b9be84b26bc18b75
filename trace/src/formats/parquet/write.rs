use std::{
    fmt::Write as _,
    io::{self, Write},
    num::NonZero,
    sync::Arc,
};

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

use super::{COLUMNS, Kind, ORIGIN_KEY, REQUIRED_COLUMNS};
use crate::{Batch, BlockRequest, Cause, Timebase, formats::csv, text::escape, write::Encoder};

const GROUP_ROWS: usize = 1 << 17;
const GROUP_HASHES: usize = 1 << 20;

pub(crate) struct ParquetEncoder<W: Write + Send> {
    file: SerializedFileWriter<W>,
    group: Batch,
    stream_names: Vec<String>,
}

impl<W: Write + Send> ParquetEncoder<W> {
    pub(crate) fn new(out: W, timebase: Timebase) -> io::Result<Self> {
        let mut fields = String::new();
        for (index, (name, kind)) in COLUMNS.into_iter().enumerate() {
            let presence = if index < REQUIRED_COLUMNS { "required" } else { "optional" };
            let _ = match kind {
                Kind::Number => write!(fields, "{presence} int64 {name};"),
                Kind::Text => write!(fields, "{presence} binary {name} (STRING);"),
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
        let schema =
            parse_message_type(&format!("message requests {{ {fields} }}")).map_err(into_io)?;
        let file = SerializedFileWriter::new(out, Arc::new(schema), Arc::new(properties.build()))
            .map_err(into_io)?;
        Ok(Self { file, group: Batch::default(), stream_names: Vec::new() })
    }

    fn write_group(&mut self) -> Result<(), ParquetError> {
        let mut group = self.file.next_row_group()?;
        for (index, (name, kind)) in COLUMNS.into_iter().enumerate() {
            let mut column = group
                .next_column()?
                .ok_or_else(|| ParquetError::General(format!("no column {name}")))?;
            for requests in self.group.requests.chunks(4096) {
                let mut presence: Vec<i16> = Vec::with_capacity(requests.len());
                let is_optional = index >= REQUIRED_COLUMNS;
                if kind == Kind::Number {
                    let values = requests
                        .iter()
                        .map(|request| number(name, request))
                        .inspect(|value| presence.push(value.is_some().into()));
                    let values: Vec<i64> = values.flatten().map(u64::cast_signed).collect();
                    column.typed::<Int64Type>().write_batch(
                        &values,
                        is_optional.then_some(&presence),
                        None,
                    )?;
                } else {
                    let (mut values, mut cell) = (Vec::<ByteArray>::new(), Vec::new());
                    for request in requests {
                        cell.clear();
                        text(name, request, &self.group, &self.stream_names, &mut cell);
                        presence.push((!cell.is_empty()).into());
                        // A repeat shares the bytes of the value before it.
                        let repeat = values.last().filter(|last| last.data() == cell).cloned();
                        values.extend(
                            (!cell.is_empty())
                                .then(|| repeat.unwrap_or_else(|| cell.clone().into())),
                        );
                    }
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
        self.group.clear();
        Ok(())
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

fn text(
    column: &str,
    request: &BlockRequest,
    group: &Batch,
    stream_names: &[String],
    cell: &mut Vec<u8>,
) {
    let mut name = |name: &[u8]| escape::escape(name, |_, _| false, cell);
    match column {
        "stream" => {
            name(stream_names.get(request.stream.index()).map_or("", String::as_str).as_bytes())
        }
        "process" => name(request.submitter.name.as_bytes()),
        "op" => cell.extend_from_slice(request.op.name().as_bytes()),
        "cause" => cell.extend_from_slice(request.cause.map_or("", Cause::name).as_bytes()),
        "flags" => csv::push_flags(request.flags, cell),
        _ => csv::push_hashes(group.hashes_of(request), cell),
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
        for stream in &batch.streams {
            self.stream_names
                .resize(self.stream_names.len().max(stream.id.index() + 1), String::new());
            self.stream_names[stream.id.index()].clone_from(&stream.name);
        }
        for request in &batch.requests {
            self.group.push(*request, batch.hashes_of(request));
            if self.group.requests.len() == GROUP_ROWS || self.group.hash_count() >= GROUP_HASHES {
                self.write_group().map_err(into_io)?;
            }
        }
        Ok(())
    }

    fn finish(mut self: Box<Self>, _: &mut Vec<String>) -> io::Result<W> {
        if !self.group.requests.is_empty() {
            self.write_group().map_err(into_io)?;
        }
        self.file.into_inner().map_err(into_io)
    }
}
