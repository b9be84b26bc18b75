//! Builds messages and packets, from the RFCs.

use std::net::{IpAddr, SocketAddr};

use etherparse::PacketBuilder;
use iomold_nfs::{Decoder, Exchange, Link, Packet, Path, Trouble};

#[derive(Clone, Default)]
pub(crate) struct Xdr(pub(crate) Vec<u8>);

impl Xdr {
    pub(crate) fn words(mut self, words: &[u32]) -> Self {
        self.0.extend(words.iter().flat_map(|word| word.to_be_bytes()));
        self
    }

    pub(crate) fn long(self, value: u64) -> Self {
        self.words(&[(value >> 32) as u32, value as u32])
    }

    pub(crate) fn zeros(self, words: usize) -> Self {
        self.words(&vec![0; words])
    }

    pub(crate) fn opaque(self, bytes: impl AsRef<[u8]>) -> Self {
        let mut all = self.words(&[bytes.as_ref().len() as u32]);
        all.0.extend(bytes.as_ref());
        all.0.resize(all.0.len().next_multiple_of(4), 0);
        all
    }

    /// With record marks, in fragments of at most this length.
    pub(crate) fn record(&self, length: usize) -> Vec<u8> {
        let count = self.0.len().div_ceil(length);
        let marked = |(index, part): (usize, &[u8])| {
            let mark = part.len() as u32 | u32::from(index + 1 == count) << 31;
            [&mark.to_be_bytes(), part].concat()
        };
        self.0.chunks(length).enumerate().flat_map(marked).collect()
    }
}

pub(crate) fn call(id: u32, version: u32, procedure: u32) -> Xdr {
    Xdr::default().words(&[id, 0, 2, 100_003, version, procedure, 1]).opaque([7; 20]).zeros(2)
}

pub(crate) fn reply(id: u32) -> Xdr {
    Xdr::default().words(&[id, 1, 0, 0, 0, 0])
}

/// A version 3 WRITE of this many bytes at 4096 times its id, and its reply.
pub(crate) fn write(id: u32, length: u32) -> [Xdr; 2] {
    let call = call(id, 3, 7).opaque("handle").long(4096 * u64::from(id)).words(&[length, 2]);
    let reply = reply(id).words(&[0, 1]).long(77).zeros(4).words(&[0, length, 2]).zeros(2);
    [call.opaque(vec![0xa5; length as usize]), reply]
}

pub(crate) fn to_server(port: u16) -> Path {
    Path {
        from: SocketAddr::from(([10, 0, 0, 1], 900)),
        to: SocketAddr::from(([10, 0, 0, 2], port)),
    }
}

fn over_ip(path: Path) -> etherparse::PacketBuilderStep<etherparse::IpHeaders> {
    match (path.from.ip(), path.to.ip()) {
        (IpAddr::V4(from), IpAddr::V4(to)) => PacketBuilder::ipv4(from.octets(), to.octets(), 64),
        (IpAddr::V6(from), IpAddr::V6(to)) => PacketBuilder::ipv6(from.octets(), to.octets(), 64),
        _ => unreachable!(),
    }
}

pub(crate) fn udp(path: Path, message: &Xdr) -> Vec<u8> {
    let mut packet = Vec::new();
    over_ip(path).udp(path.from.port(), path.to.port()).write(&mut packet, &message.0).unwrap();
    packet
}

/// The packets of one TCP connection, whose sequence numbers soon wrap.
pub(crate) struct Connection {
    paths: [Path; 2],
    pub(crate) next: [u32; 2],
    pub(crate) packets: Vec<Vec<u8>>,
}

impl Connection {
    pub(crate) fn open(path: Path) -> Self {
        let mut connection =
            Self { paths: [path, path.reversed()], next: [u32::MAX - 300, 5], packets: Vec::new() };
        for (path, next) in connection.paths.into_iter().zip(connection.next) {
            let (builder, mut packet) =
                (over_ip(path).tcp(path.from.port(), path.to.port(), next - 1, 999), Vec::new());
            builder.syn().write(&mut packet, &[]).unwrap();
            connection.packets.push(packet);
        }
        connection
    }

    /// From the client (0) or the server (1), in segments of at most this length.
    pub(crate) fn send(&mut self, side: usize, bytes: &[u8], length: usize) {
        for part in bytes.chunks(length) {
            let (path, mut packet) = (self.paths[side], Vec::new());
            let builder = over_ip(path).tcp(path.from.port(), path.to.port(), self.next[side], 999);
            builder.ack(self.next[1 - side]).write(&mut packet, part).unwrap();
            self.next[side] = self.next[side].wrapping_add(part.len() as u32);
            self.packets.push(packet);
        }
    }

    pub(crate) fn exchange(&mut self, messages: &[Xdr; 2], segment: usize) {
        for (side, message) in messages.iter().enumerate() {
            self.send(side, &message.record(usize::MAX), segment);
        }
    }
}

pub(crate) struct Decoded {
    /// In order of their calls.
    pub(crate) exchanges: Vec<Exchange>,
    pub(crate) troubles: Vec<(Trouble, u64)>,
}

pub(crate) const STEP_NS: u64 = 30_000_000;

/// The packets come at even steps.
pub(crate) fn decode_as<'a>(packets: impl IntoIterator<Item = Packet<'a>>) -> Decoded {
    let mut decoder = Decoder::new(true);
    for (step, packet) in (1..).zip(packets) {
        decoder.packet(step * STEP_NS, packet);
    }
    decoder.finish();
    let mut exchanges = std::mem::take(&mut decoder.report().exchanges);
    exchanges.sort_by_key(|exchange| exchange.time_ns);
    let troubles =
        decoder.report().troubles.iter().map(|((_, trouble), times)| (*trouble, *times)).collect();
    Decoded { exchanges, troubles }
}

pub(crate) fn decode(packets: &[Vec<u8>]) -> Decoded {
    decode_as(packets.iter().map(|bytes| Packet { link: Link::Ip, bytes, missing: 0 }))
}

impl Decoded {
    /// The id and the bytes written of each of [`write`]'s.
    pub(crate) fn writes(&self) -> Vec<(u64, Option<u64>)> {
        let operations = self.exchanges.iter().map(|exchange| &exchange.operations[0]);
        let mut writes: Vec<_> = operations
            .filter_map(|found| Some((found.offset? / 4096, found.transferred)))
            .collect();
        writes.sort_unstable();
        writes
    }

    pub(crate) fn times(&self, wanted: Trouble) -> u64 {
        self.troubles.iter().filter(|(trouble, _)| *trouble == wanted).map(|(_, times)| times).sum()
    }
}
