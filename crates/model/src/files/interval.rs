//! The load and the files of one window of time.

use std::{collections::BTreeMap, ops::Range};

use iomold_events::FileOp;

use super::{Step, WriteKind};
use crate::apportion::Apportion;

pub(crate) const MAX_INTERVALS: usize = 8192;

/// A window in which anything happened.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Interval {
    /// From its first operation to just past its last, counted from the model's start.
    pub busy_ns: Range<u64>,
    /// How often each was taken, in order.
    pub steps: Vec<(Step, u64)>,
    /// Those that start in it.
    pub patterns: u64,
    /// Times within `busy_ns` that the whole stream was idle.
    pub pauses: u64,
    /// Their total length.
    pub paused_ns: u64,
    /// Its files, by their popularity and fate.
    pub classes: Vec<FileClass>,
    /// Those of them that the interval before used too.
    pub carried: u64,
}

/// What a file is used for. A log is not a table, and each is to be used as it was.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Purpose {
    Metadata,
    Read,
    Append,
    Overwrite,
    /// Any other write.
    Update,
}

impl Purpose {
    pub(crate) const ALL: [Self; 5] =
        [Self::Metadata, Self::Read, Self::Append, Self::Overwrite, Self::Update];

    pub(crate) fn of(op: FileOp, kind: Option<WriteKind>) -> Self {
        match kind {
            _ if op.is_read() => Self::Read,
            _ if op != FileOp::Write => Self::Metadata,
            Some(WriteKind::Append) => Self::Append,
            Some(WriteKind::Overwrite) => Self::Overwrite,
            _ => Self::Update,
        }
    }

    /// Those that an operation may have.
    pub(crate) fn all_of(op: FileOp) -> &'static [Self] {
        let first = Self::of(op, Some(WriteKind::Append)) as usize;
        if op == FileOp::Write { &Self::ALL[first..] } else { &Self::ALL[first..=first] }
    }

    /// The commonest kind of write, or else reading, if there is any.
    pub(crate) fn main(uses: &[u64; 5]) -> Self {
        let rank = |purpose: &Self| {
            (uses[*purpose as usize] > 0)
                .then_some(((*purpose).min(Self::Append), uses[*purpose as usize]))
        };
        Self::ALL.into_iter().rev().max_by_key(rank).unwrap_or(Self::Metadata)
    }
}

/// Files that are used about equally often in an interval, and share a purpose and a fate.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct FileClass {
    /// How many. Never zero.
    pub files: u64,
    /// The operations on them besides their creation and removal, by [`Purpose`].
    pub(crate) uses: [u64; 5],
    /// Their mean size when the interval first uses them, as far as that is known.
    pub size: u64,
    /// Whether the interval creates them.
    pub is_created: bool,
    /// Whether it removes them.
    pub is_removed: bool,
}

impl FileClass {
    /// All operations on its files.
    pub fn accesses(&self) -> u64 {
        self.uses.iter().sum::<u64>()
            + self.files * (u64::from(self.is_created) + u64::from(self.is_removed))
    }

    /// Two classes to each doubling of uses. What can be read from a file depends on its size too.
    pub(crate) fn key(&self) -> (bool, bool, Purpose, u32, u32) {
        let each = self.uses.iter().sum::<u64>() / self.files;
        let shift = (each | 1).ilog2().saturating_sub(1);
        let size =
            if self.uses[Purpose::Read as usize] > 0 { Self::size_class(self.size) } else { 0 };
        (
            self.is_created,
            self.is_removed,
            Purpose::main(&self.uses),
            2 * shift + (each >> shift) as u32,
            size,
        )
    }

    pub(crate) fn size_class(size: u64) -> u32 {
        (size | 255).ilog2() / 2
    }

    /// In order, and each key once.
    pub(crate) fn gather(classes: impl Iterator<Item = Self>) -> Vec<Self> {
        let mut sums = BTreeMap::<_, (Self, f64)>::new();
        for class in classes.filter(|class| class.files > 0) {
            let (sum, bytes) =
                sums.entry(class.key()).or_insert((Self { files: 0, uses: [0; 5], ..class }, 0.0));
            (sum.files, sum.uses) = (sum.files + class.files, added(sum.uses, class.uses));
            *bytes += class.size as f64 * class.files as f64;
        }
        // Only its magnitude is of use, and a round number takes less room.
        let rounded = |size: u64| {
            size >> (size | 1).ilog2().saturating_sub(2) << (size | 1).ilog2().saturating_sub(2)
        };
        sums.into_values()
            .map(|(sum, bytes)| Self { size: rounded((bytes / sum.files as f64) as u64), ..sum })
            .collect()
    }
}

fn added(a: [u64; 5], b: [u64; 5]) -> [u64; 5] {
    std::array::from_fn(|purpose| a[purpose] + b[purpose])
}

impl Interval {
    /// Its operations.
    pub fn requests(&self) -> u64 {
        self.count(|_| true)
    }

    /// Its working set: the different files that it uses.
    pub fn files(&self) -> u64 {
        self.classes.iter().map(|class| class.files).sum()
    }

    pub(crate) fn files_where(&self, is_wanted: impl Fn(&FileClass) -> bool) -> u64 {
        self.classes.iter().filter(|class| is_wanted(class)).map(|class| class.files).sum()
    }

    pub(crate) fn count(&self, is_wanted: impl Fn(Step) -> bool) -> u64 {
        self.steps.iter().filter(|(step, _)| is_wanted(*step)).map(|(_, count)| count).sum()
    }

    /// The files that both use count once, but which those are is not known.
    fn absorb(&mut self, later: &Self) {
        let between_ns = later.busy_ns.start.saturating_sub(self.busy_ns.end);
        self.busy_ns.end = self.busy_ns.end.max(later.busy_ns.end);
        let mut steps: BTreeMap<_, _> = self.steps.iter().copied().collect();
        for (step, count) in &later.steps {
            *steps.entry(*step).or_default() += count;
        }
        self.steps = steps.into_iter().collect();
        self.patterns += later.patterns;
        (self.pauses, self.paused_ns) =
            (self.pauses + later.pauses + 1, self.paused_ns + later.paused_ns + between_ns);

        self.classes.extend(&later.classes);
        let is_lasting = |class: &FileClass| !class.is_created && !class.is_removed;
        let lasting = self.files_where(is_lasting);
        let mut shares = Apportion::new(lasting - later.carried.min(lasting), lasting);
        let mut orphaned = [0; 5];
        for class in self.classes.iter_mut().filter(|class| is_lasting(class)) {
            (class.files, class.uses) = (shares.part(class.files), added(class.uses, orphaned));
            orphaned = if class.files == 0 { class.uses } else { [0; 5] };
        }
        self.classes = FileClass::gather(self.classes.iter().copied());
    }
}

/// Joins the intervals that lie in one window, doubling its length until at most `most` are left.
pub(crate) fn halve(intervals: &mut Vec<Interval>, window_ns: &mut u64, most: usize) {
    loop {
        intervals.dedup_by(|later, earlier| {
            let is_same = later.busy_ns.start / *window_ns == earlier.busy_ns.start / *window_ns;
            if is_same {
                earlier.absorb(later);
            }
            is_same
        });
        if intervals.len() <= most.max(1) {
            return;
        }
        *window_ns = window_ns.saturating_mul(2);
    }
}
