//! Which files are open. Recordings miss some closes, so past a budget the oldest are closed.

use std::{
    collections::BTreeMap,
    sync::{Arc, OnceLock},
};

use foldhash::HashMap;
use iomold_executor::Descriptor;
use rustix::process::{Resource, getrlimit};

use super::tree::Serial;

const MOST_OF_ONE_FILE: usize = 8;

#[derive(Debug)]
pub(super) struct Descriptors {
    by_file: HashMap<Serial, Vec<Open>>,
    by_age: BTreeMap<u64, Serial>,
    opened: u64,
    budget: usize,
}

#[derive(Debug)]
struct Open {
    number: u64,
    is_recorded: bool,
    descriptor: Arc<Descriptor>,
}

impl Descriptors {
    pub(super) fn new() -> Self {
        let budget = (getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX) / 4).clamp(8, 8192);
        Self {
            by_file: HashMap::default(),
            by_age: BTreeMap::new(),
            opened: 0,
            budget: budget as usize,
        }
    }

    pub(super) fn is_open(&self, file: Serial) -> bool {
        self.by_file.contains_key(&file)
    }

    /// The newest of a file's, among those that are direct or not if that is given.
    pub(super) fn of(&self, file: Serial, is_direct: Option<bool>) -> Option<Arc<Descriptor>> {
        let mut all = self.by_file.get(&file)?.iter().map(|open| &open.descriptor);
        all.rfind(|one| is_direct.is_none_or(|is_direct| is_direct == one.is_direct)).cloned()
    }

    pub(super) fn open(
        &mut self,
        file: Serial,
        is_direct: bool,
        is_folder: bool,
        is_recorded: bool,
    ) -> Arc<Descriptor> {
        let descriptor = Arc::new(Descriptor { file: OnceLock::new(), is_direct, is_folder });
        self.opened += 1;
        self.by_age.insert(self.opened, file);
        let all = self.by_file.entry(file).or_default();
        all.push(Open { number: self.opened, is_recorded, descriptor: Arc::clone(&descriptor) });
        if all.len() > MOST_OF_ONE_FILE {
            self.by_age.remove(&all.remove(0).number);
        }
        descriptor
    }

    /// With the last one whose opening was recorded go those that were opened on the way.
    pub(super) fn close(&mut self, file: Serial) -> Option<Arc<Descriptor>> {
        let all = self.by_file.get_mut(&file)?;
        let closed = all.remove(all.iter().rposition(|open| open.is_recorded).unwrap_or(0));
        self.by_age.remove(&closed.number);
        if all.iter().all(|open| !open.is_recorded) {
            self.close_all(file);
        }
        Some(closed.descriptor)
    }

    /// If too many are open, closes those of the file with the oldest, and returns it.
    pub(super) fn evict(&mut self) -> Option<Serial> {
        let oldest =
            self.by_age.values().next().copied().filter(|_| self.by_age.len() > self.budget)?;
        self.close_all(oldest);
        Some(oldest)
    }

    pub(super) fn close_all(&mut self, file: Serial) {
        for open in self.by_file.remove(&file).into_iter().flatten() {
            let _ = self.by_age.remove(&open.number);
        }
    }
}
