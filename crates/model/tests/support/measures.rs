use std::collections::{BTreeMap, VecDeque};

use foldhash::HashMap;
use iomold_events::{BlockOp, BlockRequest};

/// Exact figures of one stream's trace.
#[derive(Default)]
pub(crate) struct Measures {
    pub(crate) requests: u64,
    pub(crate) bytes: u64,
    sizes: Tally<(BlockOp, u8, u32)>,
    patterns: Tally<(BlockOp, u32, usize)>,
    runs: Tally<(u32, u32)>,
    gaps: Tally<u32>,
    /// By operation, whether the middle page is cold, and whether the request is sequential.
    joint: Tally<(BlockOp, bool, bool)>,
    stack: Stack,
    /// Page accesses by their exact depth.
    depths: Vec<u64>,
    accesses: u64,
}

/// How far one trace is from another. All are shares, and 0 is perfect.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Errors {
    /// Over 20 LRU caches, from 0.1% of the footprint to all of it.
    pub(crate) miss_ratio_mean: f64,
    pub(crate) miss_ratio_max: f64,
    pub(crate) footprint: f64,
    /// These are the shares of requests that would have to change class.
    pub(crate) pattern: f64,
    pub(crate) sizes: f64,
    pub(crate) gaps: f64,
    pub(crate) runs: f64,
    pub(crate) joint: f64,
}

impl Errors {
    pub(crate) fn or_worse(self, other: Self) -> Self {
        Self {
            miss_ratio_mean: self.miss_ratio_mean.max(other.miss_ratio_mean),
            miss_ratio_max: self.miss_ratio_max.max(other.miss_ratio_max),
            footprint: self.footprint.max(other.footprint),
            pattern: self.pattern.max(other.pattern),
            sizes: self.sizes.max(other.sizes),
            gaps: self.gaps.max(other.gaps),
            runs: self.runs.max(other.runs),
            joint: self.joint.max(other.joint),
        }
    }
}

impl Measures {
    pub(crate) fn of(requests: impl Iterator<Item = BlockRequest>) -> Self {
        let (mut measures, mut previous_ns) = (Self::default(), None);
        let mut recent = VecDeque::<(u64, u32)>::new();
        for request in requests {
            let BlockRequest { op, offset, size, issued_ns, .. } = request;
            measures.requests += 1;
            measures.sizes.add((op, request.flags.bits(), size));
            if let Some(previous_ns) = previous_ns.replace(issued_ns) {
                let microseconds: u64 = (issued_ns - previous_ns) / 1000;
                measures.gaps.add(microseconds.checked_ilog2().map_or(0, |octave| octave / 2 + 1));
            }
            if !op.moves_data() || size == 0 {
                continue;
            }
            measures.bytes += u64::from(size);
            let jump = recent.iter().map(|(end, _)| end.abs_diff(offset)).min().unwrap_or(u64::MAX);
            let class = [0, 128 << 10, 64 << 20].partition_point(|most| *most < jump);
            measures.patterns.add((op, size.ilog2(), class));
            let lag = recent.iter().position(|(end, _)| *end == offset);
            let run = lag.map_or(1, |lag| recent[lag].1 + 1);
            measures.runs.add((
                run.next_power_of_two().min(512),
                lag.map_or(9, |lag| (lag + 1).ilog2() / 2),
            ));
            recent.push_front((offset + u64::from(size), run));
            recent.truncate(32);
            let is_cold = measures.touch(offset, size);
            measures.joint.add((op, is_cold, jump == 0));
        }
        measures
    }

    /// Returns whether the middle page was cold.
    fn touch(&mut self, offset: u64, size: u32) -> bool {
        let (pages, mut is_cold) =
            (offset / 4096..(offset + u64::from(size)).div_ceil(4096), false);
        for page in pages.clone() {
            self.accesses += 1;
            match self.stack.touch(page) {
                Some(depth) => {
                    self.depths.resize(self.depths.len().max(depth + 1), 0);
                    self.depths[depth] += 1;
                }
                None => is_cold |= page == pages.start.midpoint(pages.end),
            }
        }
        is_cold
    }

    pub(crate) fn footprint(&self) -> usize {
        self.stack.slots.len()
    }

    pub(crate) fn miss_ratio(&self, pages: usize) -> f64 {
        1.0 - self.depths.iter().take(pages).sum::<u64>() as f64 / self.accesses as f64
    }

    pub(crate) fn errors_of(&self, other: &Self) -> Errors {
        let footprint = self.footprint() as f64;
        let misses = (0..20).map(|step| {
            let pages = (footprint * 1000f64.powf(-f64::from(step) / 19.0)).ceil() as usize;
            (self.miss_ratio(pages) - other.miss_ratio(pages)).abs()
        });
        let misses: Vec<f64> = misses.collect();
        Errors {
            miss_ratio_mean: misses.iter().sum::<f64>() / 20.0,
            miss_ratio_max: misses.into_iter().fold(0.0, f64::max),
            footprint: (other.footprint() as f64 / footprint - 1.0).abs(),
            pattern: self.patterns.distance(&other.patterns),
            sizes: self.sizes.distance(&other.sizes),
            gaps: self.gaps.distance(&other.gaps),
            runs: self.runs.distance(&other.runs),
            joint: self.joint.distance(&other.joint),
        }
    }
}

struct Tally<K>(BTreeMap<K, u64>);

impl<K> Default for Tally<K> {
    fn default() -> Self {
        Self(BTreeMap::new())
    }
}

impl<K: Ord> Tally<K> {
    fn add(&mut self, key: K) {
        *self.0.entry(key).or_default() += 1;
    }

    fn distance(&self, other: &Self) -> f64 {
        let [ours, theirs] = [self, other].map(|tally| tally.0.values().sum::<u64>() as f64);
        let shared = |(key, count): (&K, &u64)| {
            (*count as f64 / ours).min(other.0.get(key).map_or(0.0, |count| *count as f64 / theirs))
        };
        (1.0 - self.0.iter().map(shared).sum::<f64>()).max(0.0)
    }
}

/// Every page's last access is a leaf in a tree that counts the leaves still in use.
#[derive(Default)]
struct Stack {
    slots: HashMap<u64, u32>,
    /// Each level counts groups of 64 of the one before.
    levels: [Vec<u32>; 5],
}

impl Stack {
    fn touch(&mut self, page: u64) -> Option<usize> {
        if self.levels[0].len() > 4 * self.slots.len() + 4096 {
            let mut slots: Vec<&mut u32> = self.slots.values_mut().collect();
            slots.sort_unstable();
            self.levels = <_>::default();
            for slot in slots {
                *slot = Self::append(&mut self.levels);
            }
        }
        let mut index = self.slots.insert(page, Self::append(&mut self.levels))? as usize;
        let mut later = 0;
        for level in &mut self.levels {
            level[index] -= 1;
            later += level[index + 1..level.len().min((index | 63) + 1)].iter().sum::<u32>();
            index /= 64;
        }
        Some(later as usize - 1)
    }

    fn append(levels: &mut [Vec<u32>]) -> u32 {
        let slot = levels[0].len();
        for (height, level) in levels.iter_mut().enumerate() {
            let index = slot >> (6 * height);
            level.resize(index + 1, 0);
            level[index] += 1;
        }
        slot as u32
    }
}
