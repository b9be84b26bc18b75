//! `vscsiStats` traces from `VMware`: one little-endian record for each SCSI command.

use iomold_events::{BlockOp, BlockRequest};

use crate::{
    options::Format,
    source::{Input, Location, Pieces, ReadError, Reader, Sink},
};

struct Command {
    version: u8,
    opcode: u16,
    bytes: u32,
    sector: u64,
    time_us: u64,
    response_us: u64,
}

fn record_bytes(version: Format) -> usize {
    if version == Format::Vscsi1 { 32 } else { 40 }
}

fn decode(record: &[u8], version: Format) -> Option<Command> {
    let long = |at: usize| record.get(at..)?.first_chunk().copied().map(u64::from_le_bytes);
    let (command_at, bytes_at, expected) =
        if version == Format::Vscsi1 { (12, 4, 1) } else { (0, 8, 2) };
    let command = Command {
        version: *record.get(command_at + 3)?,
        opcode: long(command_at)? as u16,
        bytes: long(bytes_at)? as u32,
        sector: long(16)?,
        time_us: long(24)?,
        response_us: long(32).unwrap_or(0),
    };
    (command.version == expected && command.opcode <= 0xff).then_some(command)
}

/// The format has no magic number, only a version in every record.
pub(super) fn versions_that_fit(head: &[u8]) -> Vec<Format> {
    let fits = |version: &Format| {
        let mut records = head.chunks_exact(record_bytes(*version)).take(8);
        records.len() > 0 && records.all(|record| decode(record, *version).is_some())
    };
    [Format::Vscsi1, Format::Vscsi2].into_iter().filter(fits).collect()
}

pub(super) struct VscsiReader {
    pieces: Pieces,
    version: Format,
    other_commands: u64,
}

impl VscsiReader {
    pub(super) fn new(input: Input, version: Format) -> Self {
        Self { pieces: Pieces::new(input), version, other_commands: 0 }
    }

    fn accept(&mut self, command: &Command, sink: &mut Sink) -> Result<(), String> {
        let (op, sector, bytes) = match command.opcode {
            0x08 | 0x28 | 0xa8 | 0x88 => (BlockOp::Read, command.sector, command.bytes),
            0x0a | 0x2a | 0xaa | 0x8a | 0x2e | 0xae | 0x8e => {
                (BlockOp::Write, command.sector, command.bytes)
            }
            0x35 | 0x91 => (BlockOp::Flush, 0, 0),
            _ => {
                self.other_commands += 1;
                return Ok(());
            }
        };
        let Some(stream) = sink.stream(b"")? else { return Ok(()) };
        let time_ns = command.time_us.saturating_mul(1000);
        let mut request = BlockRequest::new(stream, time_ns, op, sector.saturating_mul(512), bytes);
        request.latency_ns =
            (command.response_us > 0).then(|| command.response_us.saturating_mul(1000));
        sink.push(request, &[])
    }

    /// Returns false at the end.
    fn read_record(&mut self, sink: &mut Sink) -> Result<bool, ReadError> {
        let (place, length) = (Location::Byte(self.pieces.position), record_bytes(self.version));
        match self.pieces.peek(length).map(<[u8]>::len) {
            Ok(available) if available >= length => {}
            Ok(0) => return Ok(false),
            Ok(_) => {
                sink.warn(place, "the last record is cut off and was left out");
                return Ok(false);
            }
            Err(error) => return sink.bad(place, error).map(|()| false),
        }
        let command = decode(self.pieces.take(length), self.version);
        let command = command.ok_or_else(|| format!("this is not a {} record", self.version));
        command
            .and_then(|command| self.accept(&command, sink))
            .or_else(|cause| sink.bad(place, cause))?;
        Ok(true)
    }
}

impl Reader for VscsiReader {
    fn read(&mut self, sink: &mut Sink) -> Result<bool, ReadError> {
        for _ in 0..256 {
            if !self.read_record(sink)? {
                if self.other_commands > 0 {
                    sink.warn(
                        Location::Whole,
                        format!(
                            "SCSI commands left out as neither reads, writes nor flushes: {}",
                            self.other_commands
                        ),
                    );
                }
                return Ok(false);
            }
        }
        Ok(true)
    }
}
