//! Small Parquet files, described a column at a time.

use std::{fmt::Write, sync::Arc};

use bytes::Bytes;
use parquet::{
    basic::{Compression, ZstdLevel},
    column::writer::ColumnCloseResult,
    data_type::{ByteArray, ByteArrayType, Int64Type},
    errors::{ParquetError, Result},
    file::{
        metadata::ParquetMetaDataReader,
        properties::{EnabledStatistics, WriterProperties},
        writer::SerializedFileWriter,
    },
    schema::{parser::parse_message_type, types::TypePtr},
};

pub(super) struct Table<'a, R> {
    rows: &'a [R],
    schema: String,
    columns: Vec<Column<'a, R>>,
}

enum Column<'a, R> {
    Integers(Box<dyn Fn(&'a R) -> Option<i64> + 'a>),
    Texts(Box<Text<'a, R>>),
}

/// From a row and the value before it.
type Text<'a, R> = dyn Fn(&'a R, Option<&ByteArray>) -> Option<ByteArray> + 'a;

impl<'a, R> Table<'a, R> {
    pub(super) fn of(rows: &'a [R]) -> Self {
        Self { rows, schema: String::new(), columns: Vec::new() }
    }

    pub(super) fn number(&mut self, name: &str, value: impl Fn(&'a R) -> Option<u64> + 'a) {
        let _ = write!(self.schema, "optional int64 {name};");
        // Not every engine has unsigned numbers.
        let signed = move |row| value(row).map(|value| i64::try_from(value).unwrap_or(i64::MAX));
        self.columns.push(Column::Integers(Box::new(signed)));
    }

    /// From nanoseconds, which Spark cannot read as a time.
    pub(super) fn time(&mut self, name: &str, unix_ns: impl Fn(&'a R) -> Option<i64> + 'a) {
        let _ = write!(self.schema, "optional int64 {name} (TIMESTAMP(MICROS,true));");
        self.columns
            .push(Column::Integers(Box::new(move |row| Some(unix_ns(row)?.div_euclid(1000)))));
    }

    pub(super) fn text<T: AsRef<str>>(
        &mut self,
        name: &str,
        value: impl Fn(&'a R) -> Option<T> + 'a,
    ) {
        let _ = write!(self.schema, "optional binary {name} (STRING);");
        self.columns.push(Column::Texts(Box::new(move |row, last| {
            let text = value(row)?;
            // A repeat shares the bytes of the value before it.
            let repeat = last.filter(|last| last.data() == text.as_ref().as_bytes()).cloned();
            Some(repeat.unwrap_or_else(|| text.as_ref().into()))
        })));
    }

    pub(super) fn encode(self) -> Result<Vec<u8>> {
        let schema = parse_message_type(&format!("message rows {{ {} }}", self.schema))?;
        let mut file = writer(Arc::new(schema))?;
        if self.rows.is_empty() {
            return file.into_inner();
        }
        let mut group = file.next_row_group()?;
        for column in &self.columns {
            let mut out = group.next_column()?.ok_or_else(|| problem("a column is missing"))?;
            let mut presence: Vec<i16> = Vec::with_capacity(self.rows.len());
            match column {
                Column::Integers(value) => {
                    let values = self
                        .rows
                        .iter()
                        .map(value)
                        .inspect(|found| presence.push(found.is_some().into()));
                    let values: Vec<i64> = values.flatten().collect();
                    out.typed::<Int64Type>().write_batch(&values, Some(&presence), None)?;
                }
                Column::Texts(value) => {
                    let mut values = Vec::new();
                    for row in self.rows {
                        let found = value(row, values.last());
                        presence.push(found.is_some().into());
                        values.extend(found);
                    }
                    out.typed::<ByteArrayType>().write_batch(&values, Some(&presence), None)?;
                }
            }
            out.close()?;
        }
        group.close()?;
        file.into_inner()
    }
}

/// Whether a file's footer can be read. That of a file which was cut short cannot.
pub(crate) fn is_whole(file: &Bytes) -> bool {
    ParquetMetaDataReader::new().parse_and_finish(file).is_ok()
}

/// One file with the row groups of all, as they are.
pub(crate) fn concatenate(files: &[Bytes]) -> Result<Vec<u8>> {
    let footers = files.iter().map(|file| ParquetMetaDataReader::new().parse_and_finish(file));
    let footers = footers.collect::<Result<Vec<_>>>()?;
    let first = footers.first().ok_or_else(|| problem("there are no files"))?;
    let schema = first.file_metadata().schema_descr().root_schema_ptr();
    let mut out = writer(Arc::clone(&schema))?;
    for (file, footer) in files.iter().zip(&footers) {
        if *footer.file_metadata().schema() != *schema {
            return Err(problem("its parts have different columns"));
        }
        for group in footer.row_groups() {
            let mut copy = out.next_row_group()?;
            for column in group.columns() {
                let closed = ColumnCloseResult {
                    bytes_written: column.compressed_size().cast_unsigned(),
                    rows_written: group.num_rows().cast_unsigned(),
                    metadata: column.clone(),
                    bloom_filter: None,
                    column_index: None,
                    offset_index: None,
                };
                copy.append_column(file, closed)?;
            }
            copy.close()?;
        }
    }
    out.into_inner()
}

fn writer(schema: TypePtr) -> Result<SerializedFileWriter<Vec<u8>>> {
    let properties = WriterProperties::builder()
        .set_compression(Compression::ZSTD(ZstdLevel::default()))
        .set_statistics_enabled(EnabledStatistics::Chunk)
        .set_offset_index_disabled(true);
    SerializedFileWriter::new(Vec::new(), schema, Arc::new(properties.build()))
}

fn problem(text: &str) -> ParquetError {
    ParquetError::General(text.to_owned())
}
