//! The phases' matrices as columns.

use std::{collections::BTreeSet, num::NonZero};

use iomold_events::BlockOp;
use iomold_proto::v1 as proto;

use super::{Checked, MAX_REQUESTS, ensure};
use crate::{Axis, Buckets, Cell, Dimension, Matrix, Unit, buckets::Rule};

const MAX_PHASES: usize = 4096;

pub(super) fn encode(axes: &[Axis], phases: &[Matrix]) -> proto::Matrices {
    let cells = phases.iter().flat_map(Matrix::cells);
    let column = |(position, axis): (usize, &Axis)| {
        let bucket = |cell: Cell| u32::from(cell.bucket(axis.dimension));
        let used: BTreeSet<u32> = cells.clone().map(|(cell, _)| bucket(cell)).collect();
        let used = Vec::from_iter(used);
        let place = |cell: Cell| used.partition_point(|other| *other < bucket(cell)) as u32;
        let mut places = Vec::new();
        for matrix in phases {
            let mut previous = None;
            for (cell, _) in matrix.cells() {
                let base = previous.replace(cell).filter(|p| agree(&axes[..position], *p, cell));
                places.push(place(cell) - base.map_or(0, place));
            }
        }
        let step = |last: &mut u32, next: &u32| Some(next - std::mem::replace(last, *next));
        let (starts, unit, bits) = match &axis.buckets.0 {
            Rule::Steps(starts) => (starts.to_vec(), 0, 0),
            Rule::Floating { unit, bits } => (Vec::new(), unit.get(), *bits),
        };
        let (dimension, used) = (axis.dimension.name().to_owned(), used.iter().scan(0, step));
        proto::Axis { dimension, starts, unit, bits, used: used.collect(), places }
    };
    proto::Matrices {
        cells: phases.iter().map(|matrix| matrix.cells().len() as u64).collect(),
        axes: axes.iter().enumerate().map(column).collect(),
        counts: cells.clone().map(|(_, count)| count).collect(),
    }
}

fn agree(axes: &[Axis], a: Cell, b: Cell) -> bool {
    axes.iter().all(|axis| a.bucket(axis.dimension) == b.bucket(axis.dimension))
}

pub(super) fn decode(matrices: &proto::Matrices) -> Checked<(Vec<Axis>, Vec<Matrix>)> {
    let proto::Matrices { cells: lengths, axes: columns, counts } = matrices;
    let sum = |numbers: &[u64]| numbers.iter().fold(0, |sum: u64, n| sum.saturating_add(*n));
    ensure(lengths.len() <= MAX_PHASES, "there are too many phases")?;
    ensure(sum(counts) <= 8 * MAX_REQUESTS, "there are too many requests")?;
    ensure(!lengths.contains(&0) && !counts.contains(&0), "a matrix or one of its cells is empty")?;
    let is_regular = sum(lengths) == counts.len() as u64
        && columns.iter().all(|column| column.places.len() == counts.len());
    ensure(is_regular, "the matrices' columns differ in length")?;

    let mut cells: Vec<(Cell, u64)> = counts.iter().map(|n| (Cell::default(), *n)).collect();
    // Whether each cell agrees with the one before it on the axes so far.
    let mut agrees: Vec<bool> = lengths.iter().flat_map(|n| (0..*n).map(|row| row > 0)).collect();
    let mut axes: Vec<Axis> = Vec::new();
    for column in columns {
        let axis = axis(column)?;
        ensure(axes.iter().all(|other| other.dimension != axis.dimension), "an axis is repeated")?;
        let used = used_buckets(column, &axis)?;
        let mut place = 0;
        for (((cell, _), agrees), step) in cells.iter_mut().zip(&mut agrees).zip(&column.places) {
            place = *step as usize + if *agrees { place } else { 0 };
            *agrees &= *step == 0;
            cell.set(axis.dimension, *used.get(place).ok_or("a cell lies outside its axis")?);
        }
        axes.push(axis);
    }
    axes.sort_by_key(|axis| axis.dimension);
    let is_op =
        |cell: &Cell| cell.code(Dimension::Op).is_some_and(|op| op < BlockOp::ALL.len() as u16);
    let has_ops = !axes.is_empty() && axes[0].dimension == Dimension::Op;
    ensure(has_ops && cells.iter().all(|(cell, _)| is_op(cell)), "a cell has no operation")?;

    let mut cells = cells.into_iter();
    Ok((axes, lengths.iter().map(|n| cells.by_ref().take(*n as usize).collect()).collect()))
}

fn axis(column: &proto::Axis) -> Checked<Axis> {
    let dimension =
        Dimension::named(&column.dimension).ok_or("a dimension is unknown; upgrade iomold")?;
    let buckets = match (NonZero::new(column.unit), 1u32.checked_shl(column.bits)) {
        (Some(unit), Some(count)) if column.starts.is_empty() => Buckets::per_octave(count, unit),
        _ => Buckets::starting_at(column.starts.clone()),
    };
    let suits = |buckets: &Buckets| {
        dimension.unit() != Unit::Code || *buckets == dimension.default_buckets()
    };
    Ok(Axis { dimension, buckets: buckets.filter(suits).ok_or("an axis has impossible buckets")? })
}

fn used_buckets(column: &proto::Axis, axis: &Axis) -> Checked<Vec<u16>> {
    let (mut bucket, last): (u32, u16) = (0, axis.buckets.bucket(Some(u64::MAX)));
    let next = |step: &u32| {
        bucket = bucket.saturating_add(*step);
        ensure(bucket <= last.into(), "a cell lies outside its axis").map(|()| bucket as u16)
    };
    column.used.iter().map(next).collect()
}
