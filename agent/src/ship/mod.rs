//! Hands a capture's events to collectors, so that each is stored once.

mod delivery;
mod outbox;
mod sender;
mod spool;

use std::{
    io,
    path::PathBuf,
    sync::Arc,
    thread::{self, JoinHandle},
    time::{Duration, Instant},
};

use iomold_events::{Backlog, Batch, Timebase};
use iomold_rpc::{
    Client, HostName, Schedule, Segmenter,
    v1::{Hello, NumberedBatch, SegmentStart},
};
use iomold_trace::{Packer, Packet};
use prometheus_client::registry::Registry;

pub use self::delivery::Delivery;
use self::{delivery::Metrics, outbox::Outbox, spool::Spool};
use crate::{Error, error::During};

/// A batch goes out this often even if it is empty, so that the collector knows how far time has got.
const SEND_INTERVAL_NS: u64 = 1_000_000_000;
const WARNING_INTERVAL: Duration = Duration::from_mins(1);

/// Where events go, and what may be used to hold them until they are safe.
#[derive(Debug)]
#[non_exhaustive]
pub struct Shipping {
    /// Tried in turn. There is at least one.
    collectors: Vec<Client>,
    host: HostName,
    /// Memory for batches that are not acknowledged.
    pub buffer_bytes: u64,
    /// A folder for them while no collector takes them, and the most that it may hold.
    pub spool: Option<(PathBuf, u64)>,
}

impl Shipping {
    /// To `collector`, or while that fails to one of the `others`.
    pub fn new(
        host: HostName,
        collector: Client,
        others: impl IntoIterator<Item = Client>,
    ) -> Self {
        let collectors = [collector].into_iter().chain(others).collect();
        Self { collectors, host, buffer_bytes: 64 << 20, spool: None }
    }
}

/// Packs batches on the caller's thread, and sends them on its own.
#[derive(Debug)]
pub struct Shipper {
    packer: Packer,
    segmenter: Segmenter,
    numbering: Numbering,
    backlog: Backlog,
    until_ns: u64,
    sent_until_ns: u64,
    warned: Option<Instant>,
    failure: Option<io::Error>,
    sender: JoinHandle<()>,
}

#[derive(Debug)]
struct Numbering {
    outbox: Arc<Outbox>,
    last: u64,
    /// Until the segment's first batch has taken it.
    starts: Option<SegmentStart>,
    segment_bytes: u64,
}

impl Shipper {
    /// Starts a run. It also sends what earlier runs have left in the spool.
    pub fn start(
        shipping: Shipping,
        timebase: Timebase,
        schedule: Schedule,
    ) -> Result<Self, Error> {
        let Shipping { collectors, host, buffer_bytes, spool } = shipping;
        let metrics = Metrics::default();
        metrics.limit_bytes.set(buffer_bytes.cast_signed());
        let mut left_over = Vec::new();
        let spool = spool.map(|(folder, limit)| {
            let opened = Spool::open(&folder, limit, metrics.spooled_bytes.clone(), &mut left_over);
            opened.map(Arc::new).during(format!("use {} as the spool", folder.display()))
        });
        let spool = spool.transpose()?;
        let recover = |(hello, files)| Arc::new(Outbox::recovered(hello, files));
        let left_over = left_over.into_iter().map(recover).collect();

        let hello = Hello { host: host.to_string(), run: iomold_rpc::new_run() };
        let outbox = Arc::new(Outbox::new(hello, metrics));
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
        let runtime = runtime.during("start the sender")?;
        let work = sender::run(Arc::clone(&outbox), left_over, collectors, spool);
        let sender = thread::spawn(move || {
            runtime.block_on(work);
            // A hung disk or name lookup is not waited for.
            runtime.shutdown_background();
        });
        let segmenter = Segmenter::new(timebase, schedule);
        Ok(Self {
            packer: Packer::new().during("start compressing")?,
            numbering: Numbering {
                outbox,
                last: 0,
                starts: Some(segmenter.current()),
                segment_bytes: 0,
            },
            segmenter,
            backlog: Backlog::default(),
            until_ns: timebase.start_ns,
            sent_until_ns: timebase.start_ns,
            warned: None,
            failure: None,
            sender,
        })
    }

    /// Adds its metrics to `registry`.
    pub fn register(&self, registry: &mut Registry) {
        let metrics = self.numbering.outbox.metrics.clone();
        registry.register(
            "acknowledged_events",
            "Events that a collector has stored",
            metrics.acknowledged,
        );
        registry.register(
            "dropped_events",
            "Events that the send buffer had no room for",
            metrics.dropped,
        );
        registry.register(
            "batch_bytes",
            "Compressed events, resent ones counted once",
            metrics.bytes,
        );
        registry.register(
            "delivery_failures",
            "Connections that failed or broke",
            metrics.failures,
        );
        registry.register("connected", "1 while a collector is taking batches", metrics.connected);
        registry.register(
            "send_buffer_bytes",
            "Unacknowledged batches in memory",
            metrics.held_bytes,
        );
        registry.register(
            "send_buffer_limit_bytes",
            "The most that it may hold",
            metrics.limit_bytes,
        );
        registry.register("spool_bytes", "Unacknowledged batches on disk", metrics.spooled_bytes);
    }

    /// How many it holds, the open one included. A source that can wait may pace itself by this.
    pub fn unacknowledged_segments(&self) -> usize {
        self.numbering.outbox.segments()
    }

    /// Adds the next batch, and may take events out of it. This never waits for a collector or a disk.
    pub fn push(&mut self, batch: &mut Batch) {
        let metrics = &self.numbering.outbox.metrics;
        let is_full = metrics.held_bytes.get() >= metrics.limit_bytes.get();
        if let Err(error) = if is_full { self.drop_batch(batch) } else { self.pack(batch) } {
            self.failure.get_or_insert(error);
        }
    }

    /// Ends the run, and waits up to [`iomold_rpc::FAREWELL`] for it to be acknowledged and a little
    /// longer for the spool.
    pub fn finish(mut self) -> Result<Delivery, Error> {
        let packed = self.pack_backlog().and_then(|()| self.flush(true));
        let outbox = self.numbering.outbox;
        outbox.finish();
        self.sender.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic));
        self.failure.map_or(packed, Err).during("compress the events")?;
        Ok(outbox.delivery())
    }

    fn drop_batch(&mut self, batch: &Batch) -> io::Result<()> {
        self.backlog.absorb(batch);
        self.numbering.outbox.metrics.dropped.inc_by(batch.events() as u64);
        if batch.events() > 0 && self.warned.is_none_or(|then| then.elapsed() >= WARNING_INTERVAL) {
            self.warned = Some(Instant::now());
            tracing::warn!(
                "the send buffer is full, so events are dropped and counted as lost; \
                 --send-buffer and --spool make room"
            );
        }
        // If the open segment is what fills the buffer, no acknowledgement could ever make room.
        if self.is_segment_full() { self.end_segment() } else { Ok(()) }
    }

    fn pack(&mut self, batch: &mut Batch) -> io::Result<()> {
        self.pack_backlog()?;
        self.add_in_segments(batch)?;
        if self.until_ns >= self.sent_until_ns + SEND_INTERVAL_NS {
            self.flush(false)?;
        }
        Ok(())
    }

    /// Only a whole segment is acknowledged, so the buffer must have room for several.
    fn is_segment_full(&self) -> bool {
        let limit = self.numbering.outbox.metrics.limit_bytes.get().cast_unsigned();
        self.numbering.segment_bytes >= limit / 4
    }

    fn end_segment(&mut self) -> io::Result<()> {
        self.flush(true)?;
        self.packer.restart();
        self.segmenter.advance(self.until_ns);
        (self.numbering.starts, self.numbering.segment_bytes) = (Some(self.segmenter.current()), 0);
        Ok(())
    }

    fn pack_backlog(&mut self) -> io::Result<()> {
        self.backlog.take().map_or(Ok(()), |mut backlog| self.add_in_segments(&mut backlog))
    }

    fn add_in_segments(&mut self, batch: &mut Batch) -> io::Result<()> {
        let mut rest = self.segmenter.split(batch, self.until_ns, self.is_segment_full());
        self.add(batch)?;
        while let Some(mut later) = rest {
            self.end_segment()?;
            rest = self.segmenter.split(&mut later, self.until_ns, false);
            self.add(&later)?;
        }
        Ok(())
    }

    fn add(&mut self, batch: &Batch) -> io::Result<()> {
        self.until_ns = self.until_ns.max(batch.until_ns);
        self.packer.push(batch, |packet| self.numbering.post(packet, false))
    }

    fn flush(&mut self, ends_segment: bool) -> io::Result<()> {
        self.sent_until_ns = self.until_ns;
        self.packer.flush().map(|packet| self.numbering.post(packet, ends_segment))
    }
}

impl Numbering {
    fn post(&mut self, packet: Packet, ends_segment: bool) {
        self.last += 1;
        let batch = NumberedBatch {
            number: self.last,
            packet: packet.bytes.into(),
            events: packet.events,
            starts: self.starts.take(),
            ends_segment,
        };
        self.segment_bytes += outbox::weight(&batch);
        self.outbox.post(batch);
    }
}
