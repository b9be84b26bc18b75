//! Draws a trace from a model.
//!
//! Each stream goes through four stages, a few thousand requests at a time. `deck` deals the cells
//! of a phase as cards, `runs` orders them into sequential runs, `schedule` fits their gaps into
//! the timeline's windows, and `place` finds each an address.

mod card;
mod classes;
mod coarsen;
mod contents;
mod deck;
mod extents;
mod fenwick;
mod frontier;
mod ledger;
mod place;
mod propose;
mod runs;
mod schedule;
mod shelf;
mod stream;

use std::{
    cmp::Reverse,
    collections::{BinaryHeap, binary_heap::PeekMut},
};

use iomold_trace::{Batch, BlockRequest, Setting, Stream, StreamId, Timebase};

use self::{contents::Contents, stream::StreamSynthesizer};
use crate::{BlockWorkload, Model, PAGE};

const BATCH: usize = 4096;
const BATCH_HASHES: usize = 1 << 17;

/// A source of events that have a model's statistics. The same seed gives the same events.
#[derive(Debug)]
pub struct Synthesizer<'a> {
    model: &'a Model,
    merge: Merge<'a>,
    has_begun: bool,
}

impl<'a> Synthesizer<'a> {
    /// Starts at the beginning of `model`.
    pub fn new(model: &'a Model, seed: u64) -> Self {
        let workloads =
            model.streams.iter().filter_map(|stream| Some((stream.block()?, model.duration_ns)));
        Self { model, merge: Merge::new(&workloads.collect::<Vec<_>>(), seed), has_begun: false }
    }

    /// How the events' times count. They never happened, so they have no wall-clock time.
    pub fn timebase(&self) -> Timebase {
        Timebase::at(None)
    }

    /// Replaces the content of `batch` with the next events. Returns false once there are none.
    pub fn read(&mut self, batch: &mut Batch) -> bool {
        batch.clear();
        let is_first = !std::mem::replace(&mut self.has_begun, true);
        if is_first {
            batch.streams.extend(
                self.model.streams.iter().filter(|stream| stream.block().is_some()).zip(0..).map(
                    |(stream, id)| {
                        Stream::new(StreamId(id), stream.name.clone(), Setting::default())
                    },
                ),
            );
        }
        self.merge.fill(batch, |request| request);
        batch.until_ns = self.merge.until_ns(batch, self.model.duration_ns);
        is_first || !batch.requests.is_empty()
    }
}

/// Several streams' requests in order of time, each marked with its stream's place.
#[derive(Debug)]
pub(crate) struct Merge<'a> {
    streams: Vec<(StreamSynthesizer<'a>, Option<BlockRequest>)>,
    contents: Vec<Option<Contents<'a>>>,
    order: BinaryHeap<Reverse<(u64, u16)>>,
}

impl<'a> Merge<'a> {
    /// Each workload comes with its duration.
    pub(crate) fn new(workloads: &[(&'a BlockWorkload, u64)], seed: u64) -> Self {
        let streams = StreamSynthesizer::for_all(workloads, seed);
        let with_first = |mut stream: StreamSynthesizer<'a>| {
            let first = stream.next();
            (stream, first)
        };
        let streams: Vec<_> = streams.into_iter().map(with_first).collect();
        let firsts = streams.iter().zip(0..);
        let order = firsts.filter_map(|((_, first), id)| Some(Reverse(((*first)?.issued_ns, id))));
        let hashed = workloads.iter().filter(|(workload, _)| workload.content.is_some());
        let localities = hashed.filter_map(|(workload, _)| workload.locality.as_ref());
        let pages = localities
            .fold(0, |pages: u64, found| pages.saturating_add(found.working_set_bytes / PAGE));
        let contents = workloads
            .iter()
            .zip(0..)
            .map(|((workload, _), index)| Contents::new(workload, pages, seed ^ index << 48));
        Self { order: order.collect(), streams, contents: contents.collect() }
    }

    /// Adds the next requests with their content, each as `adjust` leaves it.
    pub(crate) fn fill(
        &mut self,
        batch: &mut Batch,
        mut adjust: impl FnMut(BlockRequest) -> BlockRequest,
    ) {
        let (mut hashes, mut all_hashes) = (Vec::new(), 0);
        while batch.requests.len() < BATCH
            && all_hashes < BATCH_HASHES
            && let Some(request) = self.next()
        {
            if let Some(contents) = &mut self.contents[request.stream.index()] {
                hashes.clear();
                contents.of(&request, &mut hashes);
                batch.push(adjust(request), &hashes);
                all_hashes += hashes.len();
            } else {
                batch.requests.push(adjust(request));
            }
        }
    }

    /// When the request after those in `batch` comes, or else the end.
    pub(crate) fn until_ns(&self, batch: &Batch, duration_ns: u64) -> u64 {
        let end_ns = batch.requests.last().map_or(0, |last| last.issued_ns).max(duration_ns);
        self.order.peek().map_or(end_ns, |Reverse((time_ns, _))| *time_ns)
    }
}

impl Iterator for Merge<'_> {
    type Item = BlockRequest;

    fn next(&mut self) -> Option<BlockRequest> {
        let mut earliest = self.order.peek_mut()?;
        let Reverse((_, id)) = *earliest;
        let (stream, waiting) = &mut self.streams[usize::from(id)];
        let mut request = std::mem::replace(waiting, stream.next())?;
        match waiting {
            Some(next) => *earliest = Reverse((next.issued_ns, id)),
            None => drop(PeekMut::pop(earliest)),
        }
        request.stream = StreamId(id);
        Some(request)
    }
}
