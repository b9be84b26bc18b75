//! blkparse's default output: `8,0 3 17 0.004 912 D WS 2048 + 8 [postgres]`.

use iomold_events::{Flags, ProcessName};

use super::{
    assembler::Assembler,
    event::{Action, Direction, Event},
};
use crate::{
    source::{Line, LineFormat, Parsed, ReadError, Sink, quoted},
    text::{
        Fields, Separator,
        number::{self, Unit},
    },
};

/// blkparse prints a time before its first event as this, less the difference: 2^64 ns in
/// seconds, cut to 32 bits.
const WRAPPED_ZERO_NS: u128 = 1_266_874_889_709_551_616;
/// Added to every time, to make room for those: about eleven days.
const BIAS_NS: u128 = 1_000_000_000_000_000;

/// How the lines of blkparse's summary start.
const SUMMARY: [&str; 12] = [
    "cpu",
    "total",
    "read",
    "write",
    "pc ",
    "io unplugs",
    "throughput",
    "events",
    "skips",
    "input file",
    "===",
    "allocation",
];

pub(crate) fn fits(sample: &[&[u8]]) -> bool {
    let mut fields = Fields::default();
    sample.iter().any(|line| {
        fields.split(line, Separator::Blanks).is_ok()
            && device(fields.get(line, 0)).is_some()
            && [1, 2, 4].iter().all(|index| number::plain(fields.get(line, *index)).is_some())
            && fields.get(line, 5).first().is_some_and(u8::is_ascii_alphabetic)
    })
}

#[derive(Default)]
pub(crate) struct BlkparseLines {
    fields: Fields,
    assembler: Assembler,
}

impl LineFormat for BlkparseLines {
    fn parse(&mut self, line: Line<'_>, sink: &mut Sink) -> Result<Parsed, String> {
        let text = line.text;
        // A process's name may hold anything, so it is cut off first.
        let (head, bracket) = text.split_at(memchr::memchr(b'[', text).unwrap_or(text.len()));
        let split = self.fields.split(head, Separator::Blanks);
        let field = |index: usize| self.fields.get(head, index);
        let Some(device) = device(field(0)) else {
            let text = text.trim_ascii_start();
            let starts = |start: &&str| {
                text.get(..start.len())
                    .is_some_and(|found| found.eq_ignore_ascii_case(start.as_bytes()))
            };
            return match text[0] {
                b'0'..=b'9' if self.fields.len() >= 7 || !line.has_end => {
                    Err(format!("the device {} is not major,minor", quoted(field(0))))
                }
                _ if SUMMARY.iter().any(starts) => Ok(Parsed::Ignored),
                _ => Ok(Parsed::Prose),
            };
        };
        let action = match field(5) {
            b"Q" | b"q" => Action::Queue,
            b"G" | b"g" | b"I" | b"i" => Action::Prepare,
            b"M" | b"m" if field(8) == b"+" && number::plain(field(7)).is_some() => {
                Action::BackMerge
            }
            b"R" | b"r" => Action::Requeue,
            b"D" | b"d" => Action::Issue,
            b"C" | b"c" => Action::Complete,
            [b'U' | b'u', b'T' | b't'] => return Ok(Parsed::Ignored),
            [letter] if b"ABFMPSTUX".contains(&letter.to_ascii_uppercase()) => {
                return Ok(Parsed::Ignored);
            }
            other => return Err(format!("the action {} is unknown", quoted(other))),
        };
        split?;
        let integer = |name: &str, index: usize| {
            let value = str::from_utf8(field(index)).ok().and_then(|text| text.parse::<u64>().ok());
            value.ok_or_else(|| format!("the {name} {} is not a number", quoted(field(index))))
        };

        let (direction, flags) = rwbs(field(6))
            .ok_or_else(|| format!("the RWBS field {} is unknown", quoted(field(6))))?;
        let remark = bracket
            .strip_prefix(b"[")
            .map(|rest| rest.strip_suffix(b"]").ok_or("a [ is not closed"))
            .transpose()?;
        let (sector, sectors) = if field(8) == b"+" && (remark.is_some() || line.has_end) {
            (integer("sector", 7)?, integer("length", 9)?)
        } else if remark.is_none()
            && (!line.has_end || self.fields.len() > 7 || !flags.contains(Flags::PREFLUSH))
        {
            return Err("the line ends early".to_owned());
        } else if head.contains(&b'(') && !flags.contains(Flags::PREFLUSH) {
            // A pass-through command, with its bytes in brackets.
            return Ok(Parsed::Ignored);
        } else if self.fields.len() > 8 && !head.contains(&b'(') {
            return Err(format!("{} stands where + should", quoted(field(8))));
        } else if (action, direction) == (Action::Issue, Direction::Write)
            && number::plain(field(7)) > Some(0)
        {
            return Err("the write has a sector but no length".to_owned());
        } else {
            (0, 0)
        };

        let remark = remark.unwrap_or_default();
        let has_error = matches!(action, Action::Complete | Action::Requeue);
        let error = str::from_utf8(remark)
            .ok()
            .and_then(|text| text.parse::<i32>().ok())
            .filter(|_| has_error);
        let event = Event {
            time_ns: time(field(3))
                .map_err(|problem| format!("the time {} {problem}", quoted(field(3))))?,
            action,
            device,
            direction,
            flags,
            sector,
            bytes: u32::try_from(sectors.saturating_mul(512))
                .or(Err("the length is 4 GiB or more"))?,
            error: error.map_or(0, |error| (error as i16).unsigned_abs()),
            tid: integer("pid", 4)? as u32,
            name: ProcessName::new(if has_error || remark == b"(null)" { b"" } else { remark }),
        };
        self.assembler.push(event, sink).map(|()| Parsed::Record)
    }

    fn finish(&mut self, sink: &mut Sink) -> Result<bool, ReadError> {
        self.assembler.finish(sink)
    }
}

fn device(text: &[u8]) -> Option<u32> {
    let (major, minor) = text.split_at(text.iter().position(|byte| *byte == b',')?);
    let (major, minor) = (number::plain(major)?, number::plain(&minor[1..])?);
    (major < 1 << 12 && minor < 1 << 20).then_some((major << 20 | minor) as u32)
}

fn time(text: &[u8]) -> Result<u64, &'static str> {
    let time_ns = number::scaled(text, Unit::SECOND)?.saturating_add(BIAS_NS);
    let unwrapped_ns = time_ns.checked_sub(WRAPPED_ZERO_NS).filter(|ns| *ns <= BIAS_NS);
    u64::try_from(unwrapped_ns.unwrap_or(time_ns)).or(Err("is too large"))
}

/// An F before the direction asks for a flush first; one after it is FUA.
fn rwbs(letters: &[u8]) -> Option<(Direction, Flags)> {
    let (mut direction, mut flags) = (None, Flags::empty());
    for letter in letters {
        match (letter.to_ascii_uppercase(), direction) {
            (b'F', None) => flags |= Flags::PREFLUSH,
            (b'F', Some(_)) => flags |= Flags::FUA,
            (b'R', None) => direction = Some(Direction::Read),
            (b'W', None) => direction = Some(Direction::Write),
            (b'D', None) => direction = Some(Direction::Discard),
            (b'N', None) => direction = Some(Direction::None),
            (b'S', _) => flags |= Flags::SYNC,
            (b'M', _) => flags |= Flags::META,
            (b'A', _) => flags |= Flags::READAHEAD,
            // A barrier, from before flushes had flags of their own.
            (b'B', _) => flags |= Flags::PREFLUSH | Flags::FUA,
            // Secure erase, and atomic.
            (b'E' | b'U', Some(_)) => {}
            _ => return None,
        }
    }
    (!letters.is_empty()).then_some((direction.unwrap_or(Direction::None), flags))
}
