//! From packets to RPC messages.

mod connections;
mod fragments;
mod records;
mod stream;

use std::net::{IpAddr, SocketAddr};

use etherparse::{
    EtherType, IpNumber, Ipv6ExtensionSlice, LaxNetSlice, LaxSlicedPacket, TcpHeader,
    TcpHeaderSlice,
};

pub(crate) use self::{connections::Connections, fragments::Fragments};
use crate::Path;

/// What comes before a packet's IP header.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Link {
    /// With any VLAN tags.
    Ethernet,
    /// Nothing.
    Ip,
    /// The BSD loopback header.
    Loopback,
    /// Linux's header for `tcpdump -i any`.
    Cooked,
    /// Its second version.
    Cooked2,
}

impl Link {
    /// From its number in pcap and pcapng files.
    pub fn from_number(number: u32) -> Option<Self> {
        Some(match number {
            0 | 108 => Self::Loopback,
            1 => Self::Ethernet,
            12 | 14 | 101 | 228 | 229 => Self::Ip,
            113 => Self::Cooked,
            276 => Self::Cooked2,
            _ => return None,
        })
    }
}

/// A packet as it was captured.
#[derive(Clone, Copy, Debug)]
pub struct Packet<'a> {
    /// How it starts.
    pub link: Link,
    /// What was captured.
    pub bytes: &'a [u8],
    /// How many more there were.
    pub missing: usize,
}

pub(crate) enum Transport<'a> {
    Segment(Segment<'a>),
    Datagram(Piece<'a>),
}

/// Bytes, and how many that follow them were not captured.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Payload<'a> {
    bytes: &'a [u8],
    missing: usize,
}

#[derive(Debug)]
pub(crate) struct Segment<'a> {
    path: Path,
    sequence: u32,
    acknowledged: Option<u32>,
    is_first: bool,
    is_last: bool,
    payload: Payload<'a>,
}

/// A UDP datagram with its header, or a fragment of one.
#[derive(Debug)]
pub(crate) struct Piece<'a> {
    hosts: [IpAddr; 2],
    id: u32,
    offset: usize,
    is_last: bool,
    payload: Payload<'a>,
}

impl<'a> Packet<'a> {
    pub(crate) fn transport(self) -> Option<Transport<'a>> {
        let after = |type_at: usize, header: usize| {
            let kind = u16::from_be_bytes(*self.bytes.get(type_at..)?.first_chunk()?);
            Some(LaxSlicedPacket::from_ether_type(EtherType(kind), self.bytes.get(header..)?))
        };
        let packet = match self.link {
            Link::Ethernet => after(12, 14)?,
            Link::Cooked => after(14, 16)?,
            Link::Cooked2 => after(0, 20)?,
            Link::Ip => LaxSlicedPacket::from_ip(self.bytes).ok()?,
            Link::Loopback => LaxSlicedPacket::from_ip(self.bytes.get(4..)?).ok()?,
        };
        let (hosts, declared, fragment, content) = match packet.net? {
            LaxNetSlice::Ipv4(ip) => {
                let header = ip.header();
                let fragment = (
                    header.identification().into(),
                    header.fragments_offset(),
                    header.more_fragments(),
                );
                let extensions = ip.extensions().auth.map_or(0, |auth| auth.slice().len());
                let declared =
                    usize::from(header.total_len()).checked_sub(header.slice().len() + extensions);
                (
                    [header.source_addr(), header.destination_addr()].map(IpAddr::V4),
                    declared,
                    Some(fragment),
                    ip.payload().clone(),
                )
            }
            LaxNetSlice::Ipv6(ip) => {
                let (header, extensions) = (ip.header(), ip.extensions());
                let fragment =
                    extensions.clone().into_iter().find_map(|extension| match extension {
                        Ipv6ExtensionSlice::Fragment(found) => Some((
                            found.identification(),
                            found.fragment_offset(),
                            found.more_fragments(),
                        )),
                        _ => None,
                    });
                let declared =
                    usize::from(header.payload_length()).checked_sub(extensions.slice().len());
                (
                    [header.source_addr(), header.destination_addr()].map(IpAddr::V6),
                    declared.filter(|n| *n > 0),
                    fragment,
                    ip.payload().clone(),
                )
            }
            LaxNetSlice::Arp(_) => return None,
        };
        // A packet that the card is to cut up may declare no length.
        let missing =
            declared.map_or(self.missing, |length| length.saturating_sub(content.payload.len()));
        let payload = Payload { bytes: content.payload, missing: missing.min(MAX_PACKET) };
        match content.ip_number {
            IpNumber::UDP => {
                let (id, offset, has_more) = fragment.unwrap_or_default();
                let offset = offset.byte_offset().into();
                Some(Transport::Datagram(Piece { hosts, id, offset, is_last: !has_more, payload }))
            }
            IpNumber::TCP if !content.fragmented => segment(hosts, payload).map(Transport::Segment),
            _ => None,
        }
    }
}

const MAX_PACKET: usize = 1 << 20;

fn segment(hosts: [IpAddr; 2], payload: Payload<'_>) -> Option<Segment<'_>> {
    // Its options are not read, and may have been cut off.
    let mut padded = [0; TcpHeader::MAX_LEN];
    padded[..TcpHeader::MIN_LEN].copy_from_slice(payload.bytes.get(..TcpHeader::MIN_LEN)?);
    let header = TcpHeaderSlice::from_slice(&padded).ok()?;
    Some(Segment {
        path: path(hosts, [header.source_port(), header.destination_port()]),
        sequence: header.sequence_number(),
        acknowledged: header.ack().then(|| header.acknowledgment_number()),
        is_first: header.syn(),
        is_last: header.fin(),
        // What comes with a reset is no part of the stream.
        payload: if header.rst() {
            Payload { bytes: &[], missing: 0 }
        } else {
            payload.after(header.slice().len())
        },
    })
}

fn path([from, to]: [IpAddr; 2], ports: [u16; 2]) -> Path {
    Path { from: SocketAddr::new(from, ports[0]), to: SocketAddr::new(to, ports[1]) }
}

impl Payload<'_> {
    fn length(self) -> usize {
        self.bytes.len() + self.missing
    }

    /// Without its first so many bytes.
    fn after(self, skipped: usize) -> Self {
        let missing = self.missing.saturating_sub(skipped.saturating_sub(self.bytes.len()));
        Self { bytes: self.bytes.get(skipped..).unwrap_or_default(), missing }
    }
}
