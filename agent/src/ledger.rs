//! Sums that the probes keep for each CPU: of dropped records, and of requests that are only counted.

use std::hash::Hash;

use aya::maps::{MapData, PerCpuHashMap, PerCpuValues};
use foldhash::HashMap;
use iomold_ebpf::ring::{Drops, UNKNOWN_DEVICE};

use crate::{Error, error::During, probes::Probes, ring::Shape};

/// Two sums for each key. They only grow, so reading them needs no word with the probes.
pub(crate) struct Ledger<K: aya::Pod> {
    map: PerCpuHashMap<MapData, K, [u64; 2]>,
    reported: HashMap<K, [u64; 2]>,
}

impl<K: aya::Pod + Eq + Hash> Ledger<K> {
    pub(crate) fn open(probes: &mut Probes, name: &str) -> Result<Self, Error> {
        let map = probes.take_map(name)?.try_into().during(format!("open the map {name}"))?;
        Ok(Self { map, reported: HashMap::default() })
    }

    /// What has been added since it was last taken, for the keys where `is_due` says so.
    pub(crate) fn take_new(
        &mut self,
        is_due: impl Fn([u64; 2]) -> bool,
    ) -> Result<Vec<(K, [u64; 2])>, Error> {
        let mut all_new = Vec::new();
        for item in &self.map {
            let (key, per_cpu) = item.during("read the probes' counts")?;
            let now = [0, 1].map(|which| per_cpu.iter().map(|sums| sums[which]).sum::<u64>());
            let before = self.reported.entry(key).or_default();
            let new = [0, 1].map(|which| now[which].saturating_sub(before[which]));
            if is_due(new) {
                *before = now;
                all_new.push((key, new));
            }
        }
        Ok(all_new)
    }
}

/// The probes' count of dropped records, by device.
pub(crate) struct DropLedger {
    ledger: Ledger<u32>,
    seen_total: u64,
}

impl DropLedger {
    pub(crate) fn open(probes: &mut Probes, shape: &Shape) -> Result<Self, Error> {
        let stage = "set up the count of dropped records";
        let mut ledger = Ledger::open(probes, "DROPS")?;
        let zeros = PerCpuValues::try_from(vec![[0; 2]; shape.cpus()]).during(stage)?;
        ledger.map.insert(UNKNOWN_DEVICE, zeros, 0).during(stage)?;
        Ok(Self { ledger, seen_total: 0 })
    }

    /// What each device has lost since the last call. It costs nothing while `total` stands still.
    pub(crate) fn take_new(&mut self, total: u64) -> Result<Vec<(u32, Drops)>, Error> {
        if std::mem::replace(&mut self.seen_total, total) == total {
            return Ok(Vec::new());
        }
        let new = self.ledger.take_new(|new| new != [0; 2])?;
        Ok(new.into_iter().map(|(device, new)| (device, bytemuck::cast(new))).collect())
    }
}
