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
/// Farther than a window reaches: the ports have been taken by a connection whose start was missed.
const MAX_JUMP: u32 = 1 << 28;

#[derive(Debug, Default)]
pub(super) struct Stream {
    /// The next byte's sequence number.
    next: Option<u32>,
    /// Its place in the stream, which does not wrap.
    position: u64,
    first: Option<u32>,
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
        if ahead.unsigned_abs() > MAX_JUMP {
            self.finish(outlet);
            outlet.note(Trouble::Gap);
            *self = Self { next: Some(sequence), ..Self::default() };
            return self.take(payload, outlet);
        }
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

    pub(super) fn acknowledge(&mut self, acknowledged: u32, time_ns: u64) {
        if let Some(ahead @ 1..MAX_JUMP) = self.next.map(|next| acknowledged.wrapping_sub(next)) {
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
    }

    pub(super) fn finish(&mut self, outlet: &mut Outlet<'_>) {
        while self.is_held_up() {
            self.cross_gap(outlet);
        }
        self.records.finish(outlet);
    }

    pub(super) fn is_held_up(&self) -> bool {
        !self.held.is_empty()
    }

    pub(super) fn is_at_rest(&self) -> bool {
        self.held.is_empty() && self.records.is_at_rest()
    }

    pub(super) fn memory(&self) -> usize {
        self.held_bytes + self.records.memory()
    }

    fn cross_gap(&mut self, outlet: &mut Outlet<'_>) {
        let Some((&position, first)) = self.held.first_key_value() else { return };
        let outlet = &mut outlet.at(first.time_ns);
        outlet.note(Trouble::Gap);
        self.take(Payload { bytes: &[], missing: (position - self.position) as usize }, outlet);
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
        self.position += payload.length() as u64;
        self.next = self.next.map(|next| next.wrapping_add(payload.length() as u32));
        self.overtaken_ns = self.overtaken_ns.filter(|_| self.acknowledged > self.position);
        self.records.push(payload.bytes, outlet);
        self.records.push_hole(payload.missing, outlet);
    }
}
