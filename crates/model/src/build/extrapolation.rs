//! Lets the requests that were seen speak for those that were only counted.

use iomold_events::BlockOp;

use crate::{Cell, Matrix, Span, apportion::Apportion};

/// The latest cells of each operation.
#[derive(Debug, Default)]
pub(super) struct Extrapolator([Vec<(Cell, u64)>; BlockOp::ALL.len()]);

impl Extrapolator {
    /// `cell` speaks for its operation until a request of that is seen.
    pub(super) fn offer(&mut self, cell: Cell) {
        let cells = &mut self.0[cell.op() as usize];
        if cells.is_empty() {
            cells.push((cell, 1));
        }
    }

    /// Scales what was seen of a span until each operation has all its requests.
    pub(super) fn fill(&mut self, seen: &Matrix, span: &Span) -> Matrix {
        for cells in seen.0.chunk_by(|(a, _), (b, _)| a.op() == b.op()) {
            cells.clone_into(&mut self.0[cells[0].0.op() as usize]);
        }
        let scaled = BlockOp::ALL.into_iter().zip(&self.0).flat_map(|(op, cells)| {
            let whole = cells.iter().map(|(_, count)| count).sum();
            let mut shares = Apportion::new(span.load(op).count, whole);
            cells.iter().map(move |(cell, count)| (*cell, shares.part(*count)))
        });
        scaled.collect()
    }
}
