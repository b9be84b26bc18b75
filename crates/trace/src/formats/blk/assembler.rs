//! Pairs blktrace's events into requests.
//!
//! A trace does not identify requests, so they are matched by device, direction and sector. Of
//! several at one place the newest completes first: if an older one's completion is missing, that
//! keeps every later latency right, and otherwise it keeps their mean right.

use std::{collections::VecDeque, num::NonZero};

use foldhash::HashMap;
use iomold_events::{BlockOp, BlockRequest, Flags, StreamId, Submitter};

use super::event::{Action, Direction, Event, device_name};
use crate::source::{Location, ReadError, Sink, Sorter};

/// How far back an event may be. Output from all CPUs in one file comes in large unsorted pieces.
const EVENT_WINDOW: usize = 1 << 18;
/// A request is waited for until this many more have been issued.
const MAX_HELD: usize = 1 << 16;
const ORIGINS_PER_GENERATION: usize = 28_672;
const MAX_DEVICES: usize = 1 << 16;

type RequestKey = (u32, Direction, u64);

pub(super) struct Assembler {
    events: Sorter<Event>,
    devices: HashMap<u32, Device>,
    /// Who queued at each place and when: the newer ones, and the older.
    origins: [HashMap<RequestKey, (u64, Submitter)>; 2],
    /// The newest request in flight at each place, by its sequence number.
    in_flight: HashMap<RequestKey, u64>,
    held: VecDeque<Held>,
    first_sequence: u64,
    without_completion: u64,
    requeued: u64,
}

#[derive(Clone, Copy)]
struct Device {
    stream: Option<StreamId>,
    has_issues: bool,
    has_queues: bool,
    has_completions: bool,
    /// The action that stands for a request, once a window's worth of events has shown which.
    marker: Option<Action>,
}

struct Held {
    request: BlockRequest,
    /// Where its next completion will be, unless it needs none.
    awaited_at: Option<RequestKey>,
    remaining_bytes: u32,
    is_requeued: bool,
    /// The request that was newest at the same place before it.
    older: Option<u64>,
}

impl Default for Assembler {
    fn default() -> Self {
        Self {
            events: Sorter::new(EVENT_WINDOW),
            devices: HashMap::default(),
            origins: Default::default(),
            in_flight: HashMap::default(),
            held: VecDeque::new(),
            first_sequence: 0,
            without_completion: 0,
            requeued: 0,
        }
    }
}

impl Assembler {
    #[inline]
    pub(super) fn push(&mut self, event: Event, sink: &mut Sink) -> Result<(), String> {
        if event.time_ns > crate::source::MAX_VALUE || event.bytes > 0 && event.sector >= 1 << 53 {
            return Err("its time or sector is impossibly large".to_owned());
        }
        let device = self.device(event.device, sink)?;
        if device.stream.is_none() {
            return Ok(());
        }
        device.has_issues |= event.action == Action::Issue && event.op().is_some();
        device.has_queues |= event.action == Action::Queue;
        device.has_completions |= event.action == Action::Complete;
        self.events.push(event)?;
        if self.events.is_full() {
            self.advance(sink)?;
        }
        Ok(())
    }

    pub(super) fn stream_of(
        &mut self,
        device: u32,
        sink: &mut Sink,
    ) -> Result<Option<StreamId>, String> {
        Ok(self.device(device, sink)?.stream)
    }

    /// Hands over some of what is left after the last event. Returns whether there is more.
    pub(super) fn finish(&mut self, sink: &mut Sink) -> Result<bool, ReadError> {
        for _ in 0..1024 {
            let step = self.advance(sink).and_then(|advanced| Ok(advanced || self.release(sink)?));
            if !step.map_err(|cause| sink.error(Location::Whole, cause))? {
                if self.without_completion > 0 {
                    let count = self.without_completion;
                    sink.warn(
                        Location::Whole,
                        format!("requests without a completion, whose latency is unknown: {count}"),
                    );
                }
                if self.requeued > 0 {
                    let cure =
                        "--merge-requeues counts each request once, as the kernel's counters do";
                    sink.warn(
                        Location::Whole,
                        format!(
                            "D events that were requeued and count as requests: {}; {cure}",
                            self.requeued
                        ),
                    );
                }
                return Ok(false);
            }
        }
        Ok(true)
    }

    #[inline]
    fn device(&mut self, number: u32, sink: &mut Sink) -> Result<&mut Device, String> {
        if self.devices.len() == MAX_DEVICES {
            return Err(format!("there are {MAX_DEVICES} devices or more"));
        }
        Ok(match self.devices.entry(number) {
            std::collections::hash_map::Entry::Occupied(known) => known.into_mut(),
            std::collections::hash_map::Entry::Vacant(new) => new.insert(Device {
                stream: sink.stream(device_name(number).as_bytes())?,
                has_issues: false,
                has_queues: false,
                has_completions: false,
                marker: None,
            }),
        })
    }

    /// Takes the earliest event, if there is one.
    #[inline]
    fn advance(&mut self, sink: &mut Sink) -> Result<bool, String> {
        let Some(event) = self.events.pop() else { return Ok(false) };
        let Some(device) = self.devices.get_mut(&event.device) else { return Ok(true) };
        let (marker, device) = (device.marker(event.device, sink), *device);
        // Flushes have no sector, and kernels differ in what they put there.
        let place =
            (event.device, event.direction, if event.bytes == 0 { u64::MAX } else { event.sector });

        match event.action {
            action if action == marker => self.begin(&event, place, device),
            Action::Complete => self.complete(&event, place),
            Action::Requeue => self.requeue(place, sink.options.merge_requeues),
            Action::Queue if event.bytes > 0 => {
                self.remember(place, (event.time_ns, submitter_of(&event)));
            }
            Action::Prepare
                if event.bytes > 0
                    && !self.origins.iter().any(|known| known.contains_key(&place)) =>
            {
                self.remember(place, (event.time_ns, submitter_of(&event)));
            }
            Action::BackMerge => _ = self.take_origin(place),
            _ => {}
        }
        while self.held.front().is_some_and(|held| held.awaited_at.is_none())
            || self.held.len() > MAX_HELD
        {
            self.release(sink)?;
        }
        Ok(true)
    }

    #[inline]
    fn begin(&mut self, event: &Event, place: RequestKey, device: Device) {
        if event.action == Action::Issue
            && self.newest_at(place).is_some_and(|held| std::mem::take(&mut held.is_requeued))
        {
            return;
        }
        let (Some(op), Some(stream)) = (event.op(), device.stream) else { return };
        let (offset, flags) = match op {
            BlockOp::Flush => (0, event.flags - Flags::PREFLUSH - Flags::FUA),
            _ => (event.sector * 512, event.flags),
        };
        let mut request = BlockRequest::new(stream, event.time_ns, op, offset, event.bytes);
        request.flags = flags;
        match event.action {
            Action::Complete => request.error = NonZero::new(event.error),
            Action::Issue if let Some((queued_ns, submitter)) = self.take_origin(place) => {
                (request.queue_ns, request.submitter) =
                    (Some(event.time_ns - queued_ns), submitter);
            }
            // Any task may issue a request, but without the other events it is the best guess.
            Action::Issue if device.has_queues => {}
            _ => request.submitter = submitter_of(event),
        }

        let awaited_at =
            (event.action != Action::Complete && device.has_completions).then_some(place);
        self.without_completion +=
            u64::from(event.action != Action::Complete && !device.has_completions);
        let sequence = self.first_sequence + self.held.len() as u64;
        let older = awaited_at.and_then(|place| self.in_flight.insert(place, sequence));
        self.held.push_back(Held {
            request,
            awaited_at,
            remaining_bytes: event.bytes,
            is_requeued: false,
            older,
        });
    }

    /// Either the next issue here continues this request, or this attempt ends without a latency.
    fn requeue(&mut self, place: RequestKey, continues: bool) {
        let Some(held) = self.newest_at(place) else { return };
        if continues {
            held.is_requeued = true;
            return;
        }
        held.awaited_at = None;
        let (attempt, older) = (held.request, held.older.take());
        match older.filter(|older| *older >= self.first_sequence) {
            Some(older) => self.in_flight.insert(place, older),
            None => self.in_flight.remove(&place),
        };
        if let Some(queue_ns) = attempt.queue_ns {
            self.remember(place, (attempt.issued_ns - queue_ns, attempt.submitter));
        }
        self.requeued += 1;
    }

    #[inline]
    fn complete(&mut self, event: &Event, place: RequestKey) {
        let Some(sequence) = self.in_flight.remove(&place) else { return };
        let Some(held) = self.held.get_mut((sequence - self.first_sequence) as usize) else {
            return;
        };
        if let Some(older) = held.older.take().filter(|older| *older >= self.first_sequence) {
            self.in_flight.insert(place, older);
        }
        held.request.error = held.request.error.or(NonZero::new(event.error));
        held.remaining_bytes = held.remaining_bytes.saturating_sub(event.bytes);
        if held.remaining_bytes == 0 {
            held.request.latency_ns = Some(event.time_ns - held.request.issued_ns);
            held.awaited_at = None;
        } else {
            let rest = (place.0, place.1, place.2.saturating_add((event.bytes / 512).into()));
            held.awaited_at = Some(rest);
            held.older = self.in_flight.insert(rest, sequence);
        }
    }

    /// Hands over the oldest request, if there is one, whether or not it has completed.
    #[inline]
    fn release(&mut self, sink: &mut Sink) -> Result<bool, String> {
        let Some(held) = self.held.pop_front() else { return Ok(false) };
        if let Some(place) = held.awaited_at {
            self.without_completion += 1;
            if self.in_flight.get(&place) == Some(&self.first_sequence) {
                self.in_flight.remove(&place);
            }
        }
        self.first_sequence += 1;
        sink.push(held.request, &[]).map(|()| true)
    }

    #[inline]
    fn newest_at(&mut self, place: RequestKey) -> Option<&mut Held> {
        self.held.get_mut((self.in_flight.get(&place)? - self.first_sequence) as usize)
    }

    #[inline]
    fn remember(&mut self, place: RequestKey, origin: (u64, Submitter)) {
        if self.origins[0].len() == ORIGINS_PER_GENERATION {
            self.origins.swap(0, 1);
            self.origins[0].clear();
        }
        self.origins[0].insert(place, origin);
    }

    #[inline]
    fn take_origin(&mut self, place: RequestKey) -> Option<(u64, Submitter)> {
        self.origins.iter_mut().find_map(|known| known.remove(&place))
    }
}

impl Device {
    #[inline]
    fn marker(&mut self, number: u32, sink: &mut Sink) -> Action {
        *self.marker.get_or_insert_with(|| {
            let (marker, fallback) = match (self.has_issues, self.has_queues) {
                (true, _) => return Action::Issue,
                (_, true) => (Action::Queue, "Q events, before any merging"),
                _ => (Action::Complete, "C events, at their times of completion"),
            };
            sink.warn(
                Location::Whole,
                format!(
                    "device {} has no D events, so its requests are its {fallback}",
                    device_name(number)
                ),
            );
            marker
        })
    }
}

/// As in live capture, a kernel worker is not blamed for what it does for others.
fn submitter_of(event: &Event) -> Submitter {
    if event.name.as_bytes().starts_with(b"kworker/") {
        Submitter::default()
    } else {
        Submitter { name: event.name, tid: NonZero::new(event.tid), ..Submitter::default() }
    }
}
