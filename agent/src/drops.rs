//! The records that the probes had to drop, by device and by when that happened.

use std::collections::VecDeque;

use aya::maps::{HashMap as KernelMap, MapData};
use foldhash::HashMap;
use iomold_ebpf::ring::{DropTime, Drops, UNKNOWN_DEVICE};

use crate::{Error, cpu_sums::CpuSums, error::During, probes::Probes, ring_shape::Shape};

/// No probe can still be adding to an entry that is so many ticks old.
const SETTLED_TICKS: u32 = 16;

/// Some of one device's drops.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Dropped {
    /// On the probes' clock.
    pub(crate) time_ns: u64,
    pub(crate) device: u32,
    pub(crate) drops: Drops,
}

pub(crate) struct DropLog {
    timed: KernelMap<MapData, [u32; 2], [u64; 2]>,
    /// What has been read of each of its entries. They only grow.
    reported: HashMap<[u32; 2], [u64; 2]>,
    /// Those that found no room there.
    untimed: CpuSums<u32>,
    seen_total: u64,
    last_look_ns: u64,
    /// Read and not yet handed on, in order of time.
    waiting: VecDeque<Dropped>,
}

impl DropLog {
    pub(crate) fn open(probes: &mut Probes, shape: &Shape) -> Result<Self, Error> {
        let timed =
            probes.take_map("TIMED_DROPS")?.try_into().during("open the map TIMED_DROPS")?;
        let mut untimed = CpuSums::open(probes, "DROPS")?;
        untimed.add_key(UNKNOWN_DEVICE, shape.cpus())?;
        let (reported, waiting) = Default::default();
        Ok(Self { timed, reported, untimed, seen_total: 0, last_look_ns: 0, waiting })
    }

    /// Reads what is new, and returns whether there was any. It costs nothing while the rings'
    /// `total` stands still.
    pub(crate) fn look(&mut self, total: u64, now_ns: u64) -> Result<bool, Error> {
        let since_ns = std::mem::replace(&mut self.last_look_ns, now_ns);
        if std::mem::replace(&mut self.seen_total, total) == total {
            return Ok(false);
        }
        let entries = self.timed.iter().collect::<Result<Vec<_>, _>>();
        let mut latest_ns = since_ns;
        for (key, sums) in entries.during("read the count of dropped records")? {
            let DropTime { device, tick } = bytemuck::cast(key);
            let before = self.reported.insert(key, sums).unwrap_or_default();
            let [start_ns, end_ns] =
                [0, 1].map(|next| (u64::from(tick) + next) << DropTime::TICK_BITS);
            let time_ns = start_ns.max(since_ns).midpoint(end_ns.min(now_ns));
            self.add(
                time_ns,
                device,
                [0, 1].map(|which| sums[which].saturating_sub(before[which])),
            );
            latest_ns = latest_ns.max(time_ns);
            if tick + SETTLED_TICKS < (now_ns >> DropTime::TICK_BITS) as u32 {
                self.timed.remove(&key).during("clear the count of dropped records")?;
                self.reported.remove(&key);
            }
        }
        // The map was full, so these came after all that it holds.
        for (device, new) in self.untimed.take_new(|new| new != [0; 2])? {
            self.add(latest_ns.midpoint(now_ns), device, new);
        }
        self.waiting.make_contiguous().sort_by_key(|dropped| dropped.time_ns);
        Ok(true)
    }

    /// The next of those that happened before `end_ns`.
    pub(crate) fn take_before(&mut self, end_ns: u64) -> Option<Dropped> {
        self.waiting.pop_front_if(|dropped| dropped.time_ns < end_ns)
    }

    fn add(&mut self, time_ns: u64, device: u32, new: [u64; 2]) {
        if new != [0; 2] {
            self.waiting.push_back(Dropped { time_ns, device, drops: bytemuck::cast(new) });
        }
    }
}
