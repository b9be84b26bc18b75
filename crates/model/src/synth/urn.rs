//! Draws templates without replacement, so that every cell is drawn exactly as often as it is due.

use fastrand::Rng;
use iomold_events::BlockOp;

use super::template::Template;
use crate::{
    BlockWorkload, Cell, Dimension, Matrix, Sizes, apportion::Apportion, sparsify::Sparsifier,
};

const OPS: usize = BlockOp::ALL.len();

/// A place in [`Urns::templates`].
pub(super) type TemplateId = u32;

#[derive(Debug)]
pub(super) struct Urns {
    pub(super) templates: Vec<Template>,
    /// By phase and operation.
    urns: Vec<[Urn; OPS]>,
}

#[derive(Debug, Default)]
struct Urn {
    copies: Vec<(TemplateId, u64)>,
    total: u64,
}

impl Urns {
    /// The timeline's counts are exact and a matrix's may be sampled, so the timeline decides.
    pub(super) fn new(workload: &BlockWorkload) -> Self {
        let mut urns: Vec<[Urn; OPS]> = workload.phases.iter().map(|_| <_>::default()).collect();
        let mut due = vec![[0u64; OPS]; urns.len()];
        for (span, _) in workload.timeline.spans() {
            let due = due[usize::from(span.phase)].iter_mut().zip(BlockOp::ALL);
            for (due, op) in due {
                *due = due.saturating_add(span.load(op).count);
            }
        }
        let (mut templates, sizes) = (Vec::new(), Sizes::of(workload));
        let mut add = |urn: &mut Urn, (cell, count): (Cell, u64)| {
            urn.copies.push((templates.len() as TemplateId, count));
            urn.total += count;
            templates.push(Template::new(workload, &sizes, cell));
        };
        let mut fallbacks: [Option<Matrix>; OPS] = Default::default();
        for ((matrix, urns), due) in workload.phases.iter().zip(&mut urns).zip(due) {
            for ((urn, due), op) in urns.iter_mut().zip(due).zip(BlockOp::ALL) {
                for cell in matrix.cells().filter(|(cell, _)| cell.op() == op) {
                    add(urn, cell);
                }
                if urn.total == 0 && due > 0 {
                    let fallback =
                        fallbacks[op as usize].get_or_insert_with(|| of_all_phases(workload, op));
                    for cell in fallback.cells() {
                        add(urn, cell);
                    }
                }
                let mut shares = Apportion::new(due, std::mem::replace(&mut urn.total, due));
                for (_, count) in &mut urn.copies {
                    *count = shares.part(*count);
                }
            }
        }
        Self { templates, urns }
    }

    /// Each template with the number of times that it will be drawn.
    pub(super) fn copies(&self) -> impl Iterator<Item = (&Template, u64)> + Clone {
        let copies = self.urns.iter().flatten().flat_map(|urn| &urn.copies);
        copies.map(|&(id, count)| (&self.templates[id as usize], count))
    }

    /// Takes an even cross-section of what is left of an urn.
    pub(super) fn draw(
        &mut self,
        (phase, op): (u16, BlockOp),
        count: u64,
        random: &mut Rng,
        round: &mut Vec<TemplateId>,
    ) {
        let urn = &mut self.urns[usize::from(phase)][op as usize];
        if count == 0 {
            return;
        }
        let mut shares = Apportion::starting_at(count, urn.total, random.u64(..));
        urn.total -= count;
        for (id, left) in &mut urn.copies {
            let drawn = shares.part(*left);
            *left -= drawn;
            round.extend(std::iter::repeat_n(*id, drawn as usize));
        }
    }
}

/// For a phase that lacks the operation, as one may once windows have been joined.
fn of_all_phases(workload: &BlockWorkload, op: BlockOp) -> Matrix {
    let mut matrix: Matrix = workload.cells().filter(|(cell, _)| cell.op() == op).collect();
    Sparsifier::default().sparsify(&mut matrix, 128);
    let bare = (Cell::default().with_code(Dimension::Op, op as u8), 1);
    if matrix.requests() == 0 {
        matrix.extend([bare]);
    }
    matrix
}
