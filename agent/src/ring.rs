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

use crate::{Error, error::During, probes::Probes, ring_shape::Shape};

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
        for cursors in self.all() {
            cursors.gate.store(gate as u64, Relaxed);
        }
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
        let cursors = map("CURSORS", shape.cpus() * size_of::<Cursors>())?;
        let slots = map("SLOTS", shape.total_slots() as usize * size_of::<Slot>())?;
        Ok(Self::over(cursors, slots, shape))
    }

    /// The mappings are as large as `shape` needs, and nothing else uses them yet.
    fn over(cursors: MmapRaw, slots: MmapRaw, shape: &Shape) -> Self {
        let cpus = shape.cpus();
        let (mut extents, mut first_slot) = (Vec::new(), 0);
        for (cpu, &length) in shape.0.iter().enumerate() {
            // SAFETY: the mapping holds one `Cursors` for each CPU, and no probe is attached yet.
            let cursors = unsafe { &mut *cursors.as_mut_ptr().cast::<Cursors>().add(cpu) };
            (cursors.first_slot, cursors.slots) = (first_slot, length);
            extents.push((first_slot as usize, length as usize));
            first_slot += length;
        }
        let levels = Arc::new(Levels { cursors, cpus });
        Self { levels, extents, slots, last_ns: vec![0; cpus], order: BinaryHeap::new() }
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
            iomold_events::prefetch(slot.wrapping_add(24));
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

#[cfg(test)]
mod tests {
    use memmap2::MmapMut;

    use super::*;

    const SLOTS: u32 = 8;

    fn rings(cpus: usize) -> Rings {
        let memory = |bytes| MmapRaw::from(MmapMut::map_anon(bytes).unwrap());
        let (cursors, slots) =
            (cpus * size_of::<Cursors>(), cpus * SLOTS as usize * size_of::<Slot>());
        Rings::over(memory(cursors), memory(slots), &Shape(vec![SLOTS; cpus]))
    }

    /// What a probe does, in its two halves.
    impl Rings {
        fn claim(&self, cpu: usize) -> Option<u64> {
            let Cursors { head, tail, .. } = self.cursors(cpu);
            (head.load(Relaxed) - tail.load(Relaxed) < SLOTS.into())
                .then(|| head.fetch_add(1, Relaxed))
        }

        #[expect(clippy::cast_ptr_alignment, reason = "a mapping starts on a page")]
        fn publish(&self, cpu: usize, position: u64, time_ns: u64) {
            let index = self.extents[cpu].0 + (position % u64::from(SLOTS)) as usize;
            // SAFETY: the index is inside the mapping, which only this thread uses.
            let slot = unsafe { &mut *self.slots.as_mut_ptr().cast::<Slot>().add(index) };
            slot.time_ns = time_ns;
            slot.stamp.store(Slot::stamp_for(position, 1), Release);
        }

        fn times_before(&mut self, limit_ns: u64, share: usize) -> (Vec<u64>, Progress) {
            let mut times = Vec::new();
            let progress = self.read(limit_ns, share, |entry| times.push(entry.time_ns));
            (times, progress)
        }
    }

    #[test]
    fn records_come_once_and_in_order_of_time_however_the_reading_is_cut() {
        let (mut rings, mut random) = (rings(5), fastrand::Rng::with_seed(1));
        let (mut written, mut read, mut now_ns) = (Vec::new(), Vec::new(), 1);
        for _ in 0..2000 {
            for _ in 0..random.usize(..12) {
                let cpu = random.usize(..5);
                now_ns += random.u64(..3);
                if let Some(position) = rings.claim(cpu) {
                    rings.publish(cpu, position, now_ns);
                    written.push(now_ns);
                }
            }
            let limit_ns = now_ns.saturating_sub(random.u64(..4)).max(1);
            let (times, progress) = rings.times_before(limit_ns, random.usize(1..16));
            assert!(times.iter().all(|time_ns| *time_ns < limit_ns));
            read.extend(times);
            assert!(written.get(read.len()).is_none_or(|next_ns| *next_ns >= progress.until_ns));
            assert!(progress.has_more || progress.until_ns == limit_ns);
        }
        read.extend(rings.times_before(u64::MAX, usize::MAX).0);
        assert_eq!(read, written);
    }

    #[test]
    fn a_record_that_is_claimed_but_not_written_holds_back_what_may_be_later() {
        let mut rings = rings(2);
        rings.publish(0, rings.claim(0).unwrap(), 10);
        let unfinished = rings.claim(0).unwrap();
        rings.publish(1, rings.claim(1).unwrap(), 5);
        rings.publish(1, rings.claim(1).unwrap(), 30);
        let (times, progress) = rings.times_before(100, 100);
        assert_eq!((times, progress.until_ns, progress.has_more), (vec![5, 10], 10, false));

        rings.publish(0, unfinished, 20);
        assert_eq!(rings.times_before(100, 100).0, [20, 30]);
    }
}
