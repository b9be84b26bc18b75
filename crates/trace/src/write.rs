//! Writes events as a trace file.

use std::{
    fmt,
    io::{self, BufWriter, Write},
    path::Path,
    str::FromStr,
};

use iomold_events::{Batch, Timebase};

use crate::{
    formats::{
        csv::CsvEncoder, encoder::Encoder, iolog::IologEncoder, iot::IotEncoder,
        parquet::ParquetEncoder,
    },
    late::LateLatencies,
};

/// A format that can be written.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum OutputFormat {
    /// The native format, which keeps everything.
    Iot,
    /// One row for each request.
    Csv,
    /// The same columns as CSV.
    Parquet,
    /// fio's iolog, version 3.
    Iolog,
}

impl OutputFormat {
    /// The format that a file's extension names.
    pub fn of(path: &Path) -> Result<Self, String> {
        let extension = path.extension().unwrap_or_default().to_string_lossy();
        extension
            .parse()
            .map_err(|_| "a trace's name must end in .iot, .csv, .parquet or .iolog".to_owned())
    }
}

impl FromStr for OutputFormat {
    type Err = String;

    fn from_str(name: &str) -> Result<Self, String> {
        match name.to_ascii_lowercase().as_str() {
            "iot" => Ok(Self::Iot),
            "csv" => Ok(Self::Csv),
            "parquet" => Ok(Self::Parquet),
            "iolog" => Ok(Self::Iolog),
            _ => Err("the formats are iot, csv, parquet and iolog".to_owned()),
        }
    }
}

/// Writes batches in one of the output formats.
pub struct TraceWriter<W: Write> {
    encoder: Box<dyn Encoder<BufWriter<W>>>,
    format: OutputFormat,
    lost: u64,
    /// For the formats that have a latency in each row.
    late: Option<LateLatencies>,
    tallied: u64,
}

impl<W: Write + Send + 'static> TraceWriter<W> {
    /// Starts a trace of events whose times count as `timebase` says.
    pub fn new(format: OutputFormat, out: W, timebase: Timebase) -> io::Result<Self> {
        let out = BufWriter::with_capacity(256 << 10, out);
        let encoder: Box<dyn Encoder<_>> = match format {
            OutputFormat::Iot => Box::new(IotEncoder::new(out, timebase)?),
            OutputFormat::Csv => Box::new(CsvEncoder::new(out)),
            OutputFormat::Parquet => Box::new(ParquetEncoder::new(out, timebase)),
            OutputFormat::Iolog => Box::new(IologEncoder::new(out)?),
        };
        let has_rows = matches!(format, OutputFormat::Csv | OutputFormat::Parquet);
        let late = has_rows.then(LateLatencies::new).transpose()?;
        Ok(Self { encoder, format, lost: 0, late, tallied: 0 })
    }

    /// Adds the next batch.
    pub fn write(&mut self, batch: &Batch) -> io::Result<()> {
        if !batch.file_events.is_empty() && self.format == OutputFormat::Iolog {
            return Err(io::Error::other(
                "an iolog holds only block requests; pick their streams with --stream",
            ));
        }
        self.lost =
            batch.losses.iter().fold(self.lost, |lost, loss| lost.saturating_add(loss.requests));
        self.tallied = batch
            .tallies
            .iter()
            .fold(self.tallied, |sum, tally| sum.saturating_add(tally.requests));
        match &mut self.late {
            Some(late) => late.push(batch, |batch| self.encoder.write(batch)),
            None => self.encoder.write(batch),
        }
    }

    /// Ends the current block of a `.iot`, so that it can be read even if the file is never finished.
    pub fn flush(&mut self) -> io::Result<()> {
        self.encoder.flush()
    }

    /// Ends the trace. Returns the output, and notes on what the format could not hold.
    pub fn finish(mut self) -> io::Result<(W, Vec<String>)> {
        let mut notes = Vec::new();
        if self.format != OutputFormat::Iot && self.lost > 0 {
            notes.push(format!(
                "only a .iot can say that the capture lost requests, and this one lost {}",
                self.lost
            ));
        }
        if self.format != OutputFormat::Iot && self.tallied > 0 {
            notes.push(format!(
                "requests that were only counted, which only a .iot can hold: {}",
                self.tallied
            ));
        }
        if let Some(late) = self.late {
            let homeless = late.finish(|batch| self.encoder.write(batch))?;
            if let Some(slowest_ns) = homeless.iter().map(|late| late.latency_ns).max() {
                notes.push(format!(
                    "very slow requests whose latency is in no row, because they began before this \
                     trace or millions of requests before they ended: {}; the slowest took {:.1} s",
                    homeless.len(),
                    slowest_ns as f64 / 1e9
                ));
            }
        }
        let mut out = self
            .encoder
            .finish(&mut notes)?
            .into_inner()
            .map_err(io::IntoInnerError::into_error)?;
        out.flush()?;
        Ok((out, notes))
    }
}

impl<W: Write> fmt::Debug for TraceWriter<W> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("TraceWriter").field("format", &self.format).finish_non_exhaustive()
    }
}
