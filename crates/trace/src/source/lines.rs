//! The one place where text is decoded and cut into lines, and where titles, comments, trailers
//! and bad lines are told apart.

use std::io;

use encoding_rs::{UTF_16BE, UTF_16LE};
use encoding_rs_io::DecodeReaderBytesBuilder;

use super::{Input, Location, Pieces, ReadError, Reader, Sink, quoted};

const MAX_LINE_BYTES: usize = 1 << 20;
/// Lines that are not records may come before and after those that are, up to this many.
const MAX_PROSE_LINES: u64 = 100;
const LINES_AT_ONCE: usize = 256;
const BYTE_ORDER_MARK: &[u8] = "\u{feff}".as_bytes();

/// Decodes UTF-16, with a byte-order mark or without. Anything else passes as it is: only names
/// can be outside ASCII.
pub(crate) fn as_utf8(input: Input) -> Result<Input, ReadError> {
    let encoding = match input.head() {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => {
            return Err(input.error("it is UTF-32; save it as UTF-8"));
        }
        [0xff, 0xfe, ..] | [1..=255, 0, 1..=255, 0, 1..=255, 0, ..] => UTF_16LE,
        [0xfe, 0xff, ..] | [0, 1..=255, 0, 1..=255, 0, 1..=255, ..] => UTF_16BE,
        _ => return Ok(input),
    };
    input.decoded(|bytes| {
        Ok(Box::new(DecodeReaderBytesBuilder::new().encoding(Some(encoding)).build(bytes)))
    })
}

/// The first whole lines that are not blank, comments included, to tell a format from.
pub(crate) fn sample_lines(input: &Input) -> Vec<&[u8]> {
    let mut head = input.head();
    if !input.is_all_in_head() {
        head = &head[..memchr::memrchr2(b'\n', b'\r', head).unwrap_or(head.len())];
    }
    let lines = head.split(|byte| matches!(byte, b'\n' | b'\r')).map(tidy);
    lines.filter(|line| !line.is_empty()).take(400).collect()
}

/// Takes off what editors and `cat` leave behind. Tabs stay, since they may stand between empty fields.
#[inline]
fn tidy(line: &[u8]) -> &[u8] {
    let mut line = line.strip_prefix(BYTE_ORDER_MARK).unwrap_or(line);
    while let [b' ', rest @ ..] | [rest @ .., b' ' | 0x1a] = line {
        line = rest;
    }
    if line.trim_ascii_start().is_empty() { &[] } else { line }
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Line<'a> {
    pub(crate) text: &'a [u8],
    /// False only for a last line that may have been cut.
    pub(crate) has_end: bool,
}

impl Line<'_> {
    #[inline]
    pub(crate) fn is_comment(self) -> bool {
        // A row whose first cell a spreadsheet has spoilt is a bad row, and not a comment.
        const SPOILT: [&str; 7] =
            ["#DIV/0!", "#N/A", "#NAME?", "#NULL!", "#NUM!", "#REF!", "#VALUE!"];
        match self.text.trim_ascii_start() {
            [] | [b'/', b'/', b' ', ..] => true,
            text @ [b'#', ..] => {
                let is_overflow = text.starts_with(b"###")
                    && matches!(text.iter().find(|byte| **byte != b'#'), Some(b',' | b';'));
                !is_overflow && !SPOILT.iter().any(|cell| text.starts_with(cell.as_bytes()))
            }
            _ => false,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Parsed {
    Record,
    /// No title can follow it.
    Header,
    /// Part of the format, but no record.
    Ignored,
    /// Nothing like a record: a title or a trailer, or else an error.
    Prose,
}

pub(crate) trait LineFormat: Send {
    /// Fails, with the cause, on a line that looks like a record and is not a good one.
    fn parse(&mut self, line: Line<'_>, sink: &mut Sink) -> Result<Parsed, String>;

    /// Hands over what is still held once the lines have ended. Returns whether there is more.
    fn finish(&mut self, _: &mut Sink) -> Result<bool, ReadError> {
        Ok(false)
    }
}

pub(crate) struct TextReader<F> {
    format: F,
    lines: Option<Lines>,
    is_past_title: bool,
    has_records: bool,
    /// The first of the lines since the last record that were not records, and their number.
    prose: Option<(u64, String, u64)>,
}

impl<F: LineFormat> TextReader<F> {
    pub(crate) fn new(input: Input, format: F) -> Self {
        let lines = Lines {
            pieces: Pieces::new(input),
            number: 0,
            after_return: false,
            is_skipping: false,
        };
        Self { format, lines: Some(lines), is_past_title: false, has_records: false, prose: None }
    }

    /// Returns false at the end.
    #[inline]
    fn read_line(&mut self, sink: &mut Sink) -> Result<bool, ReadError> {
        let Some(lines) = &mut self.lines else { return Ok(false) };
        let number = lines.number + 1;
        let place = Location::Line(number);
        let line = match lines.next() {
            Ok(Next::Line(line)) if line.is_comment() => return Ok(true),
            Ok(Next::Line(line)) => line,
            Ok(Next::TooLong) => return sink.bad(place, "the line is over 1 MiB").map(|()| true),
            Ok(Next::End) => return Ok(false),
            Err(error) => return sink.bad(place, error).map(|()| false),
        };
        match self.format.parse(line, sink) {
            Ok(Parsed::Record) => {
                if !line.has_end {
                    sink.warn(place, "the last line has no line end; if the file was cut there, its last value may be short");
                }
                self.end_prose(sink)?;
                self.has_records = true;
            }
            Ok(Parsed::Header) => self.end_prose(sink)?,
            Ok(Parsed::Ignored) => {}
            Ok(Parsed::Prose) => {
                let prose = self.prose.get_or_insert_with(|| (number, quoted(line.text), 0));
                prose.2 += 1;
                if prose.2 > MAX_PROSE_LINES {
                    self.refuse_prose(sink)?;
                }
            }
            Err(cause) if !line.has_end && self.has_records => {
                sink.warn(place, format!("the last line is cut off and was left out ({cause})"));
            }
            Err(cause) => {
                self.end_prose(sink)?;
                sink.bad(place, cause)?;
            }
        }
        Ok(true)
    }

    /// Prose before the header or the first record was a title. After that, it is bad.
    #[inline]
    fn end_prose(&mut self, sink: &mut Sink) -> Result<(), ReadError> {
        if !std::mem::replace(&mut self.is_past_title, true) {
            self.prose = None;
        }
        self.refuse_prose(sink)
    }

    #[inline]
    fn refuse_prose(&mut self, sink: &mut Sink) -> Result<(), ReadError> {
        let Some((number, text, count)) = self.prose.take() else { return Ok(()) };
        sink.skip(sink.error(Location::Line(number), format!("{text} is not a record")), count)
    }
}

impl<F: LineFormat> Reader for TextReader<F> {
    fn read(&mut self, sink: &mut Sink) -> Result<bool, ReadError> {
        if self.lines.is_none() {
            return self.format.finish(sink);
        }
        for _ in 0..LINES_AT_ONCE {
            if !self.read_line(sink)? {
                self.lines = None;
                if let Some((number, text, _)) = &self.prose
                    && self.has_records
                {
                    sink.warn(
                        Location::Line(*number),
                        format!("from {text} on there are no records; taken as a trailer"),
                    );
                } else {
                    self.refuse_prose(sink)?;
                }
                break;
            }
        }
        Ok(true)
    }
}

enum Next<'a> {
    Line(Line<'a>),
    TooLong,
    End,
}

/// A line ends with LF, CRLF or CR.
struct Lines {
    pieces: Pieces,
    number: u64,
    after_return: bool,
    /// The rest of an overlong line is being passed over.
    is_skipping: bool,
}

impl Lines {
    #[inline]
    fn next(&mut self) -> io::Result<Next<'_>> {
        if std::mem::take(&mut self.after_return) && self.pieces.peek(1)?.first() == Some(&b'\n') {
            self.pieces.take(1);
        }
        let mut searched = 0;
        let (length, has_end) = loop {
            let buffered = self.pieces.peek(searched + 1)?;
            match memchr::memchr2(b'\n', b'\r', &buffered[searched..]) {
                Some(found) => break (searched + found, true),
                None if buffered.len() == searched || buffered.len() > MAX_LINE_BYTES => {
                    break (buffered.len(), false);
                }
                None => searched = buffered.len(),
            }
        };
        let whole = self.pieces.take(length + usize::from(has_end));
        self.after_return = whole.last() == Some(&b'\r');
        let was_skipping =
            std::mem::replace(&mut self.is_skipping, !has_end && length > MAX_LINE_BYTES);
        self.number += u64::from(!was_skipping);
        Ok(match whole {
            [] => Next::End,
            _ if was_skipping => Next::Line(Line { text: &[], has_end }),
            _ if length > MAX_LINE_BYTES => Next::TooLong,
            _ => Next::Line(Line { text: tidy(&whole[..length]), has_end }),
        })
    }
}
