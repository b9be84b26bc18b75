//! LRU at every size at once: an access hits if fewer other pages than the cache holds have been
//! touched since its page last was.

use iomold_model::LruStack;

use super::{
    CachePolicy, capacity,
    pages::Access,
    report::{Misses, Outcome},
};

#[derive(Debug)]
pub(super) struct Curve {
    stack: LruStack,
    sample: f64,
    firsts: Misses,
    /// Reads and writes, by that number of other pages.
    by_depth: Vec<[u64; 2]>,
}

impl Curve {
    pub(super) fn new(sample: f64) -> Self {
        Self { stack: LruStack::new(), sample, firsts: Misses::default(), by_depth: Vec::new() }
    }

    #[inline]
    pub(super) fn take(&mut self, access: Access) {
        if let Some(depth) = self.stack.touch(access.page.into()) {
            self.by_depth[depth as usize][usize::from(access.is_write)] += 1;
        } else {
            self.firsts.add(access);
            self.by_depth.push([0; 2]);
        }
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
