//! blktrace's own files: a 48-byte `blk_io_trace` and a payload for each event, in the byte order
//! of the machine that made them.

use std::{
    cmp::Reverse,
    collections::{BinaryHeap, binary_heap::PeekMut},
};

use foldhash::HashMap;
use iomold_events::{Flags, Loss, ProcessName};

use super::{
    assembler::Assembler,
    cpu_files,
    event::{Action, Direction, Event},
};
use crate::{
    options::{Format, ReadOptions},
    source::{Input, Location, Pieces, ReadError, Reader, Sink},
};

const MAGIC: u32 = 0x6561_7400;
const VERSION: u32 = 7;
const HEADER_BYTES: usize = 48;
/// Bounds the tables of names and of sequence numbers.
const MAX_REMEMBERED: usize = 1 << 18;

/// The upper half of an event's action word.
mod category {
    pub(super) const READ: u32 = 1 << 16;
    pub(super) const WRITE: u32 = 1 << 17;
    pub(super) const FLUSH: u32 = 1 << 18;
    pub(super) const SYNC: u32 = 1 << 19;
    pub(super) const PASS_THROUGH: u32 = 1 << 25;
    pub(super) const NOTE: u32 = 1 << 26;
    pub(super) const AHEAD: u32 = 1 << 27;
    pub(super) const META: u32 = 1 << 28;
    pub(super) const DISCARD: u32 = 1 << 29;
    pub(super) const FUA: u32 = 1 << 31;
}
/// The payload starts with a cgroup's id.
const HAS_CGROUP: u32 = 1 << 8;

/// Whether the record at the start of `bytes` is big-endian, and its version.
fn identify(bytes: &[u8]) -> Option<(bool, u32)> {
    let word = *bytes.first_chunk()?;
    let orders = [(false, u32::from_le_bytes(word)), (true, u32::from_be_bytes(word))];
    orders
        .into_iter()
        .find(|(_, magic)| magic & !0xff == MAGIC)
        .map(|(is_big, magic)| (is_big, magic & 0xff))
}

/// Whether `input` is one of blktrace's files. An idle CPU's is empty, and known only by its name.
pub(crate) fn claims(input: &Input, options: &ReadOptions) -> bool {
    let is_named = input.path.as_deref().and_then(crate::source::cpu_file_name).is_some();
    let fits = identify(input.head()).is_some_and(|(_, version)| version < 16)
        || is_named && input.head().len() < 4;
    options.columns.is_none() && options.format.map_or(fits, |format| format == Format::Blktrace)
}

pub(crate) struct BinaryReader {
    files: Vec<CpuFile>,
    /// The files that have more, by the time of their next event.
    order: BinaryHeap<Reverse<(u64, usize)>>,
    shared: Shared,
}

#[derive(Default)]
struct Shared {
    assembler: Assembler,
    names: HashMap<u32, ProcessName>,
    /// For each device, the events that the kernel dropped and when that was first seen.
    dropped: HashMap<u32, (u64, u64)>,
    sequences: HashMap<(u32, u32), u32>,
}

struct CpuFile {
    pieces: Pieces,
    next: Option<(Event, Location)>,
}

impl BinaryReader {
    pub(crate) fn open(files: Vec<Input>, sink: &mut Sink) -> Result<Self, ReadError> {
        cpu_files::warn_of_missing(&files, sink);
        let files =
            files.into_iter().map(|input| CpuFile { pieces: Pieces::new(input), next: None });
        let mut reader =
            Self { files: files.collect(), order: BinaryHeap::new(), shared: Shared::default() };
        for (index, file) in reader.files.iter_mut().enumerate() {
            reader.order.extend(
                file.advance(&mut reader.shared, sink)?.map(|time_ns| Reverse((time_ns, index))),
            );
        }
        Ok(reader)
    }
}

impl Reader for BinaryReader {
    fn read(&mut self, sink: &mut Sink) -> Result<bool, ReadError> {
        for _ in 0..1024 {
            let Some(mut first) = self.order.peek_mut() else {
                self.shared.report_drops(sink)?;
                return self.shared.assembler.finish(sink);
            };
            let file = &mut self.files[first.0.1];
            if let Some((mut event, place)) = file.next {
                if event.action != Action::Complete {
                    event.name = self.shared.names.get(&event.tid).copied().unwrap_or_default();
                }
                self.shared
                    .assembler
                    .push(event, sink)
                    .or_else(|cause| sink.skip(file.error(place, cause), 1))?;
            }
            match file.advance(&mut self.shared, sink)? {
                Some(time_ns) => first.0.0 = time_ns,
                None => _ = PeekMut::pop(first),
            }
        }
        Ok(true)
    }
}

impl CpuFile {
    fn error(&self, place: Location, cause: impl std::fmt::Display) -> ReadError {
        ReadError::new(self.pieces.name(), place, cause)
    }

    /// Moves to the next event that matters, and returns its time.
    #[inline]
    fn advance(&mut self, shared: &mut Shared, sink: &mut Sink) -> Result<Option<u64>, ReadError> {
        loop {
            let place = Location::Byte(self.pieces.position);
            let (is_big_endian, length) = match self.frame() {
                Ok(Frame::Whole { is_big_endian, length }) => (is_big_endian, length),
                Ok(Frame::End) => return Ok(None),
                Ok(Frame::Cut) => {
                    sink.warn_of(&self.error(place, "the last record is cut off and was left out"));
                    return Ok(None);
                }
                Ok(Frame::Foreign(cause)) => {
                    sink.skip(self.error(place, cause), 1)?;
                    self.resynchronise().map_err(|error| self.error(place, error))?;
                    continue;
                }
                Err(error) => return sink.skip(self.error(place, error), 1).map(|()| None),
            };
            if let Some(event) =
                shared.decode(Fields { bytes: self.pieces.take(length), is_big_endian }, sink)
            {
                self.next = Some((event, place));
                return Ok(Some(event.time_ns));
            }
        }
    }

    #[inline]
    fn frame(&mut self) -> std::io::Result<Frame> {
        let bytes = self.pieces.peek(HEADER_BYTES)?;
        let is_big_endian = match (identify(bytes), bytes.len()) {
            (_, 0) => return Ok(Frame::End),
            (Some((_, VERSION)), ..HEADER_BYTES) | (None, ..4) => return Ok(Frame::Cut),
            (Some((is_big_endian, VERSION)), _) => is_big_endian,
            (Some((_, version)), _) => {
                return Ok(Frame::Foreign(format!(
                    "this record has blktrace version {version}, and iomold reads {VERSION}"
                )));
            }
            (None, _) => return Ok(Frame::Foreign("this is not a blktrace record".to_owned())),
        };
        let length = HEADER_BYTES + usize::from(Fields { bytes, is_big_endian }.short(46));
        Ok(if self.pieces.peek(length)?.len() < length {
            Frame::Cut
        } else {
            Frame::Whole { is_big_endian, length }
        })
    }

    /// Moves on to the next thing that starts like a record.
    fn resynchronise(&mut self) -> std::io::Result<()> {
        loop {
            self.pieces.take(1);
            let rest = self.pieces.peek(4)?;
            if rest.is_empty() || identify(rest).is_some_and(|(_, version)| version == VERSION) {
                return Ok(());
            }
        }
    }
}

enum Frame {
    Whole { is_big_endian: bool, length: usize },
    Cut,
    Foreign(String),
    End,
}

#[derive(Clone, Copy)]
struct Fields<'a> {
    bytes: &'a [u8],
    is_big_endian: bool,
}

impl Fields<'_> {
    /// The bytes at `at`, least significant first; zeros past the end.
    #[inline]
    fn little_endian<const N: usize>(self, at: usize) -> [u8; N] {
        let mut bytes =
            self.bytes.get(at..).and_then(<[u8]>::first_chunk).copied().unwrap_or([0; N]);
        if self.is_big_endian {
            bytes.reverse();
        }
        bytes
    }

    #[inline]
    fn short(self, at: usize) -> u16 {
        u16::from_le_bytes(self.little_endian(at))
    }

    #[inline]
    fn word(self, at: usize) -> u32 {
        u32::from_le_bytes(self.little_endian(at))
    }

    #[inline]
    fn long(self, at: usize) -> u64 {
        u64::from_le_bytes(self.little_endian(at))
    }
}

impl Shared {
    #[inline]
    fn decode(&mut self, record: Fields<'_>, sink: &mut Sink) -> Option<Event> {
        let (time_ns, what, tid, device) =
            (record.long(8), record.word(28), record.word(32), record.word(36));
        let has = |bit: u32| what & bit != 0;
        if has(category::NOTE) {
            let payload = HEADER_BYTES + if has(HAS_CGROUP) { 8 } else { 0 };
            self.note(what & 0xff, record, payload, sink);
            return None;
        }
        self.check_sequence((device, record.word(40)), record.word(4), time_ns);

        let action = match what & 0xff {
            _ if has(category::PASS_THROUGH) => return None,
            1 => Action::Queue,
            2 => Action::BackMerge,
            4 | 12 => Action::Prepare,
            6 => Action::Requeue,
            7 => Action::Issue,
            8 => Action::Complete,
            _ => return None,
        };
        let directions = [
            (category::DISCARD, Direction::Discard),
            (category::WRITE, Direction::Write),
            (category::READ, Direction::Read),
        ];
        let flags = [
            (category::SYNC, Flags::SYNC),
            (category::FUA, Flags::FUA),
            (category::FLUSH, Flags::PREFLUSH),
            (category::META, Flags::META),
            (category::AHEAD, Flags::READAHEAD),
        ];
        Some(Event {
            time_ns,
            action,
            device,
            direction: directions
                .into_iter()
                .find(|(bit, _)| has(*bit))
                .map_or(Direction::None, |(_, direction)| direction),
            flags: flags.into_iter().filter(|(bit, _)| has(*bit)).map(|(_, flag)| flag).collect(),
            sector: record.long(16),
            bytes: record.word(24),
            error: record.short(44).cast_signed().unsigned_abs(),
            tid,
            name: ProcessName::default(),
        })
    }

    #[cold]
    fn note(&mut self, kind: u32, record: Fields<'_>, payload: usize, sink: &mut Sink) {
        const PROCESS: u32 = 0;
        const WALL_CLOCK: u32 = 1;
        if kind == PROCESS {
            if self.names.len() == MAX_REMEMBERED {
                self.names.clear();
            }
            self.names.insert(
                record.word(32),
                ProcessName::new(record.bytes.get(payload..).unwrap_or_default()),
            );
        } else if kind == WALL_CLOCK && record.bytes.len() >= payload + 8 {
            let unix_ns = i64::from(record.word(payload)) * 1_000_000_000
                + i64::from(record.word(payload + 4));
            sink.clock.origin_unix_ns =
                sink.clock.origin_unix_ns.or(unix_ns.checked_sub_unsigned(record.long(8)));
        }
    }

    /// Each CPU numbers a device's events, so a gap is what the kernel had to drop.
    #[inline]
    fn check_sequence(&mut self, device_and_cpu: (u32, u32), sequence: u32, time_ns: u64) {
        if self.sequences.len() < MAX_REMEMBERED
            && let Some(previous) = self.sequences.insert(device_and_cpu, sequence)
            && let gap @ 1..0x4000_0000 = sequence.wrapping_sub(previous).wrapping_sub(1)
        {
            self.dropped.entry(device_and_cpu.0).or_insert((0, time_ns)).0 += u64::from(gap);
        }
    }

    fn report_drops(&mut self, sink: &mut Sink) -> Result<(), ReadError> {
        let mut dropped: Vec<_> = self.dropped.drain().collect();
        dropped.sort_unstable();
        for (device, (details, time_ns)) in dropped {
            let stream = self
                .assembler
                .stream_of(device, sink)
                .map_err(|cause| sink.error(Location::Whole, cause))?;
            if let Some(stream) = stream {
                sink.extras.losses.push(Loss { stream, time_ns, requests: 0, details });
                sink.warn(
                    Location::Whole,
                    format!(
                        "events of device {} that blktrace dropped: {details}",
                        super::event::device_name(device)
                    ),
                );
            }
        }
        Ok(())
    }
}
