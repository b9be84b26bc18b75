//! What is left of batches that had to be dropped.

use foldhash::HashMap;

use crate::{Batch, Loss, Stream, StreamId};

/// Losses this close together are one.
const LOSS_SPACING_NS: u64 = 1_000_000_000;
/// Past this many, each stream's last loss takes in all that follow.
const MAX_LOSSES: usize = 1 << 16;

/// Counts the events of dropped batches as lost and keeps the rest, in bounded memory.
#[derive(Debug, Default)]
pub struct Backlog {
    batch: Option<Batch>,
    streams: HashMap<StreamId, Stream>,
    last_losses: HashMap<StreamId, usize>,
}

impl Backlog {
    /// Takes the place of `batch`.
    pub fn absorb(&mut self, batch: &Batch) {
        let lost = |stream, time_ns, requests, details| Loss { stream, time_ns, requests, details };
        let requests = batch.requests.chunk_by(|a, b| a.stream == b.stream);
        let losses = (requests
            .map(|run| lost(run[0].stream, run[0].issued_ns, run.len() as u64, 0)))
        .chain(batch.file_events.iter().map(|event| lost(event.stream, event.issued_ns, 1, 0)))
        .chain(batch.late_completions.iter().map(|late| lost(late.stream, batch.until_ns, 0, 1)))
        .chain(
            batch.tallies.iter().map(|tally| lost(tally.stream, tally.time_ns, tally.requests, 0)),
        )
        .chain(batch.losses.iter().copied());
        let kept = self.batch.get_or_insert_default();
        for loss in losses {
            let is_full = kept.losses.len() >= MAX_LOSSES;
            match self.last_losses.get(&loss.stream).map(|index| &mut kept.losses[*index]) {
                Some(last)
                    if is_full || loss.time_ns < last.time_ns.saturating_add(LOSS_SPACING_NS) =>
                {
                    last.requests += loss.requests;
                    last.details += loss.details;
                }
                _ => {
                    self.last_losses.insert(loss.stream, kept.losses.len());
                    kept.losses.push(loss);
                }
            }
        }
        self.streams.extend(batch.streams.iter().map(|stream| (stream.id, stream.clone())));
        kept.skipped_probe_runs += batch.skipped_probe_runs;
        kept.until_ns = batch.until_ns;
    }

    /// One batch that stands for all those absorbed since the last call, if there were any.
    pub fn take(&mut self) -> Option<Batch> {
        let mut batch = self.batch.take()?;
        batch.streams.extend(std::mem::take(self).streams.into_values());
        batch.streams.sort_by_key(|stream| stream.id);
        Some(batch)
    }
}
