//! The NFS layer: one of two sources feeds the wire decoder, and its calls are put in order.

mod choice;
mod kernel;
mod packets;

use std::{
    collections::{BTreeMap, BTreeSet},
    convert::Infallible,
    os::fd::BorrowedFd,
    time::Duration,
};

use iomold_ebpf::ring::Drops;
use iomold_events::{Batch, Loss};
use iomold_nfs::{Decoder, Exchange, Trouble};
use iomold_trace::nfs;

pub(crate) use self::choice::choose;
use self::{kernel::Tracepoints, packets::Packets};
use crate::{
    Error,
    layer::{LayerSource, Shared},
    options::{NfsSource, Options},
    streams::Streams,
};

/// A call holds up those behind it for at most this long, or this many of them.
const MAX_HOLD_NS: u64 = 500_000_000;
const MAX_HELD: usize = 30_000;
/// While packets are coming, they are fetched this often and do not wake the agent.
const BUSY_PACE: Duration = Duration::from_millis(4);

enum Source {
    Kernel(Box<Tracepoints>),
    Packets(Box<Packets>),
    /// The kernel's, once its module is loaded.
    Awaited,
}

pub(crate) struct NfsLayer {
    source: Source,
    options: Options,
    decoder: Decoder,
    /// By time, and then in order of arrival.
    held: BTreeMap<(u64, u64), Exchange>,
    arrivals: u64,
    floor_ns: u64,
    explained: BTreeSet<Trouble>,
    next_look_ns: u64,
}

fn tracepoints(options: &Options) -> Result<Box<Tracepoints>, Error> {
    Tracepoints::load(&options.nfs_ports, options.buffer_bytes.unwrap_or(8 << 20) as u32)
        .map(Box::new)
}

impl NfsLayer {
    pub(crate) fn load(options: &Options) -> Result<Self, Error> {
        let (chosen, reason) = choose(options);
        let source = match chosen {
            NfsSource::Kernel if options.hashing.is_some() && options.layers.len() == 1 => {
                return Err(Error::NfsContent);
            }
            NfsSource::Kernel if !choice::has_sun_rpc() => Source::Awaited,
            NfsSource::Kernel => Source::Kernel(tracepoints(options)?),
            NfsSource::Packets => Source::Packets(
                Packets::load(
                    choice::ports(options),
                    options.buffer_bytes.unwrap_or(32 << 20) as u32,
                )?
                .into(),
            ),
        };
        tracing::debug!("NFS source: {chosen:?}; {reason}");
        let (options, decoder) = (
            options.clone(),
            Decoder::new(options.hashing.is_some() && chosen == NfsSource::Packets),
        );
        let (held, explained) = Default::default();
        Ok(Self {
            source,
            options,
            decoder,
            held,
            arrivals: 0,
            floor_ns: 0,
            explained,
            next_look_ns: 0,
        })
    }

    /// Whether it would capture at once.
    pub(crate) fn is_ready(&self) -> bool {
        !matches!(self.source, Source::Awaited)
    }

    fn look_for_module(&mut self, now_ns: u64) -> Result<(), Error> {
        let is_due = now_ns >= self.next_look_ns;
        self.next_look_ns = if is_due { now_ns + 200_000_000 } else { self.next_look_ns };
        // Its types appear a moment before its tracepoints can be attached.
        let state = is_due
            .then(|| std::fs::read_to_string("/sys/module/sunrpc/initstate").unwrap_or_default());
        if state.is_some_and(|state| state.trim() == "live") && choice::has_sun_rpc() {
            self.source = Source::Kernel(tracepoints(&self.options)?);
            self.start()?;
            tracing::info!("NFS has been loaded, and is being captured");
        }
        Ok(())
    }

    fn collect(&mut self, now_ns: u64, streams: &mut Streams) {
        let report = std::mem::take(self.decoder.report());
        for exchange in report.exchanges {
            self.arrivals += 1;
            self.held.insert((exchange.time_ns, self.arrivals), exchange);
        }
        for ((peers, trouble), times) in report.troubles {
            let Some(loss) = nfs::loss(trouble, times, streams.of_peers(Some(peers)), now_ns)
            else {
                continue;
            };
            streams.add_loss(loss);
            if self.explained.insert(trouble) {
                tracing::warn!("NFS has {}", trouble.explanation());
            }
        }
    }
}

impl LayerSource for NfsLayer {
    fn start(&mut self) -> Result<(), Error> {
        match &mut self.source {
            Source::Kernel(tracepoints) => tracepoints.start()?,
            Source::Packets(packets) => packets.start()?,
            Source::Awaited => {
                tracing::warn!("{}; NFS is captured from when it is loaded", Error::NoSunRpc);
            }
        }
        Ok(())
    }

    fn interest(&self) -> Option<(Option<BorrowedFd<'_>>, Duration)> {
        Some(match &self.source {
            Source::Kernel(tracepoints) => (Some(tracepoints.doorbell()), Duration::MAX),
            Source::Packets(packets) if packets.is_busy => (None, BUSY_PACE),
            Source::Packets(packets) => (Some(packets.doorbell()), Duration::MAX),
            Source::Awaited => (None, Duration::MAX),
        })
    }

    fn read(&mut self, origin_ns: u64, now_ns: u64, streams: &mut Streams) -> Result<(), Error> {
        let Drops { requests, details } = match &mut self.source {
            Source::Kernel(tracepoints) => {
                tracepoints.read((origin_ns, now_ns), &mut self.decoder)?
            }
            Source::Packets(packets) => packets.read(now_ns, &mut self.decoder)?,
            Source::Awaited => return self.look_for_module(now_ns),
        };
        if requests + details > 0 {
            let stream = streams.of_peers(None);
            streams.add_loss(Loss { stream, time_ns: now_ns, requests, details });
        }
        self.decoder.advance(now_ns);
        self.collect(now_ns, streams);
        Ok(())
    }

    fn horizon(&self, now_ns: u64) -> u64 {
        let oldest_ns = self.decoder.oldest_call_ns().filter(|_| self.held.len() <= MAX_HELD);
        oldest_ns.map_or(u64::MAX, |oldest_ns| {
            oldest_ns.max(now_ns.saturating_sub(MAX_HOLD_NS)).max(self.floor_ns)
        })
    }

    fn is_idle(&self, end_ns: u64) -> bool {
        self.decoder.oldest_call_ns().is_none_or(|oldest_ns| oldest_ns >= end_ns)
    }

    fn release(&mut self, _: u64, batch: &mut Batch, shared: &mut Shared<'_>) {
        let Shared { streams, hashes, .. } = shared;
        let others = batch.file_events.len();
        while let Some(entry) =
            self.held.first_entry().filter(|first| first.key().0 < batch.until_ns)
        {
            let exchange = entry.remove();
            let place = (streams.of_peers(Some(exchange.peers)), self.floor_ns);
            let Ok(()) = nfs::events(
                &exchange,
                place,
                |hash| hashes.keyed(hash),
                |event, details| {
                    batch.push_file(event, details);
                    Ok::<(), Infallible>(())
                },
            );
        }
        self.floor_ns = self.floor_ns.max(batch.until_ns);
        if others > 0 {
            batch.file_events.sort_by_key(|event| event.issued_ns);
        }
    }

    fn finish(&mut self, batch: &mut Batch, shared: &mut Shared<'_>) {
        self.decoder.finish();
        // What is cut off by the end of the capture is no loss.
        self.decoder.report().troubles.retain(|(_, trouble), _| *trouble != Trouble::Unreadable);
        self.collect(batch.until_ns, shared.streams);
        self.release(batch.until_ns, batch, shared);
    }
}
