//! What a capture asks of each layer's half in user space.

use std::{os::fd::BorrowedFd, time::Duration};

use iomold_events::Batch;

use crate::{Error, content::Hashes, ring::Entry, streams::Streams};

/// What the layers share.
pub(crate) struct Shared<'a> {
    pub(crate) streams: &'a mut Streams,
    pub(crate) hashes: &'a mut Hashes,
    /// Whether any record has been dropped so far.
    pub(crate) has_dropped: bool,
}

/// Turns one layer's records, or whatever else it reads, into events in order of time.
///
/// Times are on the events' clock. Each round, a capture calls [`Self::read`], hands over the
/// rings' records, and then has each layer [`Self::release`] its events into one batch.
pub(crate) trait LayerSource: Send {
    /// For when the shared probes have been attached.
    fn start(&mut self) -> Result<(), Error> {
        Ok(())
    }

    /// The kinds of record in the shared rings that are its own.
    fn kinds(&self) -> &'static [u8] {
        &[]
    }

    /// Takes one of those.
    fn accept(&mut self, _entry: &Entry, _time_ns: u64, _shared: &mut Shared<'_>) {}

    /// If it has buffers of its own: what to wait for, and for how long at most.
    fn interest(&self) -> Option<(Option<BorrowedFd<'_>>, Duration)> {
        None
    }

    /// Takes from those buffers all that came before `now_ns`. The events' clock starts at `origin_ns`.
    fn read(&mut self, _origin_ns: u64, _now_ns: u64, _streams: &mut Streams) -> Result<(), Error> {
        Ok(())
    }

    /// The time up to which it can release events, given that all before `now_ns` are in.
    fn horizon(&self, now_ns: u64) -> u64;

    /// Adds its events from before the batch's end, which is no later than any layer's horizon.
    fn release(&mut self, now_ns: u64, batch: &mut Batch, shared: &mut Shared<'_>);

    /// Whether the end of a capture at `end_ns` need wait for nothing.
    fn is_idle(&self, _end_ns: u64) -> bool {
        true
    }

    /// Whether its probes only count while the gate is shut.
    fn obeys_gate(&self) -> bool {
        false
    }

    /// For when the gate opens, and some of its requests have gone unseen.
    fn resume_after_gate(&mut self) {}

    /// For when the rings have dropped records.
    fn note_drops(&mut self) {}

    /// Every few seconds.
    fn upkeep(&mut self, _now_ns: u64, _shared: &mut Shared<'_>) {}

    /// Adds all that is left. What has not ended counts, without a result.
    fn finish(&mut self, batch: &mut Batch, shared: &mut Shared<'_>);
}
