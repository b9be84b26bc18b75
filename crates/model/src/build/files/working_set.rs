//! The files of the current interval and of the whole model, in bounded memory.
//!
//! Every file is followed while they all fit. Each time that they no longer do, half of the quiet
//! ones are dropped by their hash, and the others stand for them.

use foldhash::{HashMap, HashSet};
use iomold_locality::scramble;

use crate::FileClass;

/// A file with this many uses is kept, and stands only for itself.
const BUSY: u32 = 16;

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Use {
    /// By purpose.
    pub(super) uses: [u32; 5],
    /// Where its last read or write ended.
    pub(super) cursor: u64,
    /// One more than its size, or zero.
    size: u64,
    /// The first that was known in this interval, which need not be exact.
    first_size: Option<f32>,
    /// It stands for two to the power of this many files.
    weight: u8,
    pub(super) is_created: bool,
    pub(super) is_removed: bool,
    is_carried: bool,
}

#[derive(Debug)]
pub(super) struct WorkingSet {
    current: HashMap<u64, Use>,
    previous: HashMap<u64, Use>,
    halvings: u8,
    seen: HashSet<u64>,
    seen_halvings: u8,
    pub(super) budget: usize,
    pub(super) is_exact: bool,
}

fn survives(key: u64, halvings: u8) -> bool {
    scramble(key).leading_zeros() >= halvings.into()
}

impl Use {
    pub(super) fn size(&self) -> Option<u64> {
        self.size.checked_sub(1)
    }

    pub(super) fn set_size(&mut self, size: Option<u64>) {
        self.size = size.map_or(0, |size| size.saturating_add(1));
        self.first_size = self.first_size.or(size.map(|size| size as f32));
    }

    /// It is at least this large.
    pub(super) fn reach(&mut self, size: u64) {
        if self.size().is_none() {
            self.first_size = Some(self.first_size.unwrap_or(0.0).max(size as f32));
        }
    }

    fn is_busy(&self) -> bool {
        self.uses.iter().any(|uses| *uses >= BUSY)
    }
}

impl WorkingSet {
    pub(super) fn new(budget: usize) -> Self {
        let (current, previous, seen) = Default::default();
        Self { current, previous, halvings: 0, seen, seen_halvings: 0, budget, is_exact: true }
    }

    pub(super) fn get(&self, key: u64) -> Option<&Use> {
        self.current.get(&key)
    }

    /// Returns nothing for a file that is not followed.
    pub(super) fn touch(&mut self, key: u64) -> Option<&mut Use> {
        if !self.current.contains_key(&key) {
            self.see(key);
            while self.current.len() >= self.budget {
                self.halve();
            }
            let before = self.previous.get(&key);
            let Use { cursor, size, .. } = before.copied().unwrap_or_default();
            let fresh = Use {
                cursor,
                size,
                weight: self.halvings,
                is_carried: before.is_some(),
                ..Use::default()
            };
            if survives(key, self.halvings) {
                self.current.insert(key, fresh);
            }
        }
        self.current.get_mut(&key)
    }

    /// For one that turns out to be a folder.
    pub(super) fn forget(&mut self, key: u64) {
        self.current.remove(&key);
        self.seen.remove(&key);
    }

    fn see(&mut self, key: u64) {
        if survives(key, self.seen_halvings) {
            self.seen.insert(key);
        }
        while self.seen.len() > self.budget {
            (self.seen_halvings, self.is_exact) = (self.seen_halvings + 1, false);
            self.seen.retain(|key| survives(*key, self.seen_halvings));
            self.seen.shrink_to_fit();
        }
    }

    fn halve(&mut self) {
        let busy = self.current.values().filter(|file| file.is_busy()).count();
        let keeps_busy = busy < self.budget / 2;
        (self.halvings, self.is_exact) = ((self.halvings + 1).min(65), false);
        self.current.retain(|key, file| {
            let is_kept = keeps_busy && file.is_busy();
            file.weight = if is_kept { file.weight } else { self.halvings };
            is_kept || survives(*key, self.halvings)
        });
        // The places that were emptied would otherwise make the table grow.
        self.current.shrink_to_fit();
    }

    /// Ends the interval. Returns its classes, and how many of its files the one before had.
    pub(super) fn turn(&mut self) -> (Vec<FileClass>, u64) {
        let class = |file: &Use| {
            let (Use { uses, is_created, is_removed, .. }, files) =
                (*file, 1 << file.weight.min(20));
            FileClass {
                files,
                uses: uses.map(|uses| u64::from(uses) * files),
                size: (file.first_size.unwrap_or(0.0) as u64).min(1 << 40),
                is_created,
                is_removed,
            }
        };
        let classes = FileClass::gather(self.current.values().map(class));
        let carried = self
            .current
            .values()
            .filter(|file| file.is_carried)
            .map(|file| class(file).files)
            .sum();
        std::mem::swap(&mut self.current, &mut self.previous);
        self.current.clear();
        self.current.shrink_to(self.previous.len());
        self.halvings = 0;
        (classes, carried)
    }

    pub(super) fn files(&self) -> u64 {
        (self.seen.len() as u64) << self.seen_halvings.min(30)
    }
}
