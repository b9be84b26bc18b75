//! Draws each operation's cells without replacement, and lays a cell on a file.

use std::collections::BTreeMap;

use fastrand::Rng;
use iomold_events::{FileEvent, FileFlags, FileOp};
use iomold_locality::PAGE;

use super::namespace::Entry;
use crate::{
    FileCell, FileWorkload, Jump, MAX_OFFSET, Role, WriteKind,
    apportion::Apportion,
    files::{NEAR_BYTES, Purpose},
    synth::fenwick::Fenwick,
};

/// A cell, and where it is in its urn.
pub(super) type Template<'a> = (usize, &'a FileCell);

#[derive(Debug)]
pub(super) struct Shapes<'a>(BTreeMap<(FileOp, Purpose), Urn<'a>>);

#[derive(Debug, Default)]
struct Urn<'a> {
    cells: Vec<(&'a FileCell, u64)>,
    left: Fenwick,
}

impl<'a> Shapes<'a> {
    pub(super) fn new(workload: &'a FileWorkload) -> Self {
        let (steps, mut urns) = (workload.steps(), BTreeMap::<_, Urn<'a>>::new());
        for cells in workload.cells.chunk_by(|a, b| a.op == b.op) {
            let due = steps
                .iter()
                .filter(|(step, _)| step.op == cells[0].op && step.role < Role::Missing);
            let mut shares = Apportion::new(
                due.map(|found| found.1).sum(),
                cells.iter().map(|cell| cell.count).sum(),
            );
            for cell in cells {
                let urn = urns.entry((cell.op, Purpose::of(cell.op, cell.kind))).or_default();
                let copies = shares.part(cell.count);
                urn.cells.push((cell, copies));
                urn.left.push(copies);
            }
        }
        Self(urns)
    }

    /// One of those that are left, which stays in its urn until it is taken. Cells may have been
    /// sampled, so an urn may run out or be missing.
    pub(super) fn peek(
        &mut self,
        op: FileOp,
        purpose: Purpose,
        random: &mut Rng,
    ) -> Option<Template<'a>> {
        let purpose = [purpose]
            .iter()
            .chain(Purpose::all_of(op))
            .copied()
            .find(|purpose| self.0.contains_key(&(op, *purpose)))?;
        let urn = self.0.get_mut(&(op, purpose))?;
        if urn.left.total() == 0 {
            urn.left = urn.cells.iter().map(|(_, copies)| *copies.max(&1)).collect();
        }
        let place = urn.left.find(random.u64(..urn.left.total()));
        Some((place, urn.cells[place].0))
    }

    pub(super) fn take(&mut self, (place, cell): Template<'_>) {
        let urn = self.0.get_mut(&(cell.op, Purpose::of(cell.op, cell.kind)));
        if let Some(urn) = urn {
            urn.left.subtract(place, 1);
        }
    }
}

fn length(cell: &FileCell) -> u64 {
    cell.transferred.or(cell.size).unwrap_or(0).min(MAX_OFFSET)
}

/// The size of a file that the cell fits.
pub(super) fn room_for(cell: &FileCell) -> u64 {
    cell.offset.unwrap_or(0).saturating_mul(2).saturating_add(length(cell))
}

/// How badly the cell would be bent to lie on the file. Under 4, only its jump or its bytes are.
pub(super) fn misfit(cell: &FileCell, file: &Entry<'_>) -> u8 {
    let (length, size) = (length(cell), file.size);
    let fits = match cell.kind {
        Some(WriteKind::Overwrite) => (1..=length).contains(&size),
        Some(WriteKind::Partial) => size > PAGE || size > length,
        Some(WriteKind::Misaligned) => size > 1,
        _ => true,
    };
    let offset = fixed_offset(cell, file);
    let keeps_jump = match cell.jump.zip(offset) {
        Some((jump, offset)) => jump == Jump::of(offset.abs_diff(file.cursor)),
        None => cell.jump != Some(Jump::Sequential) || is_allowed(cell, file, file.cursor),
    };
    let read = if cell.op.is_read() { readable(cell, file, offset.unwrap_or(0)) } else { length };
    4 * u8::from(!fits) + 2 * u8::from(!is_about(read, length)) + u8::from(!keeps_jump)
}

fn is_about(found: u64, wanted: u64) -> bool {
    (wanted - wanted / 3..=wanted + wanted / 2).contains(&found)
}

fn readable(cell: &FileCell, file: &Entry<'_>, offset: u64) -> u64 {
    cell.size.unwrap_or(length(cell)).min(file.size.saturating_sub(offset))
}

/// Where its kind, its jump or the end of the file says that it must be.
fn fixed_offset(cell: &FileCell, file: &Entry<'_>) -> Option<u64> {
    let length = length(cell);
    match cell.kind {
        Some(WriteKind::Append) => Some(file.size),
        Some(WriteKind::Overwrite) => Some(0),
        _ if !cell.op.is_read() => None,
        _ if length == 0 => Some(file.size),
        _ => {
            let is_sequential = cell.jump == Some(Jump::Sequential);
            let wanted = [
                is_sequential.then_some(file.cursor),
                (is_sequential || cell.offset == Some(0)).then_some(0),
            ];
            let fitting = wanted
                .into_iter()
                .flatten()
                .find(|offset| is_about(readable(cell, file, *offset), length));
            fitting.or((Some(length) < cell.size).then(|| file.size.saturating_sub(length)))
        }
    }
}

fn is_allowed(cell: &FileCell, file: &Entry<'_>, offset: u64) -> bool {
    match cell.kind {
        Some(kind) => kind == WriteKind::of(offset, length(cell), file.size),
        None => !cell.op.is_read() || offset.saturating_add(length(cell)) <= file.size,
    }
}

fn offset(cell: &FileCell, file: &Entry<'_>, random: &mut Rng) -> Option<u64> {
    let low = cell.offset?.min(MAX_OFFSET);
    let in_class = |random: &mut Rng| {
        random.u64(low..=if low == 1 { PAGE - 1 } else { (4 * low).saturating_sub(1) })
    };
    let snap = |offset: u64| if cell.is_aligned { offset / PAGE * PAGE } else { offset };
    if !cell.op.moves_data() {
        return Some(snap(in_class(random)));
    }
    let last = file.size.saturating_sub(if cell.op.is_read() { length(cell) } else { 1 });
    let attempt = |turn: u32| match (turn, cell.jump) {
        (0, Some(Jump::Sequential)) => file.cursor,
        (0..4, Some(Jump::Near)) => {
            snap((file.cursor + random.u64(..=2 * NEAR_BYTES)).saturating_sub(NEAR_BYTES))
        }
        (0..6, _) => snap(in_class(random)),
        (15, _) => {
            if cell.is_aligned {
                PAGE
            } else {
                1
            }
        }
        _ => snap(random.u64(..=last)),
    };
    let found = fixed_offset(cell, file)
        .or_else(|| (0..16).map(attempt).find(|offset| is_allowed(cell, file, *offset)));
    Some(found.unwrap_or(0))
}

/// Gives `event` the cell's shape, as far as the file allows, and changes the file as it would.
pub(super) fn lay(cell: &FileCell, file: &mut Entry<'_>, event: &mut FileEvent, random: &mut Rng) {
    event.flags |= cell.flags;
    (event.offset, event.size, event.transferred) =
        (offset(cell, file, random), cell.size, cell.transferred);
    let (offset, mut length) = (event.offset.unwrap_or(0), length(cell));
    if cell.op.is_read() {
        length = readable(cell, file, offset);
        event.transferred = event.transferred.map(|_| length);
    }
    let end = (offset + length).min(MAX_OFFSET);
    match cell.op {
        FileOp::Read | FileOp::ReadPlus => file.cursor = end,
        FileOp::Write => (file.cursor, file.size) = (end, file.size.max(end)),
        FileOp::Fallocate | FileOp::Allocate => file.size = file.size.max(end),
        FileOp::Truncate | FileOp::SetAttr => file.size = event.offset.unwrap_or(file.size),
        FileOp::Open => {
            let emptied = cell.flags.contains(FileFlags::TRUNCATE).then_some(0);
            (file.cursor, file.size) = (0, event.offset.or(emptied).unwrap_or(file.size));
            event.file_size = event.file_size.map(|_| file.size);
        }
        _ => {}
    }
}
