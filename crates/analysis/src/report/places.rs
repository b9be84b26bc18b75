//! Where reads and writes fall, against time.

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::RangeInclusive,
};

use iomold_events::BlockOp;
use iomold_model::{Axis, BlockWorkload, Dimension, PAGE};
use iomold_units::bytes;
use serde::{Serialize, Serializer};

use super::{cube::Category, load::Columns};

pub(super) const ROWS: u64 = 96;

#[derive(Serialize)]
pub(super) struct Places {
    title: &'static str,
    note: &'static str,
    columns: Columns,
    /// What the rows' addresses are counted from, if not zero.
    base: Option<String>,
    rows: Vec<Category>,
    counts: Counts,
}

struct Counts {
    rows: usize,
    /// Reads and writes, by column and then row.
    cells: Vec<[f64; 2]>,
}

impl Serialize for Counts {
    /// Whole numbers are short. What rounding takes from a row is carried to its next column.
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut carried = vec![0.5; 2 * self.rows];
        let rounded = self.cells.as_flattened().iter().enumerate().map(|(index, count)| {
            let owed = &mut carried[index % (2 * self.rows)];
            let whole = if *count > 0.0 { (*owed + count).floor() } else { 0.0 };
            *owed += count - whole;
            whole as u64
        });
        serializer.collect_seq(rounded)
    }
}

impl Places {
    fn new(title: &'static str, columns: Columns, rows: Vec<Category>) -> Self {
        let counts = Counts { rows: rows.len(), cells: vec![[0.0; 2]; columns.count * rows.len()] };
        Self { title, note: "", columns, base: None, rows, counts }
    }

    /// `rows` are numbered from address zero.
    pub(super) fn linear(
        title: &'static str,
        columns: Columns,
        rows: RangeInclusive<u64>,
        row_bytes: u64,
    ) -> Self {
        // Three digits cannot tell apart rows that are close together and far out.
        let base = if *rows.start() > 2 * ROWS { *rows.start() } else { 0 };
        let row = |row: u64| {
            let [low, high] =
                [row, row + 1].map(|row| bytes((row - base).saturating_mul(row_bytes)));
            Category { rank: row as f64, label: format!("{low} to {high}"), tick: low }
        };
        let places = Self::new(title, columns, rows.map(row).collect());
        Self { base: (base > 0).then(|| bytes(base * row_bytes)), ..places }
    }

    pub(super) fn add(&mut self, column: usize, row: usize, [reads, writes]: [f64; 2]) {
        let counts = &mut self.counts.cells[column * self.rows.len() + row];
        *counts = [counts[0] + reads, counts[1] + writes];
    }

    /// By region if the model has that dimension, and otherwise by jump.
    pub(super) fn of_model(block: &BlockWorkload, columns: Columns) -> Option<Self> {
        if let Some((axis, locality)) = block.axis(Dimension::Region).zip(block.locality.as_ref()) {
            let (low, high) = (
                locality.offsets.start,
                locality.offsets.end.saturating_sub(1).max(locality.offsets.start),
            );
            let row_bytes = ((high - low) / (ROWS - 1) + 1).next_power_of_two().max(PAGE);
            let mut places =
                Self::linear("Address", columns, low / row_bytes..=high / row_bytes, row_bytes);
            places.note = "Each moment is drawn with the addresses of its phase.";
            places.spread(block, axis, |bucket| {
                let (start, end) = axis.buckets.range(bucket)?.into_inner();
                let [first, last] = [start, end]
                    .map(|at| (at.clamp(low, high) / row_bytes - low / row_bytes) as usize);
                Some(first..=last)
            });
            return Some(places);
        }
        let axis = block.axis(Dimension::Jump)?;
        let used: BTreeSet<u16> =
            block.cells().map(|(cell, _)| cell.bucket(axis.dimension)).collect();
        let buckets: Vec<u16> = used.into_iter().filter(|bucket| *bucket > 0).collect();
        if buckets.is_empty() || buckets.len() > ROWS as usize {
            return None;
        }
        let rows = buckets.iter().map(|bucket| Category::of_bucket(block, axis, *bucket));
        let mut places = Self::new("Seek distance", columns, rows.collect());
        places.note = "This model keeps distances, and no addresses. For those, report on the trace, \
                       or on a model that is built with --dimensions +region.";
        places
            .spread(block, axis, |bucket| buckets.binary_search(&bucket).ok().map(|row| row..=row));
        Some(places)
    }

    /// Shares each column's requests among the rows, as their phases do.
    fn spread(
        &mut self,
        block: &BlockWorkload,
        axis: &Axis,
        rows_of: impl Fn(u16) -> Option<RangeInclusive<usize>>,
    ) {
        const OPS: [BlockOp; 2] = [BlockOp::Read, BlockOp::Write];
        let mut shapes = vec![(vec![[0.0; 2]; self.rows.len()], [0.0; 2]); block.phases.len()];
        for (phase, (shape, totals)) in block.phases.iter().zip(&mut shapes) {
            for (cell, count) in phase.cells() {
                let Some(op) = OPS.iter().position(|op| *op == cell.op()) else { continue };
                let Some(rows) = rows_of(cell.bucket(axis.dimension)) else { continue };
                let each = count as f64 / rows.clone().count() as f64;
                for row in &mut shape[rows] {
                    row[op] += each;
                }
                totals[op] += count as f64;
            }
        }
        let mut loads = BTreeMap::<(usize, u16), [f64; 2]>::new();
        for (span, windows) in block.timeline.spans() {
            for window in windows {
                let column = self.columns.of(window.index * block.timeline.window_ns);
                let share = window.requests as f64 / span.requests() as f64;
                let load = loads.entry((column, span.phase)).or_default();
                for (load, op) in load.iter_mut().zip(OPS) {
                    *load += span.load(op).count as f64 * share;
                }
            }
        }
        for ((column, phase), load) in loads {
            let Some((shape, totals)) = shapes.get(usize::from(phase)) else { continue };
            for (row, counts) in shape.iter().enumerate() {
                self.add(column, row, [0, 1].map(|op| load[op] * counts[op] / totals[op].max(1.0)));
            }
        }
    }
}
