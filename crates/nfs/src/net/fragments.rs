//! UDP, whose large messages come as IP fragments in any order.

use std::{collections::BTreeMap, net::IpAddr};

use foldhash::HashSet;

use super::{Payload, Piece};
use crate::{Message, PORT, Peers, Trouble, calls::Calls};

const HEADER: usize = 8;
const PATIENCE_NS: u64 = 1_000_000_000;
/// At 64 KiB each, and as much again if fragments overlap.
const MAX_DATAGRAMS: usize = 256;
const MAX_BYTES: usize = 128 << 10;
const MAX_KNOWN: usize = 1 << 14;

#[derive(Debug, Default)]
pub(crate) struct Fragments {
    /// Oldest first.
    unfinished: Vec<Datagram>,
    message: Message,
    /// Only a datagram's first fragment says that it is NFS. Without it, its hosts have to.
    known: HashSet<Peers>,
}

#[derive(Debug)]
struct Datagram {
    hosts: [IpAddr; 2],
    id: u32,
    time_ns: u64,
    /// By offset: what was captured, and how much more there was.
    pieces: BTreeMap<usize, (Vec<u8>, usize)>,
    held: usize,
    length: Option<usize>,
}

impl Fragments {
    pub(crate) fn accept(&mut self, piece: &Piece<'_>, time_ns: u64, calls: &mut Calls) {
        let Piece { hosts, id, offset, is_last, payload } = *piece;
        if offset == 0 && is_last {
            return self.deliver(hosts, time_ns, [(0, payload)].into_iter(), None, calls);
        }
        let found =
            self.unfinished.iter().rposition(|known| (known.hosts, known.id) == (hosts, id));
        let place = found.unwrap_or_else(|| {
            self.unfinished.push(Datagram {
                hosts,
                id,
                time_ns,
                pieces: BTreeMap::new(),
                held: 0,
                length: None,
            });
            self.unfinished.len() - 1
        });
        let datagram = &mut self.unfinished[place];
        datagram.pieces.entry(offset).or_insert_with(|| {
            datagram.held += payload.bytes.len() + 64;
            (payload.bytes.to_vec(), payload.missing)
        });
        datagram.time_ns = time_ns;
        datagram.length = datagram.length.or(is_last.then(|| offset + payload.length()));
        if datagram.is_whole() || datagram.held > MAX_BYTES {
            self.end(place, calls);
        } else if self.unfinished.len() > MAX_DATAGRAMS {
            self.end(0, calls);
        }
    }

    pub(crate) fn expire(&mut self, now_ns: u64, calls: &mut Calls) {
        while self
            .unfinished
            .first()
            .is_some_and(|oldest| now_ns.saturating_sub(oldest.time_ns) > PATIENCE_NS)
        {
            self.end(0, calls);
        }
    }

    fn end(&mut self, place: usize, calls: &mut Calls) {
        let datagram = self.unfinished.remove(place);
        let trouble = (!datagram.is_whole()).then_some(Trouble::FragmentMissing);
        self.deliver(datagram.hosts, datagram.time_ns, datagram.pieces(), trouble, calls);
    }

    fn deliver<'a>(
        &mut self,
        hosts: [IpAddr; 2],
        time_ns: u64,
        pieces: impl Iterator<Item = (usize, Payload<'a>)>,
        trouble: Option<Trouble>,
        calls: &mut Calls,
    ) {
        let mut pieces = pieces.peekable();
        let first = pieces.peek().filter(|(offset, _)| *offset == 0);
        let Some(&[from, to, length, _, ..]) =
            first.map(|(_, payload)| payload.bytes.as_chunks().0)
        else {
            let ways =
                [hosts, [hosts[1], hosts[0]]].map(|[client, server]| Peers { client, server });
            if let Some((peers, trouble)) =
                ways.into_iter().find(|way| self.known.contains(way)).zip(trouble)
            {
                calls.report.note(peers, trouble);
            }
            return;
        };
        let [from, to, length] = [from, to, length].map(u16::from_be_bytes);
        let (path, message, mut is_cut) =
            (super::path(hosts, [from, to]), &mut self.message, false);
        message.clear();
        for (offset, payload) in pieces {
            let end = HEADER + message.length();
            message.push_hole(offset.saturating_sub(end));
            let Payload { bytes, missing } = payload.after(end.saturating_sub(offset));
            message.push(bytes);
            message.push_hole(missing);
            is_cut |= missing > 0;
        }
        message.push_hole(usize::from(length).saturating_sub(HEADER + message.length()));

        let is_call = message.head().get(7) == Some(&0);
        if calls.accept(path, time_ns, message, path.from.port() == PORT) {
            let peers = Peers::of_call(if is_call { path } else { path.reversed() });
            if self.known.len() == MAX_KNOWN {
                self.known.clear();
            }
            self.known.insert(peers);
            for trouble in trouble.into_iter().chain(is_cut.then_some(Trouble::CutShort)) {
                calls.report.note(peers, trouble);
            }
        }
    }
}

impl Datagram {
    fn pieces(&self) -> impl Iterator<Item = (usize, Payload<'_>)> {
        self.pieces
            .iter()
            .map(|(offset, (bytes, missing))| (*offset, Payload { bytes, missing: *missing }))
    }

    fn is_whole(&self) -> bool {
        let reach = |end: usize, (offset, payload): (usize, Payload<'_>)| {
            (offset <= end).then(|| end.max(offset + payload.length()))
        };
        self.length.is_some() && self.pieces().try_fold(0, reach) >= self.length
    }
}
