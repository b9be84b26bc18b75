//! NFS in pcap and pcapng files.

use std::collections::BTreeMap;

use iomold_events::{Layer, StreamId};
use iomold_nfs::{Decoder, Link, Packet, Peers, Trouble};
use pcap_parser::{Block, InterfaceDescriptionBlock, OptionCode, nom};

use crate::{
    nfs,
    source::{Input, Location, MAX_VALUE, Pieces, ReadError, Reader, Sink},
};

const SECTION: [u8; 4] = [0x0a, 0x0d, 0x0d, 0x0a];
const MICROSECONDS: u32 = 0xa1b2_c3d4;
const NANOSECONDS: u32 = 0xa1b2_3c4d;
const FILE_HEADER: usize = 24;
const MAX_RECORD: usize = 16 << 20;
const MAX_INTERFACES: usize = 4096;

pub(super) fn fits(head: &[u8]) -> bool {
    let Some(&magic) = head.first_chunk() else { return false };
    let is_classic = |magic: u32| matches!(magic, MICROSECONDS | NANOSECONDS);
    let has_byte_order = matches!(head.get(8..12), Some(b"\x1a\x2b\x3c\x4d" | b"\x4d\x3c\x2b\x1a"));
    magic == SECTION && has_byte_order
        || is_classic(u32::from_le_bytes(magic))
        || is_classic(u32::from_be_bytes(magic))
}

pub(super) struct PcapReader {
    pieces: Pieces,
    layout: Layout,
    decoder: Decoder,
    last_stream: Option<(Peers, Option<StreamId>)>,
    troubles: BTreeMap<Trouble, u64>,
    now_ns: u64,
}

#[derive(Default)]
struct Layout {
    has_blocks: bool,
    is_big_endian: bool,
    interfaces: Vec<Interface>,
    /// Packets that cannot be read, by the reason.
    passed_over: BTreeMap<String, u64>,
}

#[derive(Clone, Copy)]
struct Interface {
    link: u32,
    ticks_per_second: u64,
    offset_seconds: i64,
}

/// What the bytes at hand hold: a record of some length, and perhaps a packet with its time.
type Parsed<'a> = nom::IResult<&'a [u8], Option<(u64, Packet<'a>)>, ()>;

impl Layout {
    fn parse<'a>(&mut self, bytes: &'a [u8]) -> Parsed<'a> {
        if !self.has_blocks {
            let parse = if self.is_big_endian {
                pcap_parser::parse_pcap_frame_be
            } else {
                pcap_parser::parse_pcap_frame
            };
            let (rest, frame) = parse(bytes).map_err(|error| error.map(drop))?;
            let ticks = u64::from(frame.ts_sec) * self.interfaces[0].ticks_per_second
                + u64::from(frame.ts_usec);
            return Ok((rest, self.packet(0, ticks, frame.data, frame.origlen)));
        }
        let parse = if self.is_big_endian {
            pcap_parser::parse_block_be
        } else {
            pcap_parser::parse_block_le
        };
        let (rest, block) = parse(bytes).map_err(|error| error.map(drop))?;
        match block {
            Block::SectionHeader(section) => {
                (self.is_big_endian, self.interfaces) = (section.big_endian(), Vec::new());
            }
            Block::InterfaceDescription(found) if self.interfaces.len() < MAX_INTERFACES => {
                self.interfaces.push(self.interface(&found).ok_or(nom::Err::Error(()))?);
            }
            Block::EnhancedPacket(found) => {
                let bytes = found.data.get(..found.caplen as usize).ok_or(nom::Err::Error(()))?;
                let ticks = u64::from(found.ts_high) << 32 | u64::from(found.ts_low);
                return Ok((rest, self.packet(found.if_id, ticks, bytes, found.origlen)));
            }
            Block::SimplePacket(_) => self.pass_over("have no time".to_owned()),
            Block::Unknown(_) if matches!(bytes, [2, 0, 0, 0, ..] | [0, 0, 0, 2, ..]) => self
                .pass_over(
                    "are in an obsolete kind of block, which editcap can convert".to_owned(),
                ),
            _ => {}
        }
        Ok((rest, None))
    }

    /// The parser's own readings of the clock's options fail on powers of two and on big-endian files.
    fn interface(&self, found: &InterfaceDescriptionBlock<'_>) -> Option<Interface> {
        let base: u64 = if found.if_tsresol < 0x80 { 10 } else { 2 };
        let offset = found.options.iter().find(|option| option.code == OptionCode::IfTsoffset);
        let offset = offset.and_then(|option| option.value.first_chunk().copied());
        let number = if self.is_big_endian { i64::from_be_bytes } else { i64::from_le_bytes };
        Some(Interface {
            link: found.linktype.0.cast_unsigned(),
            ticks_per_second: base.checked_pow((found.if_tsresol & 0x7f).into())?,
            offset_seconds: offset.map_or(0, number),
        })
    }

    fn packet<'a>(
        &mut self,
        interface: u32,
        ticks: u64,
        bytes: &'a [u8],
        length: u32,
    ) -> Option<(u64, Packet<'a>)> {
        let Some(&Interface { link, ticks_per_second, offset_seconds }) =
            self.interfaces.get(interface as usize)
        else {
            self.pass_over("name an interface that the file lacks".to_owned());
            return None;
        };
        let Some(link) = Link::from_number(link) else {
            self.pass_over(format!("have link type {link}, which iomold does not read"));
            return None;
        };
        let time_ns = i128::from(ticks) * 1_000_000_000 / i128::from(ticks_per_second)
            + i128::from(offset_seconds) * 1_000_000_000;
        let missing = (length as usize).saturating_sub(bytes.len());
        Some((time_ns.clamp(0, MAX_VALUE.into()) as u64, Packet { link, bytes, missing }))
    }

    fn pass_over(&mut self, reason: String) {
        *self.passed_over.entry(reason).or_default() += 1;
    }
}

impl PcapReader {
    pub(super) fn open(input: Input, sink: &mut Sink) -> Result<Self, ReadError> {
        if !fits(input.head()) {
            return Err(input.error("it is not a pcap or pcapng file"));
        }
        let mut layout =
            Layout { has_blocks: input.head().starts_with(&SECTION), ..Layout::default() };
        if !layout.has_blocks {
            let (_, header) = pcap_parser::parse_pcap_header(input.head())
                .map_err(|_| input.error("its header is cut off"))?;
            // The high bits describe the frames' checksums.
            let link = header.network.0.cast_unsigned() & 0xffff;
            let ticks_per_second =
                if header.is_nanosecond_precision() { 1_000_000_000 } else { 1_000_000 };
            layout.interfaces.push(Interface { link, ticks_per_second, offset_seconds: 0 });
            layout.is_big_endian = header.is_bigendian();
        }
        let mut pieces = Pieces::new(input);
        if !layout.has_blocks {
            pieces.peek(FILE_HEADER).map_err(|error| sink.error(Location::Whole, error))?;
            pieces.take(FILE_HEADER);
        }
        sink.clock.origin_unix_ns = Some(0);
        let decoder = Decoder::new(sink.options.hashes_payloads);
        Ok(Self {
            pieces,
            layout,
            decoder,
            last_stream: None,
            troubles: BTreeMap::new(),
            now_ns: 0,
        })
    }

    /// Returns false at the end. Nothing after a damaged record can be found.
    fn read_record(&mut self, sink: &mut Sink) -> Result<bool, ReadError> {
        let (place, mut wanted) = (Location::Byte(self.pieces.position), 1);
        loop {
            let bytes = match self.pieces.peek(wanted) {
                Ok([]) => return Ok(false),
                Ok(bytes) if bytes.len() >= wanted => bytes,
                Ok(_) => {
                    sink.warn(place, "the last packet is cut off and was left out");
                    return Ok(false);
                }
                Err(error) => return sink.bad(place, error).map(|()| false),
            };
            wanted = match self.layout.parse(bytes) {
                Ok((rest, packet)) => {
                    if let Some((time_ns, packet)) = packet {
                        self.now_ns = time_ns;
                        self.decoder.packet(time_ns, packet);
                    }
                    let length = bytes.len() - rest.len();
                    self.pieces.take(length);
                    return Ok(true);
                }
                Err(nom::Err::Incomplete(nom::Needed::Size(more))) => {
                    bytes.len().saturating_add(more.get())
                }
                Err(nom::Err::Incomplete(_)) => bytes.len() + 1,
                Err(_) => return sink.bad(place, "this is not a valid block").map(|()| false),
            };
            if wanted > MAX_RECORD {
                return sink
                    .bad(place, "a packet claims over 16 MiB; the file is damaged")
                    .map(|()| false);
            }
        }
    }

    fn stream(&mut self, peers: Peers, sink: &mut Sink) -> Result<Option<StreamId>, String> {
        if self.last_stream.is_none_or(|(last, _)| last != peers) {
            self.last_stream =
                Some((peers, sink.stream_in(peers.to_string().as_bytes(), Layer::Nfs)?));
        }
        Ok(self.last_stream.and_then(|(_, id)| id))
    }

    fn hand_over(&mut self, sink: &mut Sink) -> Result<(), String> {
        let report = std::mem::take(self.decoder.report());
        for exchange in &report.exchanges {
            let Some(stream) = self.stream(exchange.peers, sink)? else { continue };
            let place = (stream, sink.floor_ns());
            nfs::events(
                exchange,
                place,
                |hash| hash,
                |event, details| sink.push_file(&event, details),
            )?;
        }
        for ((peers, trouble), times) in report.troubles {
            let Some(stream) = self.stream(peers, sink)? else { continue };
            *self.troubles.entry(trouble).or_default() += times;
            if let Some(loss) = nfs::loss(trouble, times, stream, self.now_ns) {
                sink.lose(loss);
            }
        }
        Ok(())
    }

    fn explain(&self, sink: &mut Sink) {
        for (reason, packets) in &self.layout.passed_over {
            sink.warn(Location::Whole, format!("packets that {reason}: {packets}"));
        }
        for (trouble, times) in &self.troubles {
            sink.warn(Location::Whole, format!("{}: {times}", trouble.explanation()));
        }
    }
}

impl Reader for PcapReader {
    fn read(&mut self, sink: &mut Sink) -> Result<bool, ReadError> {
        let mut has_more = true;
        for _ in 0..64 {
            has_more = has_more && self.read_record(sink)?;
        }
        if !has_more {
            self.decoder.finish();
        }
        self.hand_over(sink)
            .map_err(|cause| sink.error(Location::Byte(self.pieces.position), cause))?;
        if !has_more {
            self.explain(sink);
        }
        Ok(has_more)
    }
}
