//! The sparse matrix of a file workload: operations by their size, offset, jump, flags and kind.

use iomold_events::{FileFlags, FileOp};
use iomold_locality::PAGE;

pub(crate) const MAX_FILE_CELLS: usize = 1024;
pub(crate) const NEAR_BYTES: u64 = 128 << 10;

/// How a write lies in its file. The numbers are those stored in files, less one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum WriteKind {
    /// At its end, or past it.
    Append,
    /// Over all that it holds.
    Overwrite,
    /// Over a part, from a multiple of 4 KiB.
    Partial,
    /// Over a part, from anywhere else.
    Misaligned,
}

/// How far a read or write starts from the end of its file's last one, or from the file's start.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Jump {
    /// No distance.
    Sequential,
    /// Up to 128 KiB.
    Near,
    /// More.
    Far,
}

/// Operations of one shape.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct FileCell {
    /// What they ask.
    pub op: FileOp,
    /// How: for a write, these say its stability.
    pub flags: FileFlags,
    /// For a write to a file whose size was known.
    pub kind: Option<WriteKind>,
    /// For a read or a write.
    pub jump: Option<Jump>,
    /// The bytes that they ask for. It is their mean, in a range an eighth of an octave wide.
    pub size: Option<u64>,
    /// The mean of the bytes that they move.
    pub transferred: Option<u64>,
    /// Their offsets are from this to four times as much. Below 4 KiB it is 0 or 1.
    pub offset: Option<u64>,
    /// Whether those are multiples of 4 KiB.
    pub is_aligned: bool,
    /// How many there are.
    pub count: u64,
}

/// What the operations of a cell share. Cells that are alike sort near each other.
pub(crate) type Shape =
    (FileOp, Option<WriteKind>, u32, Option<u32>, Option<u32>, Option<Jump>, Option<u64>, bool);

impl WriteKind {
    /// Every kind.
    pub const ALL: [Self; 4] = [Self::Append, Self::Overwrite, Self::Partial, Self::Misaligned];

    /// Its name in JSON.
    pub const fn name(self) -> &'static str {
        ["append", "overwrite", "partial", "misaligned"][self as usize]
    }

    pub(crate) fn of(offset: u64, length: u64, file_size: u64) -> Self {
        match offset {
            _ if offset >= file_size => Self::Append,
            0 if length >= file_size => Self::Overwrite,
            _ if offset.is_multiple_of(PAGE) => Self::Partial,
            _ => Self::Misaligned,
        }
    }
}

impl Jump {
    /// Every class.
    pub const ALL: [Self; 3] = [Self::Sequential, Self::Near, Self::Far];

    /// The distances that it holds.
    pub const fn bytes(self) -> std::ops::RangeInclusive<u64> {
        match self {
            Self::Sequential => 0..=0,
            Self::Near => 1..=NEAR_BYTES,
            Self::Far => NEAR_BYTES + 1..=u64::MAX,
        }
    }

    pub(crate) fn of(distance: u64) -> Self {
        match distance {
            0 => Self::Sequential,
            1..=NEAR_BYTES => Self::Near,
            _ => Self::Far,
        }
    }
}

impl FileCell {
    /// Eight to the octave, and a round size has one to itself.
    pub fn size_class(size: u64) -> u32 {
        let shift = (size | 1).ilog2().saturating_sub(3);
        2 * (8 * shift + (size >> shift) as u32) + u32::from(size.trailing_zeros() < shift)
    }

    pub(crate) fn offset_class(offset: u64) -> u64 {
        if offset < PAGE { offset.min(1) } else { 1 << (offset.ilog2() & !1) }
    }

    pub(crate) fn shape(&self) -> Shape {
        let shortfall = |moved: u64| {
            if Some(moved) == self.size { u32::MAX } else { u64::BITS - moved.leading_zeros() }
        };
        let (size, moved) = (self.size.map(Self::size_class), self.transferred.map(shortfall));
        (
            self.op,
            self.kind,
            self.flags.bits(),
            size,
            moved,
            self.jump,
            self.offset,
            self.is_aligned,
        )
    }

    /// Takes in a cell of the same shape.
    pub(crate) fn add(&mut self, other: &Self) {
        let count = self.count.saturating_add(other.count);
        let mean = |ours: Option<u64>, theirs: Option<u64>| {
            let sum = u128::from(ours?) * u128::from(self.count)
                + u128::from(theirs?) * u128::from(other.count);
            Some(((sum + u128::from(count / 2)) / u128::from(count.max(1))) as u64)
        };
        (self.size, self.transferred) =
            (mean(self.size, other.size), mean(self.transferred, other.transferred));
        self.count = count;
    }
}

/// Sorts `cells` and leaves about `most`. Heavy ones stay; of each run of light ones that adds up to
/// a heavy one, the middle one stands for all. Each operation's total stays.
pub(crate) fn sparsify(cells: &mut Vec<FileCell>, most: usize) {
    cells.retain(|cell| cell.count > 0);
    cells.sort_by_key(FileCell::shape);
    cells.dedup_by(|cell, kept| {
        let is_same = cell.shape() == kept.shape();
        if is_same {
            kept.add(cell);
        }
        is_same
    });
    if cells.len() <= most {
        return;
    }
    let mut counts: Vec<u64> = cells.iter().map(|cell| cell.count).collect();
    counts.sort_unstable();
    let (mut light, mut room) =
        (counts.iter().fold(0, |sum: u64, count| sum.saturating_add(*count)), most.max(2) as u64);
    while let Some(count) = counts.pop_if(|count| *count > light / room && room > 1) {
        (light, room) = (light.saturating_sub(count), room - 1);
    }
    let quantum = light.div_ceil(room);

    let mut kept = Vec::new();
    for alike in cells.chunk_by(|a, b| (a.op, a.kind) == (b.op, b.kind)) {
        kept.extend(alike.iter().filter(|cell| cell.count >= quantum));
        let mut light = alike.iter().filter(|cell| cell.count < quantum).peekable();
        while let Some(&&first) = light.peek() {
            let mut representative = FileCell { count: 0, ..first };
            while let Some(cell) = light.next_if(|_| representative.count < quantum) {
                let count = representative.count.saturating_add(cell.count);
                representative = FileCell {
                    count,
                    ..if representative.count <= quantum / 2 { *cell } else { representative }
                };
            }
            kept.push(representative);
        }
    }
    kept.sort_by_key(FileCell::shape);
    *cells = kept;
}
