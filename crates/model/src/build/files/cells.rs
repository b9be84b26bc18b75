//! Measures an operation against its file, and counts it in its cell.

use foldhash::HashMap;
use iomold_events::{FileEvent, FileFlags, FileOp, Layer};
use iomold_locality::PAGE;

use super::{names::least_size, working_set::Use};
use crate::{
    FileCell, Jump, WriteKind,
    files::{MAX_FILE_CELLS, Shape, sparsify},
};

/// The others tell of the capture or of the file, and not of what was asked.
const ASKED: FileFlags = FileFlags::all().difference(
    FileFlags::CREATED
        .union(FileFlags::LATE)
        .union(FileFlags::FOLDER)
        .union(FileFlags::CALL)
        .union(FileFlags::RESENT),
);

/// Each cell with the sums of its sizes and of its bytes moved.
#[derive(Debug, Default)]
pub(super) struct Cells(HashMap<Shape, (FileCell, [u128; 2])>);

/// Also moves the file's size and cursor on.
pub(super) fn measure(event: &FileEvent, layer: Layer, file: Option<&mut Use>) -> FileCell {
    let FileEvent { op, offset, size, transferred, .. } = *event;
    let (mut kind, mut jump) = (None, None);
    if let Some(file) = file {
        // A size that came with a reply may include writes that were sent later.
        let is_fresh = !event.flags.contains(FileFlags::URING)
            && (layer == Layer::Syscall || op != FileOp::GetAttr);
        let before = if is_fresh {
            event.file_size.or(file.size())
        } else {
            file.size().or(event.file_size)
        };
        let mut after = before;
        file.set_size(before);
        if let Some(offset) = offset.filter(|_| op.moves_data()) {
            let length = transferred.or(size).unwrap_or(0);
            let end = offset.saturating_add(length);
            jump = Some(Jump::of(offset.abs_diff(std::mem::replace(&mut file.cursor, end))));
            if op == FileOp::Write {
                kind = before.map(|before| WriteKind::of(offset, length, before));
                after = before.map(|before| before.max(end));
            }
        } else if matches!(op, FileOp::Truncate | FileOp::SetAttr | FileOp::Open) {
            after = offset.or(after);
            file.cursor = if op == FileOp::Open { 0 } else { file.cursor };
        }
        file.set_size(after);
        if let Some(size) = least_size(event) {
            file.reach(size);
        }
    }
    let is_aligned = offset.is_some_and(|offset| offset.is_multiple_of(PAGE));
    let (flags, offset) = (event.flags & ASKED, offset.map(FileCell::offset_class));
    FileCell { op, flags, kind, jump, size, transferred, offset, is_aligned, count: 1 }
}

impl Cells {
    pub(super) fn add(&mut self, cell: FileCell) {
        let (sum, bytes) =
            self.0.entry(cell.shape()).or_insert((FileCell { count: 0, ..cell }, [0; 2]));
        sum.count += cell.count;
        for (bytes, each) in bytes.iter_mut().zip([cell.size, cell.transferred]) {
            *bytes += u128::from(each.unwrap_or(0)) * u128::from(cell.count);
        }
        if self.0.len() > 16 * MAX_FILE_CELLS {
            for cell in std::mem::take(self).finish(4 * MAX_FILE_CELLS) {
                self.add(cell);
            }
        }
    }

    pub(super) fn finish(self, most: usize) -> Vec<FileCell> {
        let with_means = |(cell, [asked, moved]): (FileCell, [u128; 2])| {
            let mean =
                |sum: u128| ((sum + u128::from(cell.count / 2)) / u128::from(cell.count)) as u64;
            FileCell {
                size: cell.size.map(|_| mean(asked)),
                transferred: cell.transferred.map(|_| mean(moved)),
                ..cell
            }
        };
        // The table's order is not the same from run to run.
        let mut cells: Vec<_> = self.0.into_iter().collect();
        cells.sort_by_key(|(shape, _)| *shape);
        let mut cells = cells.into_iter().map(|(_, sums)| with_means(sums)).collect();
        sparsify(&mut cells, most);
        cells
    }
}
