//! Finds the busiest processes, by name.

use std::cmp::Reverse;

use foldhash::HashMap;
use iomold_events::ProcessName;

use crate::{Load, Process};

/// Counts are exact up to this many names. Past it the quieter half are forgotten, so a count can
/// be too low but never too high.
const TRACKED: usize = 1024;
pub(crate) const KEPT: usize = 16;

#[derive(Debug, Default)]
pub(super) struct ProcessTable {
    loads: HashMap<ProcessName, Load>,
    /// Requests come in runs from one process, which saves most of the hashing.
    run: (ProcessName, Load),
}

impl ProcessTable {
    #[inline]
    pub(super) fn add(&mut self, name: ProcessName, load: Load) {
        if name != self.run.0 {
            self.start_run(name);
        }
        self.run.1 += load;
    }

    pub(super) fn finish(mut self) -> Vec<Process> {
        self.start_run(ProcessName::default());
        let busiest = self.take_busiest(KEPT);
        busiest.map(|(name, load)| Process { name: name.to_str().into_owned(), load }).collect()
    }

    fn start_run(&mut self, name: ProcessName) {
        let (ended, load) = std::mem::replace(&mut self.run, (name, Load::default()));
        if load.count > 0 {
            *self.loads.entry(ended).or_default() += load;
        }
        if self.loads.len() > TRACKED {
            self.loads = self.take_busiest(TRACKED / 2).collect();
        }
    }

    fn take_busiest(&mut self, count: usize) -> impl Iterator<Item = (ProcessName, Load)> + use<> {
        let mut all: Vec<_> = self.loads.drain().collect();
        all.sort_unstable_by_key(|(name, load)| (Reverse(load.count), *name));
        all.into_iter().take(count)
    }
}
