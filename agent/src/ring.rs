//! The reading end of the per-CPU rings, merged into one sequence by time.

use std::{
    cmp::Reverse,
    collections::{BinaryHeap, binary_heap::PeekMut},
    os::fd::{AsFd, BorrowedFd},
    sync::{
        Arc,
        atomic::Ordering::{Acquire, Relaxed, Release},
    },
};

use aya::maps::{Map, MapData, RingBuf};
use iomold_ebpf::ring::{Cursors, Gate, Record, Slot};
use memmap2::{MmapOptions, MmapRaw};

use crate::{Error, error::During, probes::Probes};

/// How long each possible CPU's ring is.
#[derive(Clone, Debug)]
pub(crate) struct Shape(Vec<u32>);

impl Shape {
    /// For probes that do not use the rings.
    pub(crate) fn least() -> Result<Self, Error> {
        Self::new(Some(4096))
    }

    pub(crate) fn new(bytes_per_cpu: Option<u64>) -> Result<Self, Error> {
        // A virtual machine may have room for a hundred CPUs that it will never be given.
        const OFFLINE_SLOTS: u32 = 1024;
        let possible = aya::util::nr_cpus().map_err(|(_, error)| error).during("count the CPUs")?;
        let online =
            aya::util::online_cpus().map_err(|(_, error)| error).during("list the CPUs")?;
        let bytes = bytes_per_cpu.unwrap_or(((16 << 20) / online.len() as u64).max(1 << 20));
        if !(4 << 10..=256 << 20).contains(&bytes) {
            return Err(Error::BadBufferSize { bytes });
        }
        let slots = 1 << (bytes / size_of::<Slot>() as u64).ilog2();
        Ok(Self(
            (0..possible as u32)
                .map(|cpu| if online.contains(&cpu) { slots } else { OFFLINE_SLOTS })
                .collect(),
        ))
    }

    pub(crate) fn cpus(&self) -> usize {
        self.0.len()
    }

    pub(crate) fn total_slots(&self) -> u32 {
        self.0.iter().copied().fold(0, u32::saturating_add)
    }
}

/// A record as it came out of a ring.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Entry {
    pub(crate) cpu: usize,
    pub(crate) time_ns: u64,
    pub(crate) kind: u8,
    pub(crate) body: [u64; 6],
}

impl Entry {
    #[inline]
    pub(crate) fn record<R: Record>(&self) -> &R {
        bytemuck::from_bytes(&bytemuck::bytes_of(&self.body)[..size_of::<R>()])
    }
}

/// How far a call to [`Rings::read`] got.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Progress {
    /// Every record before this time has been read.
    pub(crate) until_ns: u64,
    /// It stopped only because it had read its share.
    pub(crate) has_more: bool,
}

/// Every CPU's cursors. Any thread may look at them.
#[derive(Debug)]
pub(crate) struct Levels {
    cursors: MmapRaw,
    cpus: usize,
}

impl Levels {
    /// The share of the fullest ring that is unread.
    pub(crate) fn fullest(&self) -> f64 {
        let shares = self.all().iter().map(|Cursors { head, tail, slots, .. }| {
            head.load(Relaxed).saturating_sub(tail.load(Relaxed)) as f64 / f64::from(*slots)
        });
        shares.fold(0.0, f64::max)
    }

    /// Whether any ring is more than half full.
    pub(crate) fn is_backed_up(&self) -> bool {
        self.fullest() > 0.5
    }

    /// Records dropped so far, on all CPUs.
    pub(crate) fn dropped(&self) -> u64 {
        self.all().iter().map(|cursors| cursors.dropped.load(Acquire)).sum()
    }

    pub(crate) fn set_gate(&self, gate: Gate) {
        self.all().iter().for_each(|cursors| cursors.gate.store(gate as u64, Relaxed));
    }

    #[inline]
    fn all(&self) -> &[Cursors] {
        // SAFETY: the mapping starts on a page and holds one `Cursors` for each CPU, and all that
        // changes in it is atomic.
        unsafe { std::slice::from_raw_parts(self.cursors.as_ptr().cast(), self.cpus) }
    }
}

#[derive(Debug)]
pub(crate) struct Rings {
    pub(crate) levels: Arc<Levels>,
    /// Where each ring starts, and its length.
    extents: Vec<(usize, usize)>,
    slots: MmapRaw,
    /// The time of the last record read from each ring.
    last_ns: Vec<u64>,
    /// The rings that have something, by the time of their next record.
    order: BinaryHeap<Reverse<(u64, usize)>>,
}

#[expect(clippy::cast_ptr_alignment, reason = "a mapping starts on a page")]
impl Rings {
    pub(crate) fn map(probes: &mut Probes, shape: &Shape) -> Result<Self, Error> {
        let mut map = |name: &str, bytes: usize| {
            let stage = format!("map the array {name}");
            let Map::Array(array) = probes.take_map(name)? else {
                return Err("it is no array").during(stage);
            };
            MmapOptions::new().len(bytes).populate().map_raw(&array.fd().as_fd()).during(stage)
        };
        let cpus = shape.cpus();
        let cursors = map("CURSORS", cpus * size_of::<Cursors>())?;
        let slots = map("SLOTS", shape.total_slots() as usize * size_of::<Slot>())?;

        let (mut extents, mut first_slot) = (Vec::new(), 0);
        for (cpu, &length) in shape.0.iter().enumerate() {
            // SAFETY: the mapping holds one `Cursors` for each CPU, and no probe is attached yet.
            let cursors = unsafe { &mut *cursors.as_mut_ptr().cast::<Cursors>().add(cpu) };
            (cursors.first_slot, cursors.slots) = (first_slot, length);
            extents.push((first_slot as usize, length as usize));
            first_slot += length;
        }
        let levels = Arc::new(Levels { cursors, cpus });
        Ok(Self { levels, extents, slots, last_ns: vec![0; cpus], order: BinaryHeap::new() })
    }

    /// Visits, in order of time, up to `share` of the records from before `limit_ns`.
    ///
    /// A cause is published before its effect is timed. So with a limit that has already passed,
    /// a completion is never visited before its issue, whichever CPUs saw them.
    #[inline]
    pub(crate) fn read(
        &mut self,
        limit_ns: u64,
        mut share: usize,
        mut visit: impl FnMut(&Entry),
    ) -> Progress {
        let mut order = std::mem::take(&mut self.order);
        order.clear();
        order.extend((0..self.last_ns.len()).filter_map(|cpu| {
            let tail = self.cursors(cpu).tail.load(Relaxed);
            Some(Reverse((self.next_time(cpu, tail)?, cpu)))
        }));

        let mut progress = Progress { until_ns: limit_ns, has_more: false };
        while let Some(Reverse((time_ns, cpu))) = order.peek_mut().map(PeekMut::pop)
            && time_ns < limit_ns
        {
            // Stay with this ring for as long as it is the earliest.
            let rival_ns = order.peek().map_or(u64::MAX, |Reverse((time_ns, _))| *time_ns);
            let first = self.cursors(cpu).tail.load(Relaxed);
            let mut tail = first;
            while share > 0
                && let Some(entry) = self.entry(cpu, tail)
                && entry.time_ns <= rival_ns.min(limit_ns - 1)
            {
                visit(&entry);
                self.last_ns[cpu] = entry.time_ns;
                (tail, share) = (tail + 1, share - 1);
            }
            if tail == first {
                progress = Progress { until_ns: time_ns, has_more: share == 0 };
                break;
            }
            self.cursors(cpu).tail.store(tail, Release);
            order.extend(self.next_time(cpu, tail).map(|time_ns| Reverse((time_ns, cpu))));
        }
        self.order = order;
        progress
    }

    /// The earliest time that the record at `position` can have, unless there is none yet.
    #[inline]
    fn next_time(&self, cpu: usize, position: u64) -> Option<u64> {
        self.entry(cpu, position).map(|entry| entry.time_ns).or_else(|| {
            // Claimed but not yet written: finished records may be waiting behind it.
            (self.cursors(cpu).head.load(Acquire) > position).then_some(self.last_ns[cpu])
        })
    }

    #[inline]
    fn cursors(&self, cpu: usize) -> &Cursors {
        &self.levels.all()[cpu]
    }

    #[inline]
    fn entry(&self, cpu: usize, position: u64) -> Option<Entry> {
        let (first, slots) = self.extents[cpu];
        // SAFETY: the index is inside the mapping. The stamp is atomic; once it matches, the
        // probes leave the rest alone until the tail has passed it, and only `read` moves that.
        unsafe {
            let slot =
                self.slots.as_ptr().cast::<Slot>().add(first + (position as usize & (slots - 1)));
            // The processor's own prefetching stops at each page's end.
            iomold_trace::prefetch(slot.wrapping_add(24));
            let kind = Slot::kind_in((*slot).stamp.load(Acquire), position)?;
            Some(Entry { cpu, time_ns: (*slot).time_ns, kind, body: (*slot).body })
        }
    }
}

/// Becomes readable when a ring has advanced by an eighth.
pub(crate) struct Doorbell(RingBuf<MapData>);

impl Doorbell {
    pub(crate) fn open(probes: &mut Probes) -> Result<Self, Error> {
        probes.take_map("DOORBELL")?.try_into().map(Self).during("open the doorbell")
    }

    pub(crate) fn reset(&mut self) {
        while self.0.next().is_some() {}
    }
}

impl AsFd for Doorbell {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}
