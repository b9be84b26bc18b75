//! The stretches of a source's raw events that are to be archived.

use std::{collections::VecDeque, io, time::Duration};

use iomold_events::{Batch, Timebase};
use iomold_rpc::HostName;
use iomold_trace::{Packer, Packet};

use super::{Traces, stalls::Stalls};

/// Excerpts begin and end on packets, which are about this long.
const PACKET_NS: u64 = 1_000_000_000;
/// Of what is held in case a slow request follows; and what a segment should hold.
const ENOUGH_BYTES: usize = 32 << 20;
/// What a segment may hold, since a remote one cannot be ended from here.
const MAX_BYTES: usize = 4 * ENOUGH_BYTES;

/// A `.iot` file.
#[derive(Debug)]
pub(crate) struct Excerpt {
    pub(crate) start_unix_ns: i64,
    pub(crate) duration_ns: u64,
    pub(crate) file: bytes::Bytes,
}

#[derive(Debug)]
pub(super) struct Excerpts {
    packer: Packer,
    /// Absent if everything is kept.
    stalls: Option<Stalls>,
    margin_ns: u64,
    /// Every packet that starts before this is kept.
    wanted_until_ns: u64,
    /// The end of the last packet, and of the last batch.
    packed_ns: u64,
    until_ns: u64,
    /// Each with its start.
    recent: VecDeque<(u64, Packet)>,
    recent_bytes: usize,
    /// Runs of packets, each with its start.
    kept: Vec<(u64, Vec<Packet>)>,
    kept_bytes: usize,
    is_cut: bool,
}

fn weight(packet: &Packet) -> usize {
    packet.bytes.len() + size_of::<Packet>()
}

impl Excerpts {
    pub(super) fn new(traces: Traces, start_ns: u64) -> io::Result<Self> {
        let nanoseconds = |span: Duration| u64::try_from(span.as_nanos()).unwrap_or(u64::MAX);
        let (stalls, margin_ns, wanted_until_ns) = match traces {
            Traces::Always => (None, 0, u64::MAX),
            Traces::Around { latency, margin } => {
                (Some(Stalls::new(nanoseconds(latency))), nanoseconds(margin), 0)
            }
        };
        Ok(Self {
            packer: Packer::new()?,
            stalls,
            margin_ns,
            wanted_until_ns,
            packed_ns: start_ns,
            until_ns: start_ns,
            recent: VecDeque::new(),
            recent_bytes: 0,
            kept: Vec::new(),
            kept_bytes: 0,
            is_cut: false,
        })
    }

    pub(super) fn is_full(&self) -> bool {
        self.kept_bytes >= ENOUGH_BYTES
    }

    pub(super) fn push(&mut self, batch: &Batch, host: &HostName) {
        if let Some(stall) = self.stalls.as_mut().and_then(|stalls| stalls.find(batch)) {
            self.wanted_until_ns =
                stall.end.saturating_add(self.margin_ns).max(self.wanted_until_ns);
            self.recent_bytes = 0;
            for (start_ns, packet) in std::mem::take(&mut self.recent) {
                if packet.until_ns >= stall.start.saturating_sub(self.margin_ns) {
                    self.keep(start_ns, packet);
                }
            }
        }
        self.until_ns = batch.until_ns;
        let mut packets = Vec::new();
        let mut packed = self.packer.push(batch, |packet| packets.push(packet));
        for packet in packets {
            self.add(packet);
        }
        if self.until_ns >= self.packed_ns + PACKET_NS {
            packed = packed.and(self.packer.flush()).map(|packet| self.add(packet));
        }
        if let Err(error) = packed {
            tracing::warn!("part of the trace of {host} is missing: {error}");
        }
    }

    /// What has been chosen so far. The margin before a later request may reach back past this.
    pub(super) fn take(&mut self, origin_unix_ns: i64, host: &HostName) -> Vec<Excerpt> {
        let files = self.packer.flush().and_then(|packet| {
            self.add(packet);
            let write = |(start_ns, packets): (u64, Vec<Packet>)| {
                let timebase = Timebase { origin_unix_ns: Some(origin_unix_ns), start_ns };
                Ok(Excerpt {
                    start_unix_ns: origin_unix_ns.saturating_add_unsigned(start_ns),
                    duration_ns: packets
                        .last()
                        .map_or(0, |last| last.until_ns.saturating_sub(start_ns)),
                    file: self.packer.trace(timebase, &packets)?.into(),
                })
            };
            std::mem::take(&mut self.kept).into_iter().map(write).collect()
        });
        self.kept_bytes = 0;
        if std::mem::take(&mut self.is_cut) {
            tracing::warn!(
                "a trace of {host} ends before its segment does, at {} MiB",
                MAX_BYTES >> 20
            );
        }
        files
            .inspect_err(|error| tracing::warn!("a trace of {host} is missing: {error}"))
            .unwrap_or_default()
    }

    fn add(&mut self, packet: Packet) {
        let start_ns = std::mem::replace(&mut self.packed_ns, packet.until_ns);
        self.packed_ns = self.packed_ns.max(start_ns);
        if start_ns < self.wanted_until_ns {
            return self.keep(start_ns, packet);
        }
        self.recent_bytes += weight(&packet);
        self.recent.push_back((start_ns, packet));
        let stalls = self.stalls.as_ref();
        let start_ns = stalls.map_or(self.packed_ns, |all| all.earliest_start_ns(self.packed_ns));
        let oldest_ns = start_ns.saturating_sub(self.margin_ns);
        while let Some((_, old)) = self
            .recent
            .pop_front_if(|(_, old)| old.until_ns < oldest_ns || self.recent_bytes > ENOUGH_BYTES)
        {
            self.recent_bytes -= weight(&old);
        }
    }

    fn keep(&mut self, start_ns: u64, packet: Packet) {
        self.is_cut |= self.kept_bytes >= MAX_BYTES;
        if self.is_cut {
            return;
        }
        self.kept_bytes += weight(&packet);
        match self.kept.last_mut() {
            Some((_, run)) if run.last().is_some_and(|last| last.until_ns == start_ns) => {
                run.push(packet);
            }
            _ => self.kept.push((start_ns, vec![packet])),
        }
    }
}
