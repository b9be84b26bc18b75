//! Sampling in the kernel: while the agent holds the gate shut, block requests are only counted.

use core::sync::atomic::AtomicU64;

use aya_ebpf::{bindings::BPF_NOEXIST, macros::map, maps::PerCpuHashMap};
use iomold_ebpf::{block::Kind, ring::Gate};

use crate::{atomic, ring, setting};

/// The bits of a request's `opf` that it is counted by. If zero, the gate is never shut, and the
/// verifier removes all of this.
#[unsafe(no_mangle)]
static TALLIED_BITS: u32 = 0;

/// Requests and bytes. A lookup takes no lock, and each CPU adds to a value of its own.
#[map]
static TALLIES: PerCpuHashMap<Kind, [u64; 2]> = PerCpuHashMap::with_max_entries(1, 0);

#[inline(always)]
pub fn is(gate: Gate) -> bool {
    let state = if setting!(TALLIED_BITS) == 0 { None } else { ring::own_cursors() };
    state.map_or(Gate::Open as u64, |cursors| atomic::load(&cursors.gate)) == gate as u64
}

/// Counts a request in place of reporting it, unless the gate is open or the map is full.
#[inline(always)]
pub fn tally(device: u32, opf: u32, bytes: u32) -> bool {
    if is(Gate::Open) {
        return false;
    }
    let kind = Kind { device, opf: opf & setting!(TALLIED_BITS), is_empty: (bytes == 0).into() };
    let sums = TALLIES.get_ptr_mut(kind).or_else(|| {
        // Another CPU may have won the race, so only the lookup tells.
        let _ = TALLIES.insert(kind, [0; 2], BPF_NOEXIST.into());
        TALLIES.get_ptr_mut(kind)
    });
    let Some(sums) = sums else { return false };
    // SAFETY: the value is this CPU's, is aligned, and is only ever changed atomically.
    let [requests, all_bytes] = unsafe { &*sums.cast::<[AtomicU64; 2]>() };
    atomic::add(all_bytes, bytes.into());
    atomic::increment(requests);
    true
}
