//! How far a stream is a closed loop.

use std::fmt::{self, Formatter};

use iomold_model::{Axis, BlockWorkload, Cell, Dimension, FileWorkload};
use iomold_units::{duration, percent, rate};
use serde::Serialize;

use super::{Bounds, share, total};

#[derive(Debug, Serialize)]
pub(super) struct Dependencies {
    #[serde(flatten)]
    all: Loops,
    phases: Vec<Loops>,
}

#[derive(Debug, Serialize)]
struct Loops {
    /// Of requests, those that waited for another.
    dependent_share: f64,
    concurrency: f64,
    #[serde(skip_serializing_if = "Option::is_none")]
    median_think_ns: Option<Bounds>,
}

impl Dependencies {
    pub(super) fn of_files(files: &FileWorkload, duration_ns: u64) -> Option<Self> {
        let think_ns = files.think_ns.as_ref()?;
        let median_ns = think_ns.quantile(0.5);
        let all = Loops {
            dependent_share: share(think_ns.count(), files.total().count),
            concurrency: share(files.cycles_ns, duration_ns),
            median_think_ns: Some(Bounds { low: median_ns - median_ns / 16, high: median_ns }),
        };
        Some(Self { all, phases: Vec::new() })
    }

    pub(super) fn of_block(block: &BlockWorkload, duration_ns: u64) -> Option<Self> {
        let axis = block.axis(Dimension::Think)?;
        let concurrency = |phase| block.timeline.concurrency(phase, duration_ns);
        let all = Loops::of(axis, block.cells(), concurrency(None));
        let phases = block.phases.iter().zip(0..);
        let phases =
            phases.map(|(matrix, phase)| Loops::of(axis, matrix.cells(), concurrency(Some(phase))));
        all.median_think_ns.is_some().then(|| Self { all, phases: phases.collect() })
    }
}

impl Loops {
    fn of(axis: &Axis, cells: impl Iterator<Item = (Cell, u64)> + Clone, concurrency: f64) -> Self {
        let thinks =
            cells.clone().filter_map(|(cell, count)| Some((axis.range(cell)?.into_inner(), count)));
        let mut thinks: Vec<_> = thinks.collect();
        thinks.sort_unstable();
        let dependent = total(thinks.iter().map(|(_, count)| *count));
        let mut remaining = dependent.div_ceil(2);
        let median_think_ns = thinks.into_iter().find_map(|((low, high), count)| {
            remaining = remaining.saturating_sub(count);
            (remaining == 0).then_some(Bounds { low, high })
        });
        Self {
            dependent_share: share(dependent, total(cells.map(|(_, count)| count))),
            concurrency,
            median_think_ns,
        }
    }
}

impl fmt::Display for Dependencies {
    fn fmt(&self, out: &mut Formatter<'_>) -> fmt::Result {
        let Loops { dependent_share, concurrency, median_think_ns } = &self.all;
        write!(
            out,
            "{} follow a completion, {} at a time",
            percent(*dependent_share),
            rate(*concurrency)
        )?;
        median_think_ns.iter().try_for_each(|Bounds { low, high }| {
            write!(
                out,
                "; median think time {} to {}",
                duration(*low),
                duration(high.saturating_add(1))
            )
        })
    }
}
