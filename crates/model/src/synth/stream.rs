//! Draws one stream's requests.

use std::num::NonZero;

use fastrand::Rng;
use iomold_events::{BlockOp, BlockRequest, StreamId};
use iomold_locality::{PAGE, scramble};

use super::{
    place::Placer,
    runs::{Runs, Turn},
    schedule::{Schedule, Slice},
    template::Want,
    urn::Urns,
};
use crate::{BlockWorkload, Span, Window, apportion::Apportion};

/// All streams together have at most this many requests in memory, and follow this many extents.
const ROUND: usize = 16_384;
const EXTENTS: usize = 4 << 20;

#[derive(Debug)]
pub(super) struct StreamSynthesizer<'a> {
    cursor: Cursor<'a>,
    round_size: usize,
    random: Rng,
    urns: Urns,
    runs: Runs,
    schedule: Schedule,
    placer: Placer,
    /// What is left of the round, the next request last.
    turns: Vec<Turn>,
    times_ns: Vec<u64>,
}

/// What is left of the timeline.
#[derive(Debug)]
struct Cursor<'a> {
    window_ns: u64,
    duration_ns: u64,
    spans: &'a [Span],
    windows: &'a [Window],
    /// What is left of the current span.
    span: Span,
    /// Requests of the first window that are out already.
    done: u64,
}

impl<'a> StreamSynthesizer<'a> {
    /// One for each workload and its duration. They share the memory by need.
    pub(super) fn for_all(workloads: &[(&'a BlockWorkload, u64)], seed: u64) -> Vec<Self> {
        let need = |workload: &BlockWorkload| {
            let pages =
                workload.locality.as_ref().map_or(0, |found| found.working_set_bytes / PAGE);
            pages.min(workload.total().count) as f64
        };
        let all_needs = workloads.iter().map(|(workload, _)| need(workload)).sum::<f64>().max(1.0);
        let start = |(&(workload, duration_ns), index): (&(&'a BlockWorkload, u64), u64)| {
            let extents = ((EXTENTS as f64 * need(workload) / all_needs) as usize).max(1024);
            let round_size = (ROUND / workloads.len()).max(2048);
            Self::new(
                workload,
                duration_ns,
                scramble(scramble(seed) ^ index),
                (extents, round_size),
            )
        };
        workloads.iter().zip(0..).map(start).collect()
    }

    fn new(
        workload: &'a BlockWorkload,
        duration_ns: u64,
        seed: u64,
        (extents, round_size): (usize, usize),
    ) -> Self {
        let mut urns = Urns::new(workload);
        let placer = Placer::new(workload, &mut urns, extents);
        let timeline = &workload.timeline;
        Self {
            cursor: Cursor {
                window_ns: timeline.window_ns,
                duration_ns,
                spans: &timeline.spans,
                windows: &timeline.windows,
                span: Span::default(),
                done: 0,
            },
            round_size,
            random: Rng::with_seed(seed),
            runs: Runs::new(&urns.templates),
            urns,
            schedule: Schedule::default(),
            placer,
            turns: Vec::new(),
            times_ns: Vec::new(),
        }
    }

    fn draw(&mut self) {
        let Self { cursor, random, urns, .. } = self;
        let slices = cursor.take_slices(self.round_size);
        let requests = slices.iter().map(|slice| slice.requests as u64).sum();
        let mut mix = Apportion::starting_at(requests, cursor.span.requests(), random.u64(..));
        let mut round = Vec::new();
        for (load, op) in cursor.span.loads.iter_mut().zip(BlockOp::ALL) {
            let count = mix.part(load.count);
            load.count -= count;
            if count > 0 {
                urns.draw((cursor.span.phase, op), count, random, &mut round);
            }
        }
        self.runs.order(&mut round, &urns.templates, random, &mut self.turns);

        let mut gaps = Vec::with_capacity(round.len());
        let mut turns = self.turns.iter();
        for slice in &slices {
            let in_window = slice.requests as f64 + slice.later_requests as f64;
            let mean_ns = (slice.window_ns.end - slice.window_ns.start) as f64 / in_window;
            gaps.extend(turns.by_ref().take(slice.requests).map(|turn| {
                urns.templates[turn.template as usize].gap.known().unwrap_or_else(|| {
                    // Poisson arrivals, where the model does not say.
                    let gap_ns = (-mean_ns * (1.0 - random.f64()).ln()).min(1e18) as u64;
                    Want { low: gap_ns / 2, high: gap_ns + gap_ns / 2 }
                })
            }));
        }
        self.schedule.fit(&slices, &mut gaps, random, &mut self.times_ns);
        self.turns.reverse();
        self.times_ns.reverse();
    }
}

impl Iterator for StreamSynthesizer<'_> {
    type Item = BlockRequest;

    fn next(&mut self) -> Option<BlockRequest> {
        if self.turns.is_empty() {
            self.draw();
        }
        let (turn, time_ns) = (self.turns.pop()?, self.times_ns.pop()?);
        let (template, random) = (&self.urns.templates[turn.template as usize], &mut self.random);
        let size = template.size.draw(random);
        let offset = self.placer.place(template, size, turn.lag, random);
        let mut request =
            BlockRequest::new(StreamId::default(), time_ns, template.op, offset, size);
        request.flags = template.flags;
        request.submitter.name = template.process;
        let depth = template.depth.known().map(|depth| depth.bounded().draw(random).max(1));
        request.in_flight = depth.and_then(|depth| NonZero::new(depth.min(u32::MAX.into()) as u32));
        Some(request)
    }
}

impl Cursor<'_> {
    /// At most `room` requests, all of one span.
    fn take_slices(&mut self, mut room: usize) -> Vec<Slice> {
        if self.span.windows == 0 {
            self.span = self.spans.split_off_first().cloned().unwrap_or_default();
        }
        let mut slices = Vec::new();
        while let (1.., Some(window)) = (self.span.windows, self.windows.first()) {
            let left = window.requests - self.done;
            if left > room as u64 && !slices.is_empty() {
                break;
            }
            // In equal parts, so that the last is not too small to be a fair sample.
            let requests = left.div_ceil(left.div_ceil(room as u64));
            let start_ns = window.index.saturating_mul(self.window_ns).min(u64::MAX - 1);
            let end_ns = start_ns.saturating_add(self.window_ns).min(self.duration_ns);
            slices.push(Slice {
                window_ns: start_ns..end_ns.max(start_ns + 1),
                requests: requests as usize,
                later_requests: left - requests,
                opens_window: self.done == 0,
            });
            room -= requests as usize;
            self.done += requests;
            if requests < left {
                break;
            }
            (self.windows, self.done) = (&self.windows[1..], 0);
            self.span.windows -= 1;
        }
        slices
    }
}
