//! Measures each request against the ones before it.

use iomold_events::BlockRequest;

use super::reuse::Reuse;
use crate::recent::{Neighbour, RecentEnds};

/// What features can know of a request besides its own fields.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Seen {
    /// Its place among the requests at hand.
    pub(crate) index: usize,
    /// How many requests it stands for.
    pub(crate) weight: u64,
    pub(crate) neighbour: Neighbour,
    pub(crate) reuse_bytes: Option<u64>,
    pub(crate) gap_ns: Option<u64>,
}

/// It takes in every request, sampled or not, so sampling skews no distance.
#[derive(Debug)]
pub(super) struct History {
    recent: RecentEnds,
    pub(super) reuse: Reuse,
    previous_ns: Option<u64>,
}

impl History {
    pub(super) fn new(page_budget: usize) -> Self {
        Self { recent: RecentEnds::new(), reuse: Reuse::new(page_budget), previous_ns: None }
    }

    /// Requests have gone by unseen, so the time since the last one seen is no gap.
    pub(super) fn skip(&mut self) {
        self.previous_ns = None;
    }

    #[inline]
    pub(super) fn see(&mut self, request: &BlockRequest, index: usize) -> Seen {
        let (mut neighbour, mut reuse_bytes) = (Neighbour::default(), None);
        if request.op.moves_data() && request.size > 0 {
            neighbour = self.recent.neighbour(request.offset);
            self.recent.push(request.offset, request.size, neighbour.run);
            reuse_bytes = self.reuse.distance(request, neighbour.lag.is_some());
        }
        let previous_ns = self.previous_ns.replace(request.issued_ns);
        let gap_ns = previous_ns.map(|previous_ns| request.issued_ns.saturating_sub(previous_ns));
        Seen { index, weight: 1, neighbour, reuse_bytes, gap_ns }
    }
}
