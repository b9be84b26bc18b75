//! Draws a trace from a model.
//!
//! A block stream goes through four stages, in rounds of a few thousand requests. `urn` draws the
//! cells of a phase without replacement, each as a template for one request. `runs` orders those into
//! sequential runs, `schedule` fits their gaps into the timeline's windows, and `place` finds each an
//! address. `files` draws the streams that have files.

mod classes;
mod coarsen;
mod contents;
mod extents;
mod fenwick;
mod files;
mod frontier;
mod mixture;
mod place;
mod propose;
mod reuse_control;
mod runs;
mod schedule;
mod sorted_list;
mod stream;
mod template;
mod urn;

use std::{
    cmp::Reverse,
    collections::{BinaryHeap, binary_heap::PeekMut},
};

use iomold_events::{Batch, BlockRequest, Setting, Stream, StreamId, Timebase};
use iomold_locality::PAGE;

pub(crate) use self::mixture::Mixture;
use self::{contents::Contents, stream::StreamSynthesizer};
use crate::{BlockWorkload, Model, StreamModel};

const BATCH: usize = 4096;
const BATCH_HASHES: usize = 1 << 17;

/// A source of events that have a model's statistics. The same seed gives the same events.
#[derive(Debug)]
pub struct Synthesizer<'a> {
    model: &'a Model,
    mixture: Mixture<'a>,
    has_begun: bool,
}

impl<'a> Synthesizer<'a> {
    /// Starts at the beginning of `model`.
    pub fn new(model: &'a Model, seed: u64) -> Self {
        let blocks =
            model.streams.iter().filter_map(|stream| Some((stream.block()?, model.duration_ns)));
        let blocks: Vec<_> = blocks.collect();
        let files = model.streams.iter().filter_map(StreamModel::files);
        let files: Vec<_> = files.zip((blocks.len() as u16..).map(StreamId)).collect();
        Self { model, mixture: Mixture::new(&blocks, &files, false, seed), has_begun: false }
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
            let (blocks, files): (Vec<_>, Vec<_>) =
                self.model.streams.iter().partition(|stream| stream.block().is_some());
            batch.streams.extend(blocks.into_iter().chain(files).zip(0..).map(|(stream, id)| {
                Stream::new(StreamId(id), stream.name.clone(), Setting::default())
                    .at(stream.layer())
            }));
        }
        self.mixture.fill(batch, self.model.duration_ns, |request| request);
        is_first || batch.events() > 0
    }
}

/// Several block streams' requests in order of time, each marked with its stream's place.
#[derive(Debug)]
struct Merge<'a> {
    streams: Vec<(StreamSynthesizer<'a>, Option<BlockRequest>)>,
    contents: Vec<Option<Contents<'a>>>,
    order: BinaryHeap<Reverse<(u64, u16)>>,
}

impl<'a> Merge<'a> {
    /// Each workload comes with its duration.
    fn new(workloads: &[(&'a BlockWorkload, u64)], seed: u64) -> Self {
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

    /// Adds the requests up to `limit_ns` with their content, each as `adjust` leaves it. Returns
    /// false if the batch is full.
    fn fill(
        &mut self,
        batch: &mut Batch,
        limit_ns: u64,
        mut adjust: impl FnMut(BlockRequest) -> BlockRequest,
    ) -> bool {
        let mut hashes = Vec::new();
        let has_room = |batch: &Batch| batch.events() < BATCH && batch.hash_count() < BATCH_HASHES;
        while has_room(batch)
            && self.next_ns().is_some_and(|time_ns| time_ns <= limit_ns)
            && let Some(request) = self.next()
        {
            if let Some(contents) = &mut self.contents[request.stream.index()] {
                hashes.clear();
                contents.of(&request, &mut hashes);
                batch.push(adjust(request), &hashes);
            } else {
                batch.requests.push(adjust(request));
            }
        }
        has_room(batch)
    }

    fn next_ns(&self) -> Option<u64> {
        self.order.peek().map(|Reverse((time_ns, _))| *time_ns)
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
