//! Where the last requests ended, so that interleaved sequential streams still look sequential.

pub(crate) const RECENT: usize = 32;

/// The ends are floats because every processor can compare several of those at once. That is exact
/// up to 8 PiB.
#[derive(Debug)]
pub(crate) struct RecentEnds {
    ends: [f64; RECENT],
    runs: [u32; RECENT],
    oldest: usize,
}

/// How a read or write lies to the ones before it.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Neighbour {
    pub(crate) jump: Option<u64>,
    /// 1 if it continues the very last.
    pub(crate) lag: Option<u8>,
    /// Zero for a request without data.
    pub(crate) run: u32,
}

impl RecentEnds {
    pub(crate) fn new() -> Self {
        Self { ends: [f64::INFINITY; _], runs: [0; _], oldest: 0 }
    }

    #[inline]
    pub(crate) fn neighbour(&self, offset: u64) -> Neighbour {
        let start = offset as f64;
        let ends_here = |lag: &u8| self.ends[self.slot(*lag)].to_bits() == start.to_bits();
        let jump = if ends_here(&1) { Some(0) } else { self.nearest(start) };
        let lag = if jump == Some(0) { (1..=RECENT as u8).find(ends_here) } else { None };
        Neighbour { jump, lag, run: lag.map_or(1, |lag| self.run(lag).saturating_add(1)) }
    }

    #[inline]
    fn nearest(&self, start: f64) -> Option<u64> {
        // `f64::min` would not vectorise, for its handling of NaN.
        let smaller = |a: f64, b: f64| if a < b { a } else { b };
        let mut nearest = [f64::INFINITY; 8];
        for ends in self.ends.as_chunks::<8>().0 {
            for (nearest, end) in nearest.iter_mut().zip(ends) {
                *nearest = smaller(*nearest, (end - start).abs());
            }
        }
        let nearest = nearest.into_iter().fold(f64::INFINITY, smaller);
        nearest.is_finite().then_some(nearest as u64)
    }

    #[inline]
    pub(crate) fn push(&mut self, offset: u64, size: u32, run: u32) {
        self.ends[self.oldest % RECENT] = offset as f64 + f64::from(size);
        self.runs[self.oldest % RECENT] = run;
        self.oldest = (self.oldest + 1) % RECENT;
    }

    /// Where the request `lag` back ended.
    pub(crate) fn end(&self, lag: u8) -> Option<u64> {
        let end = self.ends[self.slot(lag)];
        end.is_finite().then_some(end as u64)
    }

    fn run(&self, lag: u8) -> u32 {
        self.runs[self.slot(lag)]
    }

    #[inline]
    fn slot(&self, lag: u8) -> usize {
        (self.oldest + RECENT - usize::from(lag)) % RECENT
    }
}
