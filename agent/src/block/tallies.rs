//! The requests that the probes count while the gate is shut.

use iomold_ebpf::{block::Kind, layout::Layout};
use iomold_events::{Batch, Tally};

use super::codes::Codes;
use crate::{
    Error,
    cpu_sums::CpuSums,
    device::DeviceNumber,
    probes::{Plan, Probes},
    streams::Streams,
};

/// A device seldom has more than ten. Requests of further kinds are reported as if the gate were open.
const MAX_KINDS: u32 = 4096;

pub(crate) struct Tallies {
    sums: CpuSums<[u32; 3]>,
    codes: Codes,
    /// When the requests that are not yet taken began to be counted.
    pub(crate) since_ns: u64,
}

impl Tallies {
    pub(crate) fn plan(plan: &mut Plan<'_>, layout: &Layout) {
        plan.set("TALLIED_BITS", &Codes::new(layout).known_bits());
        plan.size_map("TALLIES", MAX_KINDS);
    }

    pub(crate) fn open(probes: &mut Probes, layout: &Layout) -> Result<Self, Error> {
        Ok(Self { sums: CpuSums::open(probes, "TALLIES")?, codes: Codes::new(layout), since_ns: 0 })
    }

    pub(crate) fn take(
        &mut self,
        now_ns: u64,
        streams: &mut Streams,
        batch: &mut Batch,
    ) -> Result<(), Error> {
        let time_ns = std::mem::replace(&mut self.since_ns, now_ns);
        // Bytes can be seen a moment before their request.
        for (kind, [requests, bytes]) in self.sums.take_new(|[requests, _]| requests > 0)? {
            let Kind { device, opf, is_empty } = bytemuck::cast(kind);
            let (op, flags) = self.codes.decode(opf, is_empty != 0);
            let stream = streams.of_number(DeviceNumber(device));
            batch.tallies.push(Tally { stream, time_ns, op, flags, requests, bytes });
        }
        Ok(())
    }
}
