//! One direction of a TCP connection: segments put in order, each byte once.

use std::collections::BTreeMap;

use super::{
    Payload, Segment,
    records::{Outlet, Records},
};
use crate::Trouble;

/// A gap that has been acknowledged was missed by the capture and will not be sent again. Only the
/// capture's own disorder could still fill it.
const ACKNOWLEDGED_PATIENCE_NS: u64 = 10_000_000;
const PATIENCE_NS: u64 = 3_000_000_000;
const MAX_HELD: usize = 16 << 20;
/// Farther than a window reaches.
const MAX_JUMP: u32 = 1 << 28;

#[derive(Debug, Default)]
pub(super) struct Stream {
    /// The next byte's sequence number.
    next: Option<u32>,
    /// Its place in the stream, which does not wrap.
    position: u64,
    first: Option<u32>,
    is_closed: bool,
    /// When the byte before `position` came.
    last_ns: u64,
    /// By position.
    held: BTreeMap<u64, Held>,
    held_bytes: usize,
    /// How far the receiver has got, and since when that has been past `position`.
    acknowledged: u64,
    overtaken_ns: Option<u64>,
    records: Records,
}

#[derive(Debug)]
struct Held {
    time_ns: u64,
    bytes: Vec<u8>,
    missing: usize,
}

impl Stream {
    pub(super) fn accept(&mut self, segment: &Segment<'_>, outlet: &mut Outlet<'_>) {
        let sequence = segment.sequence.wrapping_add(segment.is_first.into());
        if segment.is_first && self.first != Some(sequence) {
            self.finish(outlet);
            *self = Self {
                next: Some(sequence),
                first: Some(sequence),
                records: Records::at_start(),
                ..Self::default()
            };
        }
        let payload = segment.payload;
        // A bare FIN shows whether anything is missing before it.
        if payload.length() == 0 && !(segment.is_last && self.next.is_some()) {
            return;
        }
        let ahead = sequence.wrapping_sub(*self.next.get_or_insert(sequence)).cast_signed();
        if self.is_another_connection(ahead, outlet.time_ns) {
            self.finish(outlet);
            outlet.note(Trouble::Gap);
            *self = Self { next: Some(sequence), ..Self::default() };
            return self.take(payload, outlet);
        }
        self.is_closed |= segment.is_last;
        if ahead <= 0 {
            self.take(payload.after(ahead.unsigned_abs() as usize), outlet);
            return self.take_held(outlet);
        }
        let held = Held { time_ns: outlet.time_ns, bytes: Vec::new(), missing: 0 };
        let held = self.held.entry(self.position + ahead as u64).or_insert_with(|| {
            self.held_bytes += size_of::<Held>();
            held
        });
        if payload.length() > held.bytes.len() + held.missing {
            self.held_bytes = self.held_bytes + payload.bytes.len() - held.bytes.len();
            (held.bytes, held.missing) = (payload.bytes.to_vec(), payload.missing);
        }
        while self.held_bytes > MAX_HELD {
            self.cross_gap(outlet);
        }
    }

    /// The ports may have been taken by a connection whose start was missed.
    fn is_another_connection(&self, ahead: i32, now_ns: u64) -> bool {
        // A keep-alive repeats one byte.
        let behind = u64::from(ahead.min(0).unsigned_abs()).saturating_sub(1);
        let is_before_start = behind > self.position && (self.first.is_some() || self.is_closed);
        let is_after_end = self.is_closed && now_ns.saturating_sub(self.last_ns) > PATIENCE_NS;
        ahead.unsigned_abs() > MAX_JUMP || is_before_start || behind > 0 && is_after_end
    }

    pub(super) fn acknowledge(&mut self, acknowledged: u32, time_ns: u64) {
        // A FIN is acknowledged as one byte.
        if let Some(ahead @ 2..MAX_JUMP) = self.next.map(|next| acknowledged.wrapping_sub(next)) {
            self.acknowledged = self.acknowledged.max(self.position + u64::from(ahead));
            self.overtaken_ns.get_or_insert(time_ns);
        }
    }

    pub(super) fn expire(&mut self, now_ns: u64, outlet: &mut Outlet<'_>) {
        let has_waited =
            |since_ns: u64, patience_ns: u64| now_ns.saturating_sub(since_ns) > patience_ns;
        while let Some((&position, first)) = self.held.first_key_value() {
            let overtaken_ns = self.overtaken_ns.filter(|_| self.acknowledged >= position);
            let is_missed = overtaken_ns.is_some_and(|since_ns| {
                has_waited(since_ns.max(first.time_ns), ACKNOWLEDGED_PATIENCE_NS)
            });
            if !is_missed && !has_waited(first.time_ns, PATIENCE_NS) {
                break;
            }
            self.cross_gap(outlet);
        }
        let overtaken_ns = self.overtaken_ns.filter(|_| self.held.is_empty());
        if overtaken_ns.is_some_and(|since_ns| has_waited(since_ns.max(self.last_ns), PATIENCE_NS))
        {
            self.cross_gap(outlet);
        }
    }

    pub(super) fn finish(&mut self, outlet: &mut Outlet<'_>) {
        while self.is_held_up() {
            self.cross_gap(outlet);
        }
        self.records.finish(outlet);
    }

    pub(super) fn is_held_up(&self) -> bool {
        !self.held.is_empty() || self.overtaken_ns.is_some()
    }

    pub(super) fn is_at_rest(&self) -> bool {
        self.held.is_empty() && self.records.is_at_rest()
    }

    pub(super) fn memory(&self) -> usize {
        self.held_bytes + self.records.memory()
    }

    /// Up to the first held segment, or else to what has been acknowledged.
    fn cross_gap(&mut self, outlet: &mut Outlet<'_>) {
        let end = self.held.keys().next().copied().unwrap_or(self.acknowledged);
        // A message that ends in the gap was sent with what came before, however long ago that was.
        let (length, outlet) = ((end - self.position) as usize, &mut outlet.at(self.last_ns));
        self.pass(length);
        self.records.push_hole(length, outlet);
        // That message may be the first to show that this is NFS.
        outlet.note(Trouble::Gap);
        self.take_held(outlet);
    }

    fn take_held(&mut self, outlet: &mut Outlet<'_>) {
        while let Some(entry) =
            self.held.first_entry().filter(|first| *first.key() <= self.position)
        {
            let (position, Held { time_ns, bytes, missing }) = entry.remove_entry();
            self.held_bytes -= size_of::<Held>() + bytes.len();
            let payload =
                Payload { bytes: &bytes, missing }.after((self.position - position) as usize);
            self.take(payload, &mut outlet.at(time_ns.max(outlet.time_ns)));
        }
    }

    fn take(&mut self, payload: Payload<'_>, outlet: &mut Outlet<'_>) {
        if payload.length() > 0 {
            self.last_ns = outlet.time_ns;
        }
        self.pass(payload.length());
        self.records.push(payload.bytes, outlet);
        if self.records.would_hide_a_mark(payload.missing) {
            outlet.note(Trouble::Hidden);
        }
        self.records.push_hole(payload.missing, outlet);
    }

    fn pass(&mut self, length: usize) {
        self.position += length as u64;
        self.next = self.next.map(|next| next.wrapping_add(length as u32));
        self.overtaken_ns = self.overtaken_ns.filter(|_| self.acknowledged > self.position + 1);
    }
}
