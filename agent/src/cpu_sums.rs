//! Sums that the probes keep for each CPU: of dropped records, and of requests that are only counted.

use std::hash::Hash;

use aya::maps::{MapData, PerCpuHashMap, PerCpuValues};
use foldhash::HashMap;

use crate::{Error, error::During, probes::Probes};

/// Two sums for each key. They only grow, so reading them needs no word with the probes.
pub(crate) struct CpuSums<K: aya::Pod> {
    map: PerCpuHashMap<MapData, K, [u64; 2]>,
    reported: HashMap<K, [u64; 2]>,
}

impl<K: aya::Pod + Eq + Hash> CpuSums<K> {
    pub(crate) fn open(probes: &mut Probes, name: &str) -> Result<Self, Error> {
        let map = probes.take_map(name)?.try_into().during(format!("open the map {name}"))?;
        Ok(Self { map, reported: HashMap::default() })
    }

    /// Makes sure that the probes find an entry for `key`.
    pub(crate) fn add_key(&mut self, key: K, cpus: usize) -> Result<(), Error> {
        let stage = "set up the probes' counts";
        let zeros = PerCpuValues::try_from(vec![[0; 2]; cpus]).during(stage)?;
        self.map.insert(key, zeros, 0).during(stage)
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
