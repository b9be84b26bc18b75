//! Remembers who queued each bio, and when, until its request is issued.

use foldhash::HashMap;
use iomold_events::Submitter;

/// Bios that merge into another's request are never asked for, so the older half is dropped
/// whenever the newer half has grown to this. It fills a hash table exactly.
const GENERATION: usize = 28_672;

#[derive(Clone, Copy, Debug)]
pub(super) struct Origin {
    pub(super) time_ns: u64,
    /// Absent for the agent's own bios, whose requests are left out.
    pub(super) submitter: Option<Submitter>,
    pub(super) sector: u64,
    pub(super) bytes: u32,
    pub(super) device: u32,
    /// What its thread was doing.
    pub(super) activity: u16,
}

impl Origin {
    /// Guards against an earlier bio at the same address, when a record has gone missing.
    pub(super) fn covers(&self, device: u32, sector: u64) -> bool {
        let sectors = u64::from(self.bytes >> 9).max(1);
        self.device == device && sector.wrapping_sub(self.sector) < sectors
    }
}

#[derive(Debug, Default)]
pub(super) struct Origins {
    newer: HashMap<u64, Origin>,
    older: HashMap<u64, Origin>,
}

impl Origins {
    #[inline]
    pub(super) fn insert(&mut self, bio: u64, origin: Origin) {
        if self.newer.len() == GENERATION {
            std::mem::swap(&mut self.newer, &mut self.older);
            self.newer.clear();
        }
        self.newer.insert(bio, origin);
    }

    pub(super) fn inherit(&mut self, bio: u64, parent: u64) {
        match self.get(parent) {
            Some(origin) => self.insert(bio, origin),
            None => _ = self.take(bio),
        }
    }

    pub(super) fn get(&self, bio: u64) -> Option<Origin> {
        self.newer.get(&bio).or_else(|| self.older.get(&bio)).copied()
    }

    #[inline]
    pub(super) fn take(&mut self, bio: u64) -> Option<Origin> {
        self.newer.remove(&bio).or_else(|| self.older.remove(&bio))
    }
}
