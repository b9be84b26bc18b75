//! A cell, read as instructions for making one request.

use fastrand::Rng;
use iomold_trace::{BlockOp, Flags, ProcessName};

use crate::{BlockWorkload, Cell, Dimension, PAGE, process_code};

/// Stands for "no value" in a [`Want`]. As a reuse distance it means cold, the farthest of all.
pub(super) const NO_VALUE: u64 = u64::MAX;

/// The values that would put a request in a card's bucket.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Want {
    pub(super) low: u64,
    pub(super) high: u64,
}

impl Want {
    /// For a dimension that the model lacks.
    pub(super) const ANY: Self = Self { low: 0, high: NO_VALUE };
    pub(super) const NONE: Self = Self::exactly(NO_VALUE);

    pub(super) const fn exactly(value: u64) -> Self {
        Self { low: value, high: value }
    }

    #[inline]
    pub(super) fn admits(self, value: u64) -> bool {
        (self.low..=self.high).contains(&value)
    }

    /// Itself, if it names some values and not others.
    pub(super) fn known(self) -> Option<Self> {
        (self.high != NO_VALUE).then_some(self)
    }

    /// For drawing from a bucket that may have no end.
    pub(super) fn bounded(self) -> Self {
        let is_endless = self.high == NO_VALUE - 1;
        if is_endless {
            Self { high: self.low.saturating_mul(2).min(self.high), ..self }
        } else {
            self
        }
    }

    #[inline]
    pub(super) fn draw(self, random: &mut Rng) -> u64 {
        random.u64(self.low..=self.high)
    }
}

#[derive(Clone, Debug)]
pub(super) struct Card {
    pub(super) op: BlockOp,
    pub(super) flags: Flags,
    pub(super) size: Want,
    pub(super) jump: Want,
    /// In pages.
    pub(super) reuse: Want,
    pub(super) run: Want,
    pub(super) lag: Want,
    pub(super) alignment: Want,
    pub(super) gap: Want,
    pub(super) depth: Want,
    pub(super) region: Want,
    pub(super) process: ProcessName,
    /// Its reuse bucket's place among those in use.
    pub(super) reuse_kind: usize,
}

impl Card {
    pub(super) fn new(workload: &BlockWorkload, cell: Cell) -> Self {
        let want = |dimension: Dimension| {
            workload.axis(dimension).map_or(Want::ANY, |axis| {
                axis.range(cell).map_or(Want::NONE, |range| {
                    let (low, high) = range.into_inner();
                    Want { low: low.min(NO_VALUE - 1), high: high.min(NO_VALUE - 1) }
                })
            })
        };
        let in_pages = |Want { low, high }: Want| Want {
            low: low.div_ceil(PAGE).min(high / PAGE),
            high: high / PAGE,
        };
        let code = |dimension: Dimension| cell.code(dimension).unwrap_or(0);
        let reuse = want(Dimension::Reuse);
        Self {
            op: BlockOp::ALL[usize::from(code(Dimension::Op))],
            flags: Flags::from_bits_truncate(code(Dimension::Flags) as u8),
            size: want(Dimension::Size),
            jump: want(Dimension::Jump),
            reuse: reuse.known().map_or(reuse, in_pages),
            run: want(Dimension::Run),
            lag: want(Dimension::Lag),
            alignment: want(Dimension::Alignment),
            gap: want(Dimension::Gap),
            depth: want(Dimension::Depth),
            region: want(Dimension::Region),
            process: cell.code(Dimension::Process).map_or_else(ProcessName::default, |code| {
                let mut names =
                    workload.processes.iter().map(|p| ProcessName::new(p.name.as_bytes()));
                let named = names.find(|name| process_code(name) == u64::from(code));
                named.unwrap_or_else(|| ProcessName::new(format!("process-{code}").as_bytes()))
            }),
            reuse_kind: 0,
        }
    }

    /// Any of three dimensions can say so, whichever the model has.
    pub(super) fn is_sequential(&self) -> bool {
        let continues_a_run = self.run.known().is_some_and(|run| run.low > 1);
        self.jump.high == 0 || self.lag.known().is_some() || continues_a_run
    }
}

/// Chooses one operation's sizes inside their buckets, so that the bytes add up.
#[derive(Clone, Copy, Debug)]
pub(super) struct Sizer {
    /// Every size seems to be a multiple of this.
    granule: u64,
    mean: u64,
    /// How far up its bucket a size lies on average, from 0 to 1.
    tilt: f64,
}

impl Sizer {
    pub(super) fn new<'a>(
        workload: &BlockWorkload,
        op: BlockOp,
        cards: impl Iterator<Item = (&'a Card, u64)>,
    ) -> Self {
        let spans = workload.timeline.spans();
        let shift = spans.map(|(span, _)| span.load(op).bytes.trailing_zeros()).fold(12, u32::min);
        let load = workload.ops.get(&op).map(|totals| totals.load).unwrap_or_default();
        let mean = load.bytes / load.count.max(1);
        let mut sizer = Self { granule: if shift < 9 { 1 } else { 1 << shift }, mean, tilt: 0.0 };
        let (mut least, mut leeway) = (0.0, 0.0);
        for (card, count) in cards {
            let (low, room) = sizer.bounds(card);
            least += low as f64 * count as f64;
            leeway += room as f64 * count as f64;
        }
        sizer.tilt = ((load.bytes as f64 - least) / leeway.max(1.0)).clamp(0.0, 1.0);
        sizer
    }

    /// The least size, and how much may be added to it.
    fn bounds(&self, card: &Card) -> (u64, u64) {
        const LARGEST: u64 = u32::MAX as u64;
        let around_mean = self.mean.min(LARGEST) / self.granule * self.granule;
        let around_mean = Want { low: around_mean, high: around_mean + self.granule };
        let Want { low, high } = card.size.known().map_or(around_mean, Want::bounded);
        let (low, high) = (low.min(LARGEST), high.min(LARGEST));
        let low = Some(low.next_multiple_of(self.granule)).filter(|up| *up <= high).unwrap_or(low);
        // In a bucket this narrow, what seems to be missing is only the error of thinning.
        let is_narrow = high - low < low / 256;
        (low, if is_narrow { 0 } else { (high - low) / self.granule * self.granule })
    }

    pub(super) fn mean(&self, card: &Card) -> f64 {
        let (low, room) = self.bounds(card);
        low as f64 + self.tilt * room as f64
    }

    #[inline]
    pub(super) fn draw(&self, card: &Card, random: &mut Rng) -> u32 {
        let (low, room) = self.bounds(card);
        if room == 0 {
            return low as u32;
        }
        let granules = (self.tilt * (room / self.granule) as f64 + random.f64()) as u64;
        (low + room.min(granules * self.granule)) as u32
    }
}
