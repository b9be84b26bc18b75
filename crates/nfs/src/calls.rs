//! Pairs calls with replies, in either order, and recognises retransmissions.

use std::{
    collections::{BTreeMap, VecDeque},
    hash::BuildHasher,
};

use foldhash::{HashMap, fast::FixedState};

use crate::{
    Exchange, Message, PROGRAM, Path, Peers, Report, Trouble,
    protocol::{
        Call,
        rpc::{self, Wrapping},
    },
    xdr::Xdr,
};

/// Long enough for a client to have tried twice more.
const PATIENCE_NS: u64 = 130_000_000_000;
/// Calls that wait, weighed by their operations, names and hashes.
const MAX_WAITING_BYTES: usize = 32 << 20;
/// How many calls are remembered once they are over.
const MAX_ENDED: usize = 1 << 16;
/// A call may be held up this long by a gap in its stream.
const EARLY_PATIENCE_NS: u64 = 5_000_000_000;
const MAX_EARLY_BYTES: usize = 16 << 20;
/// The replies of a capture's first moments are to calls from before it.
const OPENING_NS: u64 = 1_000_000_000;
/// The status that stands for a refusal by RPC itself.
const SERVER_FAULT: u32 = 10_006;

/// The way of a call, and its id.
type Key = (Path, u32);

#[derive(Debug)]
struct Waiting {
    key: Key,
    fingerprint: u64,
    time_ns: u64,
    /// Absent for another program's, whose reply is only to be told from a stray one.
    call: Option<Call>,
    wrapping: Wrapping,
    is_resent: bool,
    weight: usize,
}

#[derive(Debug)]
struct Early {
    key: Key,
    time_ns: u64,
    reply: Message,
    is_nfs: bool,
}

#[derive(Debug, Default)]
pub(crate) struct Calls {
    pub(crate) report: Report,
    pub(crate) hashes_data: bool,
    /// By tickets, which count everything that is remembered in order of arrival.
    waiting: BTreeMap<u64, Waiting>,
    early: BTreeMap<u64, Early>,
    next_ticket: u64,
    tickets: HashMap<Key, u64>,
    /// A call that is sent again may come over a new connection.
    by_fingerprint: HashMap<u64, u64>,
    ended: HashMap<Key, u64>,
    ended_in_order: VecDeque<Key>,
    waiting_bytes: usize,
    early_bytes: usize,
    first_ns: Option<u64>,
}

impl Calls {
    /// `is_nfs` says whether the path is known to carry NFS. Returns whether this message shows so.
    pub(crate) fn accept(
        &mut self,
        path: Path,
        time_ns: u64,
        message: &Message,
        is_nfs: bool,
    ) -> bool {
        self.first_ns.get_or_insert(time_ns);
        let mut xdr = Xdr::new(message);
        let is_nfs = match (xdr.word(), xdr.word()) {
            (Some(id), Some(rpc::CALL)) => self.call((path, id), time_ns, xdr, message.length()),
            (Some(id), Some(rpc::REPLY)) => {
                self.reply((path.reversed(), id), time_ns, message, is_nfs)
            }
            _ => false,
        };
        self.expire(time_ns);
        is_nfs
    }

    pub(crate) fn awaits(&self, reply: Path, id: u32) -> bool {
        self.tickets.contains_key(&(reply.reversed(), id))
    }

    pub(crate) fn oldest_ns(&self) -> Option<u64> {
        self.waiting.values().next().map(|waiting| waiting.time_ns)
    }

    fn call(&mut self, key: Key, time_ns: u64, mut xdr: Xdr<'_>, length: usize) -> bool {
        let Some(header) = rpc::header(&mut xdr) else { return false };
        let (peers, wrapping) = (Peers::of_call(key.0), rpc::credentials(&mut xdr));
        // Kerberos wraps each attempt anew.
        let compared =
            if wrapping == Some(Wrapping::None) { xdr.at_hand().len().min(64) } else { 0 };
        let parts = (peers, key.1, header, length, &xdr.at_hand()[..compared]);
        let fingerprint = FixedState::default().hash_one(parts);
        let is_nfs = header.program == PROGRAM;
        if self.is_repeat(key, fingerprint) {
            if is_nfs {
                self.report.note(peers, Trouble::Resent);
            }
            return is_nfs;
        }

        let mut call =
            Call::new(header.version, header.procedure, self.hashes_data).filter(|_| is_nfs);
        match (&mut call, wrapping) {
            (None, _) if !is_nfs => {}
            (Some(_), Some(Wrapping::Encrypted)) => {
                self.report.note(peers, Trouble::EncryptedArguments);
            }
            (Some(call), Some(_)) => {
                // Its reply may yet name the rest of its operations.
                if call.read_arguments(&mut xdr).is_none() && !call.lacks_operations() {
                    self.report.note(peers, Trouble::Unreadable);
                }
            }
            _ => self.report.note(peers, Trouble::Unreadable),
        }
        let parts = call.iter().flat_map(|call| &call.operations).map(|operation| {
            size_of_val(operation)
                + operation.names.iter().map(Vec::len).sum::<usize>()
                + 16 * operation.hashes.len()
        });
        let weight = 2 * size_of::<Waiting>() + parts.sum::<usize>();
        let wrapping = wrapping.unwrap_or_default();
        let waiting =
            Waiting { key, fingerprint, time_ns, call, wrapping, is_resent: false, weight };

        let earlier = self.tickets.insert(key, self.next_ticket);
        self.by_fingerprint.insert(fingerprint, self.next_ticket);
        self.waiting.insert(self.next_ticket, waiting);
        (self.next_ticket, self.waiting_bytes) =
            (self.next_ticket + 1, self.waiting_bytes + weight);
        if let Some(early) = earlier.and_then(|ticket| self.take_early(ticket)) {
            self.end(self.next_ticket - 1, Some((early.time_ns, &early.reply)));
        } else if let Some(ticket) = earlier {
            self.end(ticket, None);
        }
        is_nfs
    }

    fn is_repeat(&mut self, key: Key, fingerprint: u64) -> bool {
        let ticket = self.by_fingerprint.get(&fingerprint).copied();
        let Some((ticket, waiting)) =
            ticket.and_then(|found| Some((found, self.waiting.get_mut(&found)?)))
        else {
            return self.ended.get(&key) == Some(&fingerprint);
        };
        waiting.is_resent = true;
        let earlier = std::mem::replace(&mut waiting.key, key);
        if earlier != key {
            self.tickets.remove(&earlier);
            self.tickets.insert(key, ticket);
            self.remember(earlier, fingerprint);
        }
        true
    }

    fn reply(&mut self, key: Key, time_ns: u64, message: &Message, is_nfs: bool) -> bool {
        if let Some(&ticket) = self.tickets.get(&key) {
            return self.end(ticket, Some((time_ns, message)));
        }
        if !self.ended.contains_key(&key) && rpc::looks_like_reply(message.head()) {
            let early = Early { key, time_ns, reply: message.clone(), is_nfs };
            self.early_bytes += 2 * size_of::<Early>() + early.reply.memory();
            self.tickets.insert(key, self.next_ticket);
            self.early.insert(self.next_ticket, early);
            self.next_ticket += 1;
        }
        false
    }

    fn take_early(&mut self, ticket: u64) -> Option<Early> {
        let early = self.early.remove(&ticket)?;
        self.early_bytes -= 2 * size_of::<Early>() + early.reply.memory();
        Some(early)
    }

    /// Returns whether it was NFS.
    fn end(&mut self, ticket: u64, reply: Option<(u64, &Message)>) -> bool {
        let Some(Waiting { key, fingerprint, time_ns, call, wrapping, is_resent, weight }) =
            self.waiting.remove(&ticket)
        else {
            return false;
        };
        self.waiting_bytes -= weight;
        self.by_fingerprint.remove(&fingerprint);
        self.release(key, ticket);
        self.remember(key, fingerprint);
        let (Some(mut call), peers) = (call, Peers::of_call(key.0)) else { return false };

        let is_read = reply.map(|(_, message)| {
            let mut xdr = Xdr::new(message);
            match xdr.skip(8).and_then(|()| rpc::acceptance(&mut xdr, wrapping))? {
                true if wrapping == Wrapping::Encrypted => {}
                true => call.read_results(&mut xdr)?,
                false => {
                    for found in &mut call.operations {
                        found.status = Some(SERVER_FAULT);
                    }
                }
            }
            Some(())
        });
        if is_read == Some(None) || call.lacks_operations() {
            self.report.note(peers, Trouble::Unreadable);
        }
        if reply.is_none() {
            self.report.note(peers, Trouble::ReplyMissing);
        }
        let latency_ns = reply.and_then(|(reply_ns, _)| reply_ns.checked_sub(time_ns));
        self.report.exchanges.push(Exchange {
            peers,
            time_ns,
            latency_ns,
            is_resent,
            operations: call.finish(),
        });
        true
    }

    fn release(&mut self, key: Key, ticket: u64) {
        if self.tickets.get(&key) == Some(&ticket) {
            self.tickets.remove(&key);
        }
    }

    fn remember(&mut self, key: Key, fingerprint: u64) {
        if self.ended.insert(key, fingerprint).is_none() {
            self.ended_in_order.push_back(key);
        }
        if self.ended_in_order.len() > MAX_ENDED
            && let Some(oldest) = self.ended_in_order.pop_front()
        {
            self.ended.remove(&oldest);
        }
    }

    /// Gives up on what has waited too long, or is too much.
    pub(crate) fn expire(&mut self, now_ns: u64) {
        while let Some((&ticket, oldest)) = self.waiting.first_key_value()
            && (now_ns.saturating_sub(oldest.time_ns) > PATIENCE_NS
                || self.waiting_bytes > MAX_WAITING_BYTES)
        {
            self.end(ticket, None);
        }
        while let Some((&ticket, oldest)) = self.early.first_key_value()
            && (now_ns.saturating_sub(oldest.time_ns) > EARLY_PATIENCE_NS
                || self.early_bytes > MAX_EARLY_BYTES)
            && let Some(Early { key, time_ns, is_nfs, .. }) = self.take_early(ticket)
        {
            self.release(key, ticket);
            // An empty fingerprint lets the call count, should it come after all.
            self.remember(key, 0);
            if is_nfs && time_ns.saturating_sub(self.first_ns.unwrap_or(0)) > OPENING_NS {
                self.report.note(Peers::of_call(key.0), Trouble::CallMissing);
            }
        }
    }
}
