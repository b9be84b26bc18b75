//! Exact figures for each stream and window, for subscribers and the `windows` table.

use std::time::Duration;

use hdrhistogram::Histogram;
use iomold_events::{
    Batch, BlockOp, BlockRequest, FileEvent, FileFlags, FileOp, Flags, Layer, StreamId,
};
use iomold_rpc::{
    HostName,
    v1::{Latency, SegmentStart, Transfers, Window},
};

/// Once a segment has this many rows, its last window runs to its end.
const MAX_ROWS: usize = 1 << 16;

#[derive(Debug)]
pub(super) struct Windows {
    host: String,
    length_ns: u64,
    segment: SegmentStart,
    start_ns: u64,
    /// By their ids.
    streams: Vec<Stream>,
    rows: Vec<Window>,
}

#[derive(Debug, Default)]
struct Stream {
    name: String,
    layer: Layer,
    open: Option<Box<Open>>,
}

#[derive(Debug, Default)]
struct Open {
    counts: Window,
    reads: Direction,
    writes: Direction,
}

#[derive(Debug, Default)]
struct Direction {
    totals: Transfers,
    latencies: Option<Histogram<u64>>,
    sum_ns: u128,
    max_ns: u64,
}

impl Windows {
    pub(super) fn new(host: &HostName, length: Duration, segment: SegmentStart) -> Self {
        Self {
            host: host.to_string(),
            length_ns: u64::try_from(length.as_nanos()).unwrap_or(u64::MAX).max(1),
            segment,
            start_ns: segment.start_ns,
            streams: Vec::new(),
            rows: Vec::new(),
        }
    }

    pub(super) fn begin(&mut self, segment: SegmentStart) {
        (self.segment, self.start_ns) = (segment, segment.start_ns);
    }

    /// Returns the rows that it adds.
    pub(super) fn push(&mut self, batch: &Batch) -> &[Window] {
        for declared in &batch.streams {
            let stream = self.stream(declared.id);
            (stream.name, stream.layer) = (declared.name.clone(), declared.layer);
        }
        for late in &batch.late_completions {
            let open = self.open(late.stream);
            open.counts.errors += u64::from(late.error.is_some());
            if let Some(direction) = open.direction(late.op) {
                direction.time(late.latency_ns);
            }
        }
        let last_ns = batch.until_ns.saturating_sub(1);
        let losses = batch.losses.iter().filter(|loss| loss.requests > 0);
        let mut losses: Vec<_> = losses.map(|loss| (loss.time_ns.min(last_ns), loss)).collect();
        losses.sort_by_key(|(time_ns, _)| *time_ns);

        let mut tallies: Vec<_> =
            batch.tallies.iter().map(|tally| (tally.time_ns.min(last_ns), tally)).collect();
        tallies.sort_by_key(|(time_ns, _)| *time_ns);

        let mut tallies = &tallies[..];
        let (mut requests, mut events, mut losses) =
            (&batch.requests[..], &batch.file_events[..], &losses[..]);
        let before = self.rows.len();
        loop {
            let is_last = self.rows.len() >= MAX_ROWS;
            let end_ns =
                if is_last { u64::MAX } else { self.start_ns.saturating_add(self.length_ns) };
            for request in take_before(&mut requests, end_ns, |request| request.issued_ns) {
                self.open(request.stream).add_request(request);
            }
            for event in take_before(&mut events, end_ns, |event| event.issued_ns) {
                self.open(event.stream).add_file_event(event);
            }
            for (_, loss) in take_before(&mut losses, end_ns, |(time_ns, _)| *time_ns) {
                let lost = &mut self.open(loss.stream).counts.lost;
                *lost = lost.saturating_add(loss.requests);
            }
            for (_, tally) in take_before(&mut tallies, end_ns, |(time_ns, _)| *time_ns) {
                self.open(tally.stream).count(tally.op, tally.flags, tally.requests, tally.bytes);
            }
            let coming = [
                tallies.first().map(|(time_ns, _)| *time_ns),
                requests.first().map(|request| request.issued_ns),
                events.first().map(|event| event.issued_ns),
                losses.first().map(|(time_ns, _)| *time_ns),
            ];
            let next_ns = coming.into_iter().flatten().min().unwrap_or(batch.until_ns);
            if next_ns < end_ns || end_ns == u64::MAX {
                return &self.rows[before..];
            }
            self.close(end_ns);
            self.start_ns = next_ns - (next_ns - end_ns) % self.length_ns;
        }
    }

    /// Returns the rows that it adds.
    pub(super) fn close(&mut self, end_ns: u64) -> &[Window] {
        let (before, into_segment_ns) = (self.rows.len(), self.start_ns - self.segment.start_ns);
        for Stream { name, layer, open } in &mut self.streams {
            self.rows.extend(open.take().map(|open| Window {
                host: self.host.clone(),
                stream: name.clone(),
                layer: layer.name().to_owned(),
                start_unix_ns: self.segment.start_unix_ns.saturating_add_unsigned(into_segment_ns),
                duration_ns: end_ns.saturating_sub(self.start_ns),
                reads: Some(open.reads.finish()),
                writes: Some(open.writes.finish()),
                ..open.counts
            }));
        }
        self.start_ns = self.start_ns.max(end_ns);
        &self.rows[before..]
    }

    pub(super) fn take(&mut self) -> Vec<Window> {
        std::mem::take(&mut self.rows)
    }

    #[inline]
    fn stream(&mut self, id: StreamId) -> &mut Stream {
        if self.streams.len() <= id.index() {
            self.streams.resize_with(id.index() + 1, Stream::default);
        }
        &mut self.streams[id.index()]
    }

    #[inline]
    fn open(&mut self, id: StreamId) -> &mut Open {
        self.stream(id).open.get_or_insert_default()
    }
}

fn take_before<'a, T>(items: &mut &'a [T], end_ns: u64, time_ns: impl Fn(&T) -> u64) -> &'a [T] {
    items.split_off(..items.partition_point(|item| time_ns(item) < end_ns)).unwrap_or_default()
}

impl Open {
    #[inline]
    fn direction(&mut self, op: BlockOp) -> Option<&mut Direction> {
        match op {
            BlockOp::Read => Some(&mut self.reads),
            BlockOp::Write => Some(&mut self.writes),
            _ => None,
        }
    }

    #[inline]
    fn count(&mut self, op: BlockOp, flags: Flags, requests: u64, bytes: u64) {
        let is_sync = flags.intersects(Flags::SYNC | Flags::FUA);
        self.counts.requests += requests;
        self.counts.flushes += requests * u64::from(op == BlockOp::Flush);
        self.counts.sync_writes += requests * u64::from(op == BlockOp::Write && is_sync);
        if let Some(direction) = self.direction(op) {
            direction.count(requests, bytes);
        }
    }

    #[inline]
    fn add_request(&mut self, request: &BlockRequest) {
        self.count(request.op, request.flags, 1, request.size.into());
        self.counts.errors += u64::from(request.error.is_some());
        if let Some((direction, latency_ns)) = self.direction(request.op).zip(request.latency_ns) {
            direction.time(latency_ns);
        }
    }

    fn add_file_event(&mut self, event: &FileEvent) {
        let is_sync = event.flags.intersects(FileFlags::SYNC | FileFlags::DSYNC);
        self.counts.requests += 1;
        self.counts.errors += u64::from(event.error.is_some());
        self.counts.flushes += u64::from(event.is_barrier());
        self.counts.sync_writes += u64::from(event.op == FileOp::Write && is_sync);
        if event.op.moves_data() {
            let direction = if event.op.is_read() { &mut self.reads } else { &mut self.writes };
            direction.count(1, event.transferred.unwrap_or(0));
            if let Some(latency_ns) = event.latency_ns {
                direction.time(latency_ns);
            }
        }
    }
}

impl Direction {
    #[inline]
    fn count(&mut self, requests: u64, bytes: u64) {
        self.totals.count += requests;
        self.totals.bytes = self.totals.bytes.saturating_add(bytes);
    }

    #[inline]
    fn time(&mut self, latency_ns: u64) {
        let empty = || Histogram::new(1).expect("one digit is within the limit of five");
        // It grows as needed, up to half of the range.
        let recorded =
            self.latencies.get_or_insert_with(empty).record(latency_ns.min(u64::MAX / 4));
        debug_assert!(recorded.is_ok());
        (self.sum_ns, self.max_ns) =
            (self.sum_ns + u128::from(latency_ns), self.max_ns.max(latency_ns));
    }

    fn finish(&self) -> Transfers {
        let latency = self.latencies.as_ref().map(|all| Latency {
            count: all.len(),
            mean_ns: (self.sum_ns / u128::from(all.len())) as u64,
            p50_ns: all.value_at_quantile(0.5).min(self.max_ns),
            p99_ns: all.value_at_quantile(0.99).min(self.max_ns),
            max_ns: self.max_ns,
        });
        Transfers { latency, ..self.totals }
    }
}
