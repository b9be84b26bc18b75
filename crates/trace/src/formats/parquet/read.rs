//! Reads by column name, so that a file that another program has filtered or rewritten works too.

use std::{
    cell::Cell,
    fs::File,
    num::NonZero,
    panic::{self, AssertUnwindSafe},
    sync::Once,
};

use iomold_events::{BlockRequest, Layer, ProcessName, Wait};
use parquet::{
    basic::{ConvertedType, LogicalType, Type},
    column::reader::{ColumnReader, ColumnReaderImpl},
    data_type::{ByteArray, DataType},
    errors::ParquetError,
    file::reader::{FileReader, SerializedFileReader},
    schema::types::ColumnDescriptor,
};

use super::schema::{ORIGIN_KEY, required_columns};
use crate::{
    formats::{
        column::{Column, ColumnType},
        csv::{self, BLOCK_COLUMNS},
        file_row::{self, Cells as _},
    },
    source::{Input, Location, ReadError, Reader, Sink, quoted},
    text::{cells, escape},
};

const ROWS_AT_ONCE: usize = 1024;

pub(crate) struct ParquetReader {
    file: SerializedFileReader<File>,
    layer: Layer,
    /// Where each of the layer's columns is in the file.
    positions: Vec<Option<usize>>,
    next_group: usize,
    readers: Vec<Option<ColumnReader>>,
    rows_left: usize,
    row: u64,
    progress: Box<dyn Fn(usize, usize) + Send>,
}

/// One column's next rows. A column that the file lacks has none.
#[derive(Default)]
struct Cells {
    numbers: Vec<Option<i64>>,
    texts: Vec<Option<ByteArray>>,
}

/// The Parquet library trusts a file more than it should, and can panic on a damaged one.
fn guarded<T>(work: impl FnOnce() -> Result<T, ParquetError>) -> Result<T, String> {
    thread_local!(static IS_GUARDED: Cell<bool> = const { Cell::new(false) });
    static QUIET_HOOK: Once = Once::new();
    QUIET_HOOK.call_once(|| {
        let report = panic::take_hook();
        panic::set_hook(Box::new(move |info| {
            if !IS_GUARDED.get() {
                report(info);
            }
        }));
    });

    IS_GUARDED.set(true);
    let outcome = panic::catch_unwind(AssertUnwindSafe(work));
    IS_GUARDED.set(false);
    match outcome {
        Ok(outcome) => outcome.map_err(|error| {
            format!("it is cut short, damaged or in a form that iomold lacks ({error})")
        }),
        Err(_) => Err("it is damaged".to_owned()),
    }
}

impl ParquetReader {
    pub(crate) fn open(input: Input, sink: &mut Sink) -> Result<Self, ReadError> {
        let progress = Box::new(input.progress_setter());
        let file = input.into_file().map_err(|error| sink.error(Location::Whole, error))?;
        let file = guarded(|| SerializedFileReader::new(file))
            .map_err(|cause| sink.error(Location::Whole, cause))?;
        let metadata = file.metadata().file_metadata();
        let columns = metadata.schema_descr().columns();

        let position = |name: &str| {
            columns.iter().position(|column| column.path().string().eq_ignore_ascii_case(name))
        };
        let has = |name: &str| position(name).is_some();
        let layer =
            if file_row::TELLING.into_iter().all(has) { Layer::Syscall } else { Layer::Block };
        let positions: Vec<_> =
            csv::columns(layer).iter().map(|(name, _)| position(name)).collect();
        for (index, &(name, kind)) in csv::columns(layer).iter().enumerate() {
            let problem = match positions[index] {
                None if index < required_columns(layer) => "is missing",
                Some(position)
                    if index < required_columns(layer)
                        && kind_of(&columns[position]) != Some(kind)
                        || kind_of(&columns[position]).is_none() =>
                {
                    if kind == ColumnType::Number {
                        "must hold plain integers"
                    } else {
                        "must hold text"
                    }
                }
                _ => continue,
            };
            return Err(sink.error(Location::Whole, format!("the column {name} {problem}")));
        }
        let origin =
            metadata.key_value_metadata().into_iter().flatten().find(|pair| pair.key == ORIGIN_KEY);
        sink.clock.origin_unix_ns = origin.and_then(|pair| pair.value.as_ref()?.parse().ok());
        (sink.has_depths, sink.has_waits) = (has("in_flight"), has("think_ns"));
        Ok(Self {
            file,
            layer,
            positions,
            next_group: 0,
            readers: Vec::new(),
            rows_left: 0,
            row: 0,
            progress,
        })
    }

    /// The next rows, by column, and their number.
    fn next_rows(&mut self) -> Result<Option<(Vec<Cells>, usize)>, ParquetError> {
        while self.rows_left == 0 {
            (self.progress)(self.next_group, self.file.num_row_groups());
            if self.next_group == self.file.num_row_groups() {
                return Ok(None);
            }
            let group = self.file.get_row_group(self.next_group)?;
            let reader = |position: &Option<usize>| {
                position.map(|position| group.get_column_reader(position)).transpose()
            };
            self.readers = self.positions.iter().map(reader).collect::<Result<_, _>>()?;
            self.rows_left = usize::try_from(group.metadata().num_rows())?;
            self.next_group += 1;
        }
        let rows = self.rows_left.min(ROWS_AT_ONCE);
        self.rows_left -= rows;
        let columns = self.readers.iter_mut().map(|reader| {
            Ok(match reader {
                Some(ColumnReader::Int64ColumnReader(reader)) => {
                    Cells { numbers: cells(reader, rows)?, ..Cells::default() }
                }
                Some(ColumnReader::Int32ColumnReader(reader)) => Cells {
                    numbers: cells(reader, rows)?
                        .into_iter()
                        .map(|cell| cell.map(i64::from))
                        .collect(),
                    ..Cells::default()
                },
                Some(ColumnReader::ByteArrayColumnReader(reader)) => {
                    Cells { texts: cells(reader, rows)?, ..Cells::default() }
                }
                _ => Cells::default(),
            })
        });
        Ok(Some((columns.collect::<Result<_, ParquetError>>()?, rows)))
    }
}

impl Reader for ParquetReader {
    fn read(&mut self, sink: &mut Sink) -> Result<bool, ReadError> {
        let (columns, rows) = match guarded(|| self.next_rows()) {
            Ok(Some(found)) => found,
            Ok(None) => return Ok(false),
            Err(cause) => return sink.bad(Location::Row(self.row + 1), cause).map(|()| false),
        };
        let mut hashes = Vec::new();
        for row in 0..rows {
            self.row += 1;
            let row = Row { names: csv::columns(self.layer), columns: &columns, index: row };
            let outcome = match self.layer {
                Layer::Block => accept(&row, &mut hashes, sink),
                _ => file_row::accept(&row, &mut hashes, sink),
            };
            outcome.or_else(|cause| sink.bad(Location::Row(self.row), cause))?;
        }
        Ok(true)
    }
}

/// Dates and decimals are integers too, but in other units.
fn kind_of(column: &ColumnDescriptor) -> Option<ColumnType> {
    let is_plain = matches!(
        column.logical_type_ref(),
        None | Some(LogicalType::Integer { .. } | LogicalType::Unknown)
    ) && (column.converted_type() == ConvertedType::NONE
        || column.converted_type().to_string().contains("INT_"));
    match column.physical_type() {
        _ if column.max_rep_level() > 0 || column.max_def_level() > 1 => None,
        Type::INT32 | Type::INT64 if is_plain => Some(ColumnType::Number),
        Type::BYTE_ARRAY => Some(ColumnType::Text),
        _ => None,
    }
}

fn cells<T: DataType>(
    reader: &mut ColumnReaderImpl<T>,
    rows: usize,
) -> Result<Vec<Option<T::T>>, ParquetError> {
    let (mut presence, mut values) = (Vec::new(), Vec::new());
    if reader.read_records(rows, Some(&mut presence), None, &mut values)?.0 != rows {
        return Err(ParquetError::General("a column ends early".to_owned()));
    }
    let mut values = values.into_iter();
    Ok((0..rows)
        .map(|row| if presence.get(row) == Some(&0) { None } else { values.next() })
        .collect())
}

struct Row<'a> {
    names: &'a [Column],
    columns: &'a [Cells],
    index: usize,
}

impl Row<'_> {
    /// A column with nothing in it may have been given any type, but a value must have the right one.
    fn number<T: TryFrom<i64>>(&self, column: usize) -> Result<Option<T>, String> {
        let (name, cells) = (self.names[column].0, &self.columns[column]);
        if cells.texts.get(self.index).is_some_and(Option::is_some) {
            return Err(format!("{name} is text and not an integer"));
        }
        let value = cells.numbers.get(self.index).copied().flatten();
        value
            .map(|value| T::try_from(value).map_err(|_| format!("{name} {value} is out of range")))
            .transpose()
    }

    fn required<T: TryFrom<i64>>(&self, column: usize) -> Result<T, String> {
        self.number(column)?.ok_or_else(|| format!("{} is null", self.names[column].0))
    }
}

impl file_row::Cells for Row<'_> {
    /// Inode numbers use all 64 bits, and a program may pass any offset.
    fn wide_number(&self, column: usize) -> Result<Option<u64>, String> {
        Ok(self.number(column)?.map(i64::cast_unsigned))
    }

    fn text(&self, column: usize) -> std::borrow::Cow<'_, [u8]> {
        let cells = &self.columns[column];
        match (cells.texts.get(self.index), cells.numbers.get(self.index)) {
            (Some(Some(text)), _) => escape::unescape(text.data()),
            (_, Some(Some(number))) => number.to_string().into_bytes().into(),
            _ => (&[]).into(),
        }
    }
}

fn accept(row: &Row<'_>, hashes: &mut Vec<u64>, sink: &mut Sink) -> Result<(), String> {
    let [
        time,
        op,
        offset,
        size,
        latency,
        flags,
        stream,
        process,
        pid,
        tid,
        cgroup,
        queue,
        in_flight,
        error,
        content,
        waits_for,
        think,
        cause,
    ] = std::array::from_fn::<_, { BLOCK_COLUMNS.len() }, _>(|column| column);
    let Some(stream) = sink.stream(&row.text(stream))? else { return Ok(()) };
    let op = cells::parse_op(&row.text(op))
        .ok_or_else(|| format!("the operation {} is unknown", quoted(&row.text(op))))?;
    let mut request = BlockRequest::new(
        stream,
        row.required(time)?,
        op,
        row.required(offset)?,
        row.required(size)?,
    );
    request.latency_ns = row.number(latency)?;
    request.flags = cells::parse_flags(&row.text(flags))?;
    request.submitter.name = ProcessName::new(&row.text(process));
    request.submitter.pid = row.number(pid)?.and_then(NonZero::new);
    request.submitter.tid = row.number(tid)?.and_then(NonZero::new);
    request.submitter.cgroup = row.number(cgroup)?.map(i64::cast_unsigned).and_then(NonZero::new);
    request.queue_ns = row.number(queue)?;
    request.in_flight = row.number(in_flight)?.and_then(NonZero::new);
    request.error = row.number(error)?.and_then(NonZero::new);
    request.wait = Wait::new(row.number(waits_for)?, row.number(think)?);
    request.cause = cells::parse_cause(&row.text(cause))?;
    hashes.clear();
    cells::parse_hashes(&row.text(content), hashes)?;
    sink.push(request, hashes)
}
