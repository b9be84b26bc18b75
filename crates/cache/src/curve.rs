//! LRU at every size at once: an access hits if fewer other pages than the cache holds have been
//! touched since its page last was.

use iomold_locality::LruClock;

use crate::{
    memory,
    pages::Access,
    question::{CachePolicy, capacity},
    report::{Misses, Outcome},
};

#[derive(Debug)]
pub(crate) struct Curve {
    /// By page: when it was last touched.
    ticks: Vec<u32>,
    clock: LruClock,
    sample: f64,
    firsts: Misses,
    /// Reads and writes, by that number of other pages.
    by_depth: Vec<[u64; 2]>,
}

impl Curve {
    pub(crate) fn new(sample: f64) -> Self {
        Self {
            ticks: Vec::new(),
            clock: LruClock::default(),
            sample,
            firsts: Misses::default(),
            by_depth: Vec::new(),
        }
    }

    #[inline]
    pub(crate) fn prefetch(&self, page: u32) {
        iomold_events::prefetch(self.ticks.as_ptr().wrapping_add(page as usize));
    }

    #[inline]
    pub(crate) fn take(&mut self, access: Access) {
        if self.clock.is_full() {
            let new_tick = self.clock.renumber(self.ticks.len());
            for tick in &mut self.ticks {
                *tick = new_tick(*tick);
            }
        }
        let (page, now) = (access.page as usize, self.clock.now());
        let previous = (!access.is_first).then(|| std::mem::replace(&mut self.ticks[page], now));
        if let Some(depth) = self.clock.access(previous) {
            memory::reach(&mut self.by_depth, depth as usize, [0; 2]);
            self.by_depth[depth as usize][usize::from(access.is_write)] += 1;
        } else {
            self.firsts.add(access);
            memory::reach(&mut self.ticks, page, now);
        }
    }

    pub(crate) fn outcome(&self, size_bytes: u64) -> Outcome {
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
