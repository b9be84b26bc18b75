//! The events of all streams, of whatever layer, in order of time.

use std::{cmp::Reverse, collections::BinaryHeap};

use iomold_events::{Batch, BlockRequest, StreamId};
use iomold_locality::scramble;

use super::{Merge, files::FileSynthesizer};
use crate::{BlockWorkload, FileWorkload};

#[derive(Debug)]
pub(crate) struct Mixture<'a> {
    blocks: Merge<'a>,
    files: Vec<(FileSynthesizer<'a>, StreamId)>,
    order: BinaryHeap<Reverse<(u64, usize)>>,
}

impl<'a> Mixture<'a> {
    /// Each block workload comes with its duration, and its requests are marked with its place.
    /// If `are_tenants`, file workloads may share a stream.
    pub(crate) fn new(
        blocks: &[(&'a BlockWorkload, u64)],
        files: &[(&'a FileWorkload, StreamId)],
        are_tenants: bool,
        seed: u64,
    ) -> Self {
        let start = |(index, &(workload, stream)): (u64, &(&'a FileWorkload, StreamId))| {
            let seed = scramble(scramble(seed) ^ index);
            (
                FileSynthesizer::new(workload, seed, files.len(), are_tenants.then_some(index)),
                stream,
            )
        };
        let files: Vec<_> = (1..).zip(files).map(start).collect();
        let firsts = files
            .iter()
            .enumerate()
            .filter_map(|(place, (stream, _))| Some(Reverse((stream.next_ns()?, place))));
        Self { blocks: Merge::new(blocks, seed), order: firsts.collect(), files }
    }

    /// Adds the next events, each block request as `adjust` leaves it, and sets the batch's end.
    pub(crate) fn fill(
        &mut self,
        batch: &mut Batch,
        duration_ns: u64,
        mut adjust: impl FnMut(BlockRequest) -> BlockRequest,
    ) {
        let next_file_ns =
            |order: &BinaryHeap<Reverse<(u64, usize)>>| order.peek().map(|first| first.0.0);
        while self.blocks.fill(batch, next_file_ns(&self.order).unwrap_or(u64::MAX), &mut adjust)
            && let Some(Reverse((_, place))) = self.order.pop()
        {
            let (stream, id) = &mut self.files[place];
            stream.push_next(*id, batch);
            self.order.extend(stream.next_ns().map(|time_ns| Reverse((time_ns, place))));
        }
        let last_ns = [
            batch.requests.last().map(|last| last.issued_ns),
            batch.file_events.last().map(|last| last.issued_ns),
        ];
        let end_ns = last_ns.into_iter().flatten().fold(duration_ns, u64::max);
        batch.until_ns = self
            .blocks
            .next_ns()
            .into_iter()
            .chain(next_file_ns(&self.order))
            .min()
            .unwrap_or(end_ns);
    }
}
