//! A cell, read as instructions for making one request.

use fastrand::Rng;
use iomold_events::{BlockOp, Flags, ProcessName};
use iomold_locality::PAGE;

use crate::{BlockWorkload, Cell, Dimension, Sizes, process_code, sizes::Size};

/// Stands for "no value" in a [`Want`]. As a reuse distance it means cold, the farthest of all.
pub(super) const NO_VALUE: u64 = u64::MAX;

/// The values that would put a request in a template's bucket.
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
pub(super) struct Template {
    pub(super) op: BlockOp,
    pub(super) flags: Flags,
    pub(super) size: Size,
    pub(super) is_sequential: bool,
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

impl Template {
    pub(super) fn new(workload: &BlockWorkload, sizes: &Sizes, cell: Cell) -> Self {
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
        let reuse = want(Dimension::Reuse);
        Self {
            op: cell.op(),
            flags: Flags::from_bits_truncate(cell.code(Dimension::Flags).unwrap_or(0) as u8),
            size: sizes.size(cell),
            is_sequential: workload.is_sequential(cell),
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
}
