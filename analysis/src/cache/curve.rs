//! LRU at every size at once: an access hits if fewer other pages than the cache holds have been
//! touched since its page last was.

use iomold_model::Holes;

use super::{
    CachePolicy, capacity, memory,
    pages::Access,
    report::{Misses, Outcome},
};

#[derive(Debug)]
pub(super) struct Curve {
    /// By page: when it was last touched. Its earlier ticks are holes.
    ticks: Vec<u32>,
    holes: Holes,
    clock: u32,
    sample: f64,
    firsts: Misses,
    /// Reads and writes, by that number of other pages.
    by_depth: Vec<[u64; 2]>,
}

impl Curve {
    pub(super) fn new(sample: f64) -> Self {
        Self {
            ticks: Vec::new(),
            holes: Holes::with_room(0),
            clock: 0,
            sample,
            firsts: Misses::default(),
            by_depth: Vec::new(),
        }
    }

    #[inline]
    pub(super) fn prefetch(&self, page: u32) {
        iomold_trace::prefetch(self.ticks.as_ptr().wrapping_add(page as usize));
    }

    #[inline]
    pub(super) fn take(&mut self, access: Access) {
        if self.clock == self.holes.room() {
            self.close_holes();
        }
        let page = access.page as usize;
        if access.is_first {
            self.firsts.add(access);
            memory::reach(&mut self.ticks, page, self.clock);
        } else {
            let tick = std::mem::replace(&mut self.ticks[page], self.clock);
            self.holes.insert(tick);
            let depth = (self.clock - tick - self.holes.count_from(tick)) as usize;
            memory::reach(&mut self.by_depth, depth, [0; 2]);
            self.by_depth[depth][usize::from(access.is_write)] += 1;
        }
        self.clock += 1;
    }

    #[cold]
    fn close_holes(&mut self) {
        let closed = self.holes.closed_up();
        self.ticks.iter_mut().for_each(|tick| *tick = closed(*tick));
        drop(closed);
        self.clock = self.ticks.len() as u32;
        self.holes = Holes::with_room(4 * self.clock);
    }

    pub(super) fn outcome(&self, size_bytes: u64) -> Outcome {
        let deeper = self.by_depth.iter().skip(capacity(size_bytes, self.sample) as usize);
        let capacity = deeper.fold([0; 2], |all, more| [all[0] + more[0], all[1] + more[1]]);
        let misses = Misses { capacity, ..self.firsts };
        let (disk_writes, deduplication_factor, streams) = Default::default();
        Outcome {
            policy: CachePolicy::Lru,
            size_bytes,
            misses,
            disk_writes,
            deduplication_factor,
            streams,
        }
    }
}
