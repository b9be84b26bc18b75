//! Works out the requests in flight, for traces that have latencies but no depths.

use std::{
    cmp::Reverse,
    collections::{BinaryHeap, binary_heap::PeekMut},
    num::NonZero,
};

use iomold_events::{BlockRequest, StreamId};

/// Beyond any real device; past it, depths are unknown.
const MAX_IN_FLIGHT: usize = 1 << 20;

#[derive(Debug, Default)]
pub(super) struct Depths {
    completions: BinaryHeap<Reverse<(u64, StreamId)>>,
    by_stream: Vec<u32>,
}

impl Depths {
    /// Takes requests in order of issue. Those without a latency have no depth and add to none.
    #[inline]
    pub(super) fn of(&mut self, request: &BlockRequest) -> Option<NonZero<u32>> {
        let end_ns = request.issued_ns + request.latency_ns?;
        while let Some(first) = self.completions.peek_mut()
            && first.0.0 <= request.issued_ns
        {
            self.by_stream[PeekMut::pop(first).0.1.index()] -= 1;
        }
        if self.completions.len() == MAX_IN_FLIGHT {
            return None;
        }
        let stream = request.stream.index();
        if self.by_stream.len() <= stream {
            self.by_stream.resize(stream + 1, 0);
        }
        self.completions.push(Reverse((end_ns, request.stream)));
        self.by_stream[stream] += 1;
        NonZero::new(self.by_stream[stream])
    }
}
