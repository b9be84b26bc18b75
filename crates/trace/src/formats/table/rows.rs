//! Reads the rows of a table whose columns are known.

use std::{
    num::NonZero,
    ops::{Range, RangeInclusive},
};

use iomold_events::{BlockOp, BlockRequest, ProcessName, StreamId, Wait, ZERO_CONTENT};

use crate::{
    options::{Field, Format, OpMap},
    source::{Line, LineFormat, Location, Parsed, ReadError, Sink, quoted},
    text::{
        Fields, Separator, cells, escape,
        number::{self, Unit},
    },
};

/// A time in here, from 1990 to 2200, is taken for a date.
pub(super) const DATES_NS: Range<u64> = 631_152_000_000_000_000..7_258_118_400_000_000_000;

/// From 1601, where Windows starts counting, to 1970.
pub(super) const WINDOWS_EPOCH_NS: u128 = 11_644_473_600_000_000_000;

#[derive(Clone, Debug)]
pub(super) struct Column {
    pub(super) index: usize,
    pub(super) name: String,
    pub(super) unit: Unit,
}

#[derive(Clone, Debug)]
pub(crate) struct Table {
    pub(super) format: Format,
    pub(super) separator: Separator,
    pub(super) columns: [Option<Column>; Field::COUNT],
    /// How many fields a row has.
    pub(super) widths: RangeInclusive<usize>,
    pub(super) header: Option<Vec<u8>>,
    pub(super) ops: OpMap,
    pub(super) fields: Fields,
    pub(super) stream_name: Vec<u8>,
    pub(super) hashes: Vec<u64>,
    pub(super) rows: u64,
    pub(super) untimed_rows: u64,
}

impl Table {
    pub(crate) fn format(&self) -> Format {
        self.format
    }

    /// The request in a line, unless that is nothing like one. Its stream and hashes are left in `self`.
    #[inline]
    pub(super) fn request(&mut self, line: Line<'_>) -> Result<Option<BlockRequest>, String> {
        let text = line.text;
        let split = self.fields.split(text, self.separator);
        // FIU's process names may hold spaces.
        if self.format == Format::Fiu
            && self.separator == Separator::Blanks
            && self.fields.len() > 9
        {
            self.fields.join(2, self.fields.len() - 9);
        }
        let outcome = split.and_then(|()| self.check_width(line)).and_then(|()| self.decode(text));
        let is_number = |field: Field| self.number::<u128>(text, field).is_ok();
        let looks_like_a_row = || {
            self.op(text).is_ok_and(|op| op != BlockOp::Other)
                || is_number(Field::Time)
                || is_number(Field::Offset) && number::plain(self.fields.get(text, 0)).is_some()
                || is_number(Field::Offset)
                    && is_number(Field::Size)
                    && !self.text(text, Field::Op).is_empty()
        };
        match outcome {
            Err(_) if !looks_like_a_row() => Ok(None),
            outcome => outcome.map(Some),
        }
    }

    #[inline]
    pub(super) fn check_width(&self, line: Line<'_>) -> Result<(), String> {
        let (found, least, most) = (self.fields.len(), *self.widths.start(), *self.widths.end());
        // A row may leave out empty fields at its end; but a last line that does so has been cut.
        let least = if !line.has_end && self.header.is_some() { most } else { least };
        if found < least {
            Err(format!("there are {found} fields where {least} are needed"))
        } else if found > most && self.fields.filled() > most {
            Err(format!("there are {found} fields where {most} are expected"))
        } else {
            Ok(())
        }
    }

    #[inline]
    pub(super) fn decode(&mut self, line: &[u8]) -> Result<BlockRequest, String> {
        let op = self.op(line)?;
        let mut time_ns: u128 = self.number(line, Field::Time)?;
        if self.format == Format::Msr && time_ns >= WINDOWS_EPOCH_NS {
            time_ns -= WINDOWS_EPOCH_NS;
        }
        let (offset, size) = if op == BlockOp::Flush {
            (
                self.optional(line, Field::Offset)?.unwrap_or(0),
                self.optional(line, Field::Size)?.unwrap_or(0),
            )
        } else {
            (self.number(line, Field::Offset)?, self.number(line, Field::Size)?)
        };
        let time_ns = u64::try_from(time_ns).unwrap_or(u64::MAX);
        let mut request = BlockRequest::new(StreamId(0), time_ns, op, offset, size);

        // Other tools write zero for a latency that they do not know.
        request.latency_ns =
            self.optional(line, Field::Latency)?.filter(|ns| *ns > 0 || self.format.is_own());
        self.name_stream(line)?;
        if self.columns[Field::Flags as usize..].iter().any(Option::is_some) {
            self.add_details(line, &mut request)?;
        }
        Ok(request)
    }

    /// The fields that most tables lack.
    pub(super) fn add_details(
        &mut self,
        line: &[u8],
        request: &mut BlockRequest,
    ) -> Result<(), String> {
        request.flags = cells::parse_flags(self.text(line, Field::Flags))?;
        request.queue_ns = self.optional(line, Field::Queue)?;
        request.in_flight = self.optional(line, Field::InFlight)?.and_then(NonZero::new);
        request.error = self.optional(line, Field::Error)?.and_then(NonZero::new);
        request.wait =
            Wait::new(self.optional(line, Field::WaitsFor)?, self.optional(line, Field::Think)?);
        request.cause = cells::parse_cause(self.text(line, Field::Cause))?;
        request.submitter.pid = self.optional(line, Field::Pid)?.and_then(NonZero::new);
        request.submitter.tid = self.optional(line, Field::Tid)?.and_then(NonZero::new);
        request.submitter.cgroup = self.optional(line, Field::Cgroup)?.and_then(NonZero::new);
        if let Some(column) = &self.columns[Field::Process as usize] {
            request.submitter.name =
                ProcessName::new(&escape::from_cell(&self.fields.text(line, column.index)));
        }

        self.hashes.clear();
        cells::parse_hashes(self.text(line, Field::Hashes), &mut self.hashes)?;
        fold_md5s(self.text(line, Field::Md5), request.size, &mut self.hashes)?;
        Ok(())
    }

    #[inline]
    pub(super) fn name_stream(&mut self, line: &[u8]) -> Result<(), String> {
        self.stream_name.clear();
        let Some(column) = &self.columns[Field::Stream as usize] else { return Ok(()) };
        let text = self.fields.text(line, column.index);
        match self.format {
            Format::Csv | Format::Mapped => {
                self.stream_name.extend_from_slice(&escape::from_cell(&text));
            }
            Format::Msr => self.stream_name.extend(text.iter().map(u8::to_ascii_lowercase)),
            _ => self.append_to_stream_name(line, Field::Stream)?,
        }
        if self.columns[Field::Unit as usize].is_some() {
            self.stream_name.push(if self.format == Format::Msr { b'_' } else { b':' });
            self.append_to_stream_name(line, Field::Unit)?;
        }
        Ok(())
    }

    /// As a number, so that `7`, `07` and `7.0` are one stream.
    #[inline]
    pub(super) fn append_to_stream_name(
        &mut self,
        line: &[u8],
        field: Field,
    ) -> Result<(), String> {
        let number: u64 = self.number(line, field)?;
        self.stream_name.extend_from_slice(itoa::Buffer::new().format(number).as_bytes());
        Ok(())
    }

    #[inline]
    pub(super) fn text<'a>(&self, line: &'a [u8], field: Field) -> &'a [u8] {
        self.columns[field as usize]
            .as_ref()
            .map_or(&[], |column| self.fields.get(line, column.index))
    }

    #[inline]
    pub(super) fn op(&self, line: &[u8]) -> Result<BlockOp, String> {
        let word = self.text(line, Field::Op);
        let is = |name: &str| name.as_bytes().eq_ignore_ascii_case(word);
        let known = self.ops.get(word).or_else(|| match (self.format, word) {
            (Format::Tencent, b"0" | b"0.0") => Some(BlockOp::Read),
            (Format::Tencent, b"1" | b"1.0") => Some(BlockOp::Write),
            (Format::Tencent, _) => None,
            (Format::Systor, b"") => Some(BlockOp::Other),
            (_, b"r" | b"R") => Some(BlockOp::Read),
            (_, b"w" | b"W") => Some(BlockOp::Write),
            _ => cells::parse_op(word)
                .or_else(|| (is("trim") || is("unmap")).then_some(BlockOp::Discard)),
        });
        known.ok_or_else(|| {
            format!("the operation {} is unknown; --ops WORD=OPERATION can name it", quoted(word))
        })
    }

    #[inline]
    pub(super) fn number<T: TryFrom<u128>>(&self, line: &[u8], field: Field) -> Result<T, String> {
        let Some(column) = &self.columns[field as usize] else {
            return Err(format!("there is no {field:?} column"));
        };
        let text = self.fields.get(line, column.index);
        let too_large = if field == Field::Size { "is 4 GiB or more" } else { "is too large" };
        let value = number::scaled(text, column.unit)
            .and_then(|value| T::try_from(value).or(Err(too_large)));
        value.map_err(|problem| format!("{} {} {problem}", column.name, quoted(text)))
    }

    #[inline]
    pub(super) fn optional<T: TryFrom<u128>>(
        &self,
        line: &[u8],
        field: Field,
    ) -> Result<Option<T>, String> {
        const BLANKS: [&str; 8] = ["-", "na", "n/a", "#n/a", "nan", "null", "none", "\\n"];
        match self.text(line, field) {
            [] => Ok(None),
            text if !text[0].is_ascii_digit()
                && BLANKS.iter().any(|blank| blank.as_bytes().eq_ignore_ascii_case(text)) =>
            {
                Ok(None)
            }
            _ => self.number(line, field).map(Some),
        }
    }
}

impl LineFormat for Table {
    #[inline]
    fn parse(&mut self, line: Line<'_>, sink: &mut Sink) -> Result<Parsed, String> {
        let format = self.format;
        // The mistake may be ours, in what the table was taken for.
        let in_format = |cause: String| {
            if matches!(format, Format::Csv | Format::Mapped) {
                cause
            } else {
                format!("{cause}, in the format {format}")
            }
        };
        let Some(mut request) = self.request(line).map_err(in_format)? else {
            return Ok(match line.text {
                // Files that have been joined repeat it.
                text if self.header.as_deref() == Some(text) => Parsed::Header,
                // An empty row, or a rule.
                text if text.iter().all(|byte| b",;|\t \"-=+".contains(byte)) => Parsed::Ignored,
                _ => Parsed::Prose,
            });
        };
        if self.rows == 0 {
            sink.clock.origin_unix_ns = DATES_NS.contains(&request.issued_ns).then_some(0);
            sink.has_depths = self.columns[Field::InFlight as usize].is_some();
            sink.has_waits = self.columns[Field::Think as usize].is_some();
        }
        self.rows += 1;
        if let Some(stream) = sink.stream(&self.stream_name)? {
            request.stream = stream;
            sink.push(request, &self.hashes)?;
            self.untimed_rows += u64::from(request.latency_ns.is_none());
        }
        Ok(Parsed::Record)
    }

    fn finish(&mut self, sink: &mut Sink) -> Result<bool, ReadError> {
        if self.columns[Field::Latency as usize].is_some()
            && self.untimed_rows > 0
            && (self.untimed_rows < self.rows || !self.format.is_own())
        {
            sink.warn(
                Location::Whole,
                format!("requests whose latency is unknown: {}", self.untimed_rows),
            );
        }
        Ok(false)
    }
}

/// FIU gives an MD5 for each 4 KiB, or one for each sector. Either way a block gets 64 bits.
#[inline]
pub(super) fn fold_md5s(text: &[u8], size: u32, hashes: &mut Vec<u64>) -> Result<(), String> {
    if text.is_empty() {
        return Ok(());
    }
    let (digests, rest) = text.as_chunks::<32>();
    if !rest.is_empty() || !text.iter().all(u8::is_ascii_hexdigit) {
        return Err(format!("md5 {} is not a run of 32-digit hashes", quoted(text)));
    }
    let per_block = if digests.len() == size.div_ceil(512) as usize { 8 } else { 1 };
    let fold = |hash: u64, digest: &[u8; 32]| {
        hash.wrapping_mul(0x9e37_79b9_7f4a_7c15).rotate_left(29)
            ^ escape::hexadecimal(&digest[..16]).unwrap_or(0)
    };
    let is_zero_sector =
        |digest: &[u8; 32]| digest.eq_ignore_ascii_case(b"bf619eac0cdf3f68d496ea9344137e8b");
    hashes.extend(digests.chunks(per_block).map(|block| {
        if block.iter().all(is_zero_sector) { ZERO_CONTENT } else { block.iter().fold(0, fold) }
    }));
    Ok(())
}
