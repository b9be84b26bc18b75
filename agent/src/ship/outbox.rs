//! One run's batches from when they are made until they are acknowledged.

use std::{
    collections::VecDeque,
    io,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::{Duration, Instant},
};

use iomold_rpc::v1::{Hello, NumberedBatch};
use tokio::sync::watch;

use super::{
    delivery::{Delivery, Metrics},
    spool::{Spool, SpoolFile, Spooled},
};

/// A whole segment that has waited this long for its acknowledgement is worth spooling.
const OVERDUE: Duration = Duration::from_secs(5);

#[derive(Debug)]
pub(super) struct Outbox {
    pub(super) hello: Hello,
    pub(super) metrics: Metrics,
    state: Mutex<State>,
    changes: watch::Sender<()>,
}

#[derive(Debug, Default)]
struct State {
    segments: VecDeque<Segment>,
    acknowledged: u64,
    /// Events whose spool files could not be read back.
    ruined: u64,
    is_finished: bool,
}

/// Its first batches may be in a file, and the rest are in memory.
#[derive(Debug, Default)]
struct Segment {
    /// The number of its first batch.
    first: u64,
    file: Option<Arc<SpoolFile>>,
    spooled: Spooled,
    held: VecDeque<NumberedBatch>,
    events: u64,
    closed: Option<Instant>,
    was_sent: bool,
    is_ruined: bool,
}

/// What to send next.
pub(super) enum Next {
    Held(NumberedBatch),
    /// The batch after so many others in this file.
    Spooled(Arc<SpoolFile>, u64),
    Wait,
    End,
}

/// The memory that a batch takes.
pub(super) fn weight(batch: &NumberedBatch) -> u64 {
    (batch.packet.len() + size_of::<NumberedBatch>()) as u64
}

impl Segment {
    /// The number after its last batch's.
    fn end(&self) -> u64 {
        self.first + self.spooled.batches + self.held.len() as u64
    }
}

impl Outbox {
    pub(super) fn new(hello: Hello, metrics: Metrics) -> Self {
        Self { hello, metrics, state: Mutex::default(), changes: watch::Sender::new(()) }
    }

    /// Of a run that has ended. The files are in order, each with the number of its first batch.
    pub(super) fn recovered(hello: Hello, files: Vec<(u64, SpoolFile, Spooled)>) -> Self {
        let outbox = Self::new(hello, Metrics::default());
        let segments = files.into_iter().map(|(first, file, spooled)| Segment {
            first,
            file: Some(Arc::new(file)),
            spooled,
            events: spooled.events,
            closed: Some(Instant::now()),
            was_sent: true,
            ..Segment::default()
        });
        *outbox.state() =
            State { segments: segments.collect(), is_finished: true, ..State::default() };
        outbox
    }

    pub(super) fn changes(&self) -> watch::Receiver<()> {
        self.changes.subscribe()
    }

    pub(super) fn post(&self, batch: NumberedBatch) {
        self.metrics.held_bytes.inc_by(weight(&batch).cast_signed());
        self.metrics.bytes.inc_by(prost::Message::encoded_len(&batch) as u64);
        let mut state = self.state();
        if batch.starts.is_some() {
            state.segments.push_back(Segment { first: batch.number, ..Segment::default() });
        }
        if let Some(segment) = state.segments.back_mut() {
            segment.events += batch.events;
            segment.closed = batch.ends_segment.then(Instant::now);
            segment.held.push_back(batch);
        }
        self.changes.send_replace(());
    }

    pub(super) fn finish(&self) {
        self.state().is_finished = true;
        self.changes.send_replace(());
    }

    pub(super) fn segments(&self) -> usize {
        self.state().segments.len()
    }

    pub(super) fn is_finished(&self) -> bool {
        self.state().is_finished
    }

    pub(super) fn is_delivered(&self) -> bool {
        let state = self.state();
        state.is_finished && state.segments.is_empty()
    }

    /// The first batch from `number` on, which is moved up to that batch's, and whether its
    /// segment has been begun before.
    pub(super) fn next(&self, number: &mut u64) -> (Next, bool) {
        let mut state = self.state();
        let nothing = if state.is_finished { Next::End } else { Next::Wait };
        let passed = state.segments.partition_point(|segment| segment.end() <= *number);
        let Some(segment) = state.segments.range_mut(passed..).find(|segment| !segment.is_ruined)
        else {
            return (nothing, false);
        };
        *number = segment.first.max(*number);
        let index = *number - segment.first;
        let next = match &segment.file {
            Some(file) if index < segment.spooled.batches => Next::Spooled(Arc::clone(file), index),
            _ => Next::Held(segment.held[(index - segment.spooled.batches) as usize].clone()),
        };
        (next, std::mem::replace(&mut segment.was_sent, true))
    }

    /// Gives up the segment that has this batch.
    pub(super) fn ruin(&self, number: u64) {
        let mut state = self.state();
        let segment = state.segments.iter_mut().find(|s| (s.first..s.end()).contains(&number));
        if let Some(segment) = segment {
            segment.is_ruined = true;
        }
    }

    /// Returns the files that are no longer needed.
    pub(super) fn acknowledge(&self, through: u64) -> Vec<Arc<SpoolFile>> {
        let (mut state, mut files) = (self.state(), Vec::new());
        state.acknowledged = state.acknowledged.max(through);
        let through = state.acknowledged;
        let is_over =
            |s: &mut Segment| s.closed.is_some() && (s.is_ruined || s.end() - 1 <= through);
        while let Some(segment) = state.segments.pop_front_if(is_over) {
            self.metrics
                .held_bytes
                .dec_by(segment.held.iter().map(weight).sum::<u64>().cast_signed());
            if segment.is_ruined {
                state.ruined += segment.events;
            } else {
                self.metrics.acknowledged.inc_by(segment.events);
                files.extend(segment.file);
            }
        }
        files
    }

    /// Whether memory is no longer a safe enough place, though a collector is connected.
    pub(super) fn is_congested(&self) -> bool {
        let closed = self.state().segments.front().and_then(|oldest| oldest.closed);
        closed.is_some_and(|closed| closed.elapsed() > OVERDUE)
            || self.metrics.held_bytes.get() > self.metrics.limit_bytes.get() / 2
    }

    /// Moves batches from memory to `spool`, oldest first, until none is left or one does not fit.
    pub(super) fn spill(&self, spool: &Spool) -> io::Result<()> {
        loop {
            let unspooled = |segment: &Segment| {
                let batches: Vec<_> = segment.held.iter().take(64).cloned().collect();
                (!batches.is_empty()).then(|| (segment.first, segment.file.clone(), batches))
            };
            // The lock is not held while the disk works: the capture needs it.
            let Some((first, file, batches)) = self.state().segments.iter().find_map(unspooled)
            else {
                return Ok(());
            };
            let file = file.map_or_else(|| spool.create(&self.hello, first).map(Arc::new), Ok)?;
            let appended = file.append(&batches);

            let mut state = self.state();
            let Some(segment) = state.segments.iter_mut().find(|segment| segment.first == first)
            else {
                drop(state);
                file.remove();
                continue;
            };
            segment.file = Some(file);
            for batch in segment.held.drain(..appended?) {
                segment.spooled.add(&batch);
                self.metrics.held_bytes.dec_by(weight(&batch).cast_signed());
            }
        }
    }

    pub(super) fn delivery(&self) -> Delivery {
        let state = self.state();
        let left: u64 = state.segments.iter().map(|segment| segment.events).sum();
        let intact = state.segments.iter().filter(|segment| !segment.is_ruined);
        let spooled = intact.map(|segment| segment.spooled.events).sum();
        Delivery {
            acknowledged: self.metrics.acknowledged.get(),
            dropped: self.metrics.dropped.get(),
            spooled,
            abandoned: state.ruined + left - spooled,
            bytes: self.metrics.bytes.get(),
        }
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
