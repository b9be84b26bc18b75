//! fio's I/O logs: versions 2 and 3 are read, and version 3 is written.

use std::io::{self, Write};

use foldhash::HashSet;
use iomold_events::{Batch, BlockOp, BlockRequest, Flags, StreamId};

use super::encoder::Encoder;
use crate::{
    source::{Line, LineFormat, Location, Parsed, ReadError, Sink, quoted},
    text::{
        Fields, Separator,
        number::{self, Unit},
    },
};

fn version_in(line: &[u8]) -> Option<u8> {
    let line = line.to_ascii_lowercase();
    let words = line.split(|byte| !byte.is_ascii_alphanumeric()).filter(|word| !word.is_empty());
    match words.take(5).collect::<Vec<_>>()[..] {
        [b"fio", b"version", &[version @ b'0'..=b'9'], b"iolog"] => Some(version - b'0'),
        _ => None,
    }
}

pub(super) fn fits(sample: &[&[u8]]) -> bool {
    sample.iter().any(|line| !line.starts_with(b"#") && version_in(line).is_some())
}

#[derive(Default)]
pub(super) struct IologLines {
    fields: Fields,
    version: Option<u8>,
    /// Version 2 has no times, only waits.
    waited_ns: u64,
}

impl LineFormat for IologLines {
    fn parse(&mut self, line: Line<'_>, sink: &mut Sink) -> Result<Parsed, String> {
        let text = line.text;
        if text[0].eq_ignore_ascii_case(&b'f')
            && let Some(version) = version_in(text)
        {
            self.version = Some(version);
            return Ok(Parsed::Header);
        }
        let file = match self.version {
            None => return Ok(Parsed::Prose),
            Some(2) => 0,
            Some(3) => 1,
            Some(other) => {
                return Err(format!("iomold reads iolog versions 2 and 3, and this is {other}"));
            }
        };
        self.fields.split(text, Separator::Blanks)?;
        let field = |index: usize| self.fields.get(text, index);
        let number = |name: &str, index: usize, unit: Unit| {
            let value = number::scaled(field(index), unit)
                .and_then(|value| u64::try_from(value).or(Err("is too large")));
            value.map_err(|problem| format!("the {name} {} {problem}", quoted(field(index))))
        };
        let is = |names: &[&str]| {
            names.iter().any(|name| name.as_bytes().eq_ignore_ascii_case(field(file + 1)))
        };

        let op = if is(&["read"]) {
            BlockOp::Read
        } else if is(&["write"]) {
            BlockOp::Write
        } else if is(&["trim"]) {
            BlockOp::Discard
        } else if is(&["sync", "datasync"]) {
            BlockOp::Flush
        } else if is(&["add", "open", "close", "sync_file_range"]) {
            return Ok(Parsed::Ignored);
        } else if is(&["wait"]) && file == 0 {
            self.waited_ns = self.waited_ns.saturating_add(number("wait", 2, Unit::MICROSECOND)?);
            return Ok(Parsed::Ignored);
        } else if number::plain(field(file + 2)).is_some()
            || file == 1 && number::plain(field(0)).is_some()
        {
            return Err(format!(
                "{} is not an action of iolog version {}",
                quoted(field(file + 1)),
                file + 2
            ));
        } else {
            return Ok(Parsed::Prose);
        };

        let time_ns =
            if file == 0 { self.waited_ns } else { number("time", 0, Unit::MICROSECOND)? };
        let (offset, size) = match op {
            BlockOp::Flush => (0, 0),
            _ if self.fields.len() > file + 4 => return Err("text follows the length".to_owned()),
            _ => (number("offset", file + 2, Unit::ONE)?, number("length", file + 3, Unit::ONE)?),
        };
        let size =
            u32::try_from(size).map_err(|_| format!("the length {size} is 4 GiB or more"))?;
        if let Some(stream) = sink.stream(field(file))? {
            sink.push(BlockRequest::new(stream, time_ns, op, offset, size), &[])?;
        }
        Ok(Parsed::Record)
    }

    fn finish(&mut self, sink: &mut Sink) -> Result<bool, ReadError> {
        if self.version == Some(2) && self.waited_ns == 0 {
            sink.warn(
                Location::Whole,
                "this iolog has no times, so all its requests are at time zero",
            );
        }
        Ok(false)
    }
}

pub(crate) struct IologEncoder<W> {
    out: W,
    /// Each stream's file name, and whether it has been opened.
    files: Vec<(String, bool)>,
    taken_names: HashSet<String>,
    /// fio would sit out any time before the first request.
    first_ns: Option<u64>,
    last_us: u64,
    left_out: u64,
    zeroings: u64,
}

impl<W: Write> IologEncoder<W> {
    pub(crate) fn new(mut out: W) -> io::Result<Self> {
        writeln!(out, "fio version 3 iolog")?;
        Ok(Self {
            out,
            files: Vec::new(),
            taken_names: HashSet::default(),
            first_ns: None,
            last_us: 0,
            left_out: 0,
            zeroings: 0,
        })
    }

    /// A plain name in fio's working folder: a trace must not choose the device that fio writes to.
    fn name_file(&mut self, id: StreamId, stream: &str) {
        if self.files.len() <= id.index() {
            self.files.resize(id.index() + 1, Default::default());
        }
        if self.files[id.index()].0.is_empty() {
            let plain =
                stream.chars().take(100).map(|c| if c.is_ascii_alphanumeric() { c } else { '_' });
            let mut name: String = plain.skip_while(|c| *c == '_').collect();
            if name.is_empty() || !self.taken_names.insert(name.clone()) {
                name = format!("{name}.{}", id.0);
            }
            self.files[id.index()].0 = name;
        }
    }

    fn write_request(&mut self, request: &BlockRequest) -> io::Result<()> {
        let action = match request.op {
            // The write that caused it gets a sync of its own.
            BlockOp::Flush if request.flags.contains(Flags::IMPLIED) => return Ok(()),
            BlockOp::Flush => "sync",
            BlockOp::Read if request.size > 0 => "read",
            BlockOp::Write | BlockOp::WriteZeroes if request.size > 0 => "write",
            BlockOp::Discard if request.size > 0 => "trim",
            _ => {
                self.left_out += 1;
                return Ok(());
            }
        };
        self.zeroings += u64::from(request.op == BlockOp::WriteZeroes);
        self.name_file(request.stream, "");
        let time =
            request.issued_ns.saturating_sub(*self.first_ns.get_or_insert(request.issued_ns))
                / 1000;
        self.last_us = time;
        let (out, (file, is_open)) = (&mut self.out, &mut self.files[request.stream.index()]);
        if !std::mem::replace(is_open, true) {
            writeln!(out, "{time} {file} add\n{time} {file} open")?;
        }
        let has = |flag: Flags| request.op != BlockOp::Flush && request.flags.contains(flag);
        if has(Flags::PREFLUSH) {
            writeln!(out, "{time} {file} sync 0 0")?;
        }
        writeln!(out, "{time} {file} {action} {} {}", request.offset, request.size)?;
        if has(Flags::FUA) {
            writeln!(out, "{time} {file} datasync 0 0")?;
        }
        Ok(())
    }
}

impl<W: Write + Send> Encoder<W> for IologEncoder<W> {
    fn write(&mut self, batch: &Batch) -> io::Result<()> {
        for stream in &batch.streams {
            self.name_file(stream.id, &stream.name);
        }
        batch.requests.iter().try_for_each(|request| self.write_request(request))
    }

    fn finish(mut self: Box<Self>, notes: &mut Vec<String>) -> io::Result<W> {
        for (file, _) in self.files.iter().filter(|(_, is_open)| *is_open) {
            writeln!(self.out, "{} {file} close", self.last_us)?;
        }
        if self.left_out > 0 {
            notes.push(format!(
                "requests left out because fio has no action for them: {}",
                self.left_out
            ));
        }
        if self.zeroings > 0 {
            notes.push(format!(
                "requests to write zeroes that became plain writes: {}",
                self.zeroings
            ));
        }
        Ok(self.out)
    }
}
