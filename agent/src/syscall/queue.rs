//! Holds events in the order in which they began, until they are over.

use std::{collections::VecDeque, os::unix::ffi::OsStrExt, path::PathBuf};

use iomold_events::{Batch, FileDetails, FileEvent, FileFlags, Waits};

/// A call holds up those behind it for at most this long, or this many of them.
const MAX_HOLD_NS: u64 = 500_000_000;
const MAX_HELD: usize = 30_000;

#[derive(Debug)]
pub(super) struct Finished {
    pub(super) event: FileEvent,
    pub(super) paths: [PathBuf; 2],
    pub(super) hashes: Box<[u64]>,
    /// The other side of a copy.
    pub(super) partner: Option<Box<FileEvent>>,
}

#[derive(Debug)]
#[expect(clippy::large_enum_variant, reason = "nearly every place comes to be taken")]
enum Reservation {
    Awaited,
    Vacant,
    Taken(Finished),
}

#[derive(Debug, Default)]
pub(super) struct Queue {
    places: VecDeque<(u64, Reservation)>,
    first_ticket: u64,
    /// No event may be dated before this any more.
    floor_ns: u64,
    waits: Waits,
}

impl Queue {
    /// Keeps a place for what begins now. Returns its ticket.
    pub(super) fn reserve(&mut self, time_ns: u64) -> u64 {
        self.floor_ns = self.floor_ns.max(time_ns);
        self.places.push_back((self.floor_ns, Reservation::Awaited));
        self.first_ticket + self.places.len() as u64 - 1
    }

    pub(super) fn settle(&mut self, ticket: u64, mut finished: Option<Finished>, now_ns: u64) {
        let mut place = ticket.checked_sub(self.first_ticket);
        if let (None, Some(finished)) = (place, &mut finished) {
            finished.event.flags |= FileFlags::LATE;
            place = Some(self.reserve(now_ns) - self.first_ticket);
        }
        if let Some((_, place)) = place.and_then(|place| self.places.get_mut(place as usize)) {
            *place = finished.map_or(Reservation::Vacant, Reservation::Taken);
        }
    }

    /// The time up to which [`Self::release`] can go, given that all is known up to `now_ns`.
    pub(super) fn horizon(&self, now_ns: u64) -> u64 {
        let overdue = self.places.len().saturating_sub(MAX_HELD);
        let holds_up = |(time_ns, place): &&(u64, Reservation)| {
            matches!(place, Reservation::Awaited) && now_ns.saturating_sub(*time_ns) <= MAX_HOLD_NS
        };
        self.places.range(overdue..).find(holds_up).map_or(u64::MAX, |(time_ns, _)| *time_ns)
    }

    /// Moves what began before the batch's end into it, or everything.
    pub(super) fn release(&mut self, batch: &mut Batch, is_last: bool) {
        let until_ns = batch.until_ns;
        self.floor_ns = self.floor_ns.max(until_ns);
        while let Some((time_ns, place)) =
            self.places.pop_front_if(|(time_ns, _)| is_last || *time_ns < until_ns)
        {
            self.first_ticket += 1;
            let Reservation::Taken(Finished { event, paths, hashes, partner }) = place else {
                continue;
            };
            let [path, other_path] = paths.each_ref().map(|path| path.as_os_str().as_bytes());
            let details = FileDetails { path, other_path, hashes: &hashes };
            let partner = partner.map(|mut partner| {
                partner.flags |= event.flags & FileFlags::LATE;
                (*partner, FileDetails::default())
            });
            for (mut event, details) in [(event, details)].into_iter().chain(partner) {
                event.issued_ns = time_ns.min(until_ns);
                event.wait = self.waits.of_file(&event);
                batch.push_file(event, details);
            }
        }
    }
}
