//! The writing end of the per-CPU rings.

use core::sync::atomic::AtomicU64;

use aya_ebpf::{
    bindings::{BPF_F_MMAPABLE, BPF_NOEXIST, BPF_RB_FORCE_WAKEUP},
    helpers::{bpf_get_smp_processor_id, bpf_ktime_get_ns},
    macros::map,
    maps::{Array, HashMap, PerCpuHashMap, RingBuf},
};
use iomold_ebpf::ring::{Cursors, DropTime, Drops, Record, Slot, UNKNOWN_DEVICE};

use crate::{atomic, setting};

/// Not zero on processors that may reorder stores.
#[unsafe(no_mangle)]
static NEEDS_BARRIER: u32 = 0;

// The agent sizes these two for the host's CPUs.
#[map]
static CURSORS: Array<Cursors> = Array::with_max_entries(1, BPF_F_MMAPABLE);
#[map]
static SLOTS: Array<Slot> = Array::with_max_entries(1, BPF_F_MMAPABLE);

/// Carries no data: it wakes the agent each time a ring has advanced by an eighth.
#[map]
static DOORBELL: RingBuf = RingBuf::with_byte_size(4096, 0);

/// It has room for about half an hour of one device. The agent removes what it has read.
#[map]
static TIMED_DROPS: HashMap<DropTime, Drops> = HashMap::with_max_entries(8192, 0);
/// Takes the drops that find no room there.
#[map]
static DROPS: PerCpuHashMap<u32, Drops> = PerCpuHashMap::with_max_entries(1024, 0);

/// A claim fails only if an interrupt on this CPU made one in between.
const CLAIM_ATTEMPTS: usize = 3;

/// What goes missing with a record.
#[derive(Clone, Copy)]
#[repr(u32)]
pub enum Worth {
    Request,
    Detail,
}

/// Hands `record` to the agent, or counts it against `device` and returns false.
#[inline(always)]
pub fn emit<R: Record>(record: R, device: u32, worth: Worth) -> bool {
    emit_as(R::KIND, &record, device, worth)
}

/// As [`emit`], but through a call. The verifier checks a global function once, where it would
/// follow each inlined copy down every path that leads to it.
#[inline(always)]
pub fn send<R: Record>(record: &R, device: u32, worth: Worth) -> bool {
    const { assert!(fits::<R>()) };
    // SAFETY: the pointer is to a whole body at both calls, and the record fits one.
    unsafe {
        let send = |body: *const Body| send_body(body, R::KIND.into(), device, worth as u32) != 0;
        // Stack is scarce, so only a short record is copied.
        if size_of::<R>() == size_of::<Body>() {
            return send(core::ptr::from_ref(record).cast());
        }
        let mut body = Body([0; 6]);
        (&raw mut body).cast::<R>().write(*record);
        send(&raw const body)
    }
}

#[repr(C)]
#[derive(Clone, Copy)]
struct Body([u64; 6]);

const fn fits<R>() -> bool {
    size_of::<R>() <= size_of::<Body>() && align_of::<R>() <= align_of::<Body>()
}

/// # Safety
///
/// `body` is null or valid for reads.
#[unsafe(no_mangle)]
#[inline(never)]
unsafe extern "C" fn send_body(body: *const Body, kind: u32, device: u32, worth: u32) -> u32 {
    let worth = if worth == Worth::Request as u32 { Worth::Request } else { Worth::Detail };
    // SAFETY: the caller vouches for it.
    unsafe { body.as_ref() }.is_some_and(|body| emit_as(kind as u8, body, device, worth)).into()
}

#[inline(always)]
fn emit_as<R: Copy>(kind: u8, record: &R, device: u32, worth: Worth) -> bool {
    const { assert!(fits::<R>()) };

    // SAFETY: the helper has no preconditions.
    let cpu = unsafe { bpf_get_smp_processor_id() };
    let Some(cursors) = CURSORS.get(cpu) else { return false };
    let slots = cursors.slots;
    let Some((position, time_ns)) = claim(cursors, slots) else {
        count_drop(device, worth);
        atomic::increment(&cursors.dropped);
        return false;
    };
    let index = position as u32 & (slots - 1);
    let Some(slot) = SLOTS.get_ptr_mut(cursors.first_slot + index) else { return false };

    // SAFETY: the claim makes the slot ours until it is stamped, and the record fits its body.
    let stamp = unsafe {
        (*slot).time_ns = time_ns;
        (&raw mut (*slot).body).cast::<R>().write(*record);
        &(*slot).stamp
    };
    if setting!(NEEDS_BARRIER) == 0 {
        atomic::store_in_program_order(stamp, Slot::stamp_for(position, kind));
    } else {
        atomic::store_with_barrier(stamp, Slot::stamp_for(position, kind));
    }
    if index & (slots / 8 - 1) == 0 {
        // A full doorbell has already woken the agent.
        let _ = DOORBELL.output::<u32>(cpu, BPF_RB_FORCE_WAKEUP.into());
    }
    true
}

/// For a request that a probe knows of and cannot describe.
#[inline(always)]
pub fn count_loss(device: u32) {
    count_drop(device, Worth::Request);
    if let Some(cursors) = own_cursors() {
        atomic::increment(&cursors.dropped);
    }
}

#[inline(always)]
pub fn own_cursors() -> Option<&'static Cursors> {
    // SAFETY: the helper has no preconditions.
    CURSORS.get(unsafe { bpf_get_smp_processor_id() })
}

/// How many more records this CPU's ring has room for.
#[inline(always)]
pub fn free_slots() -> u64 {
    let Some(cursors) = own_cursors() else { return 0 };
    let unread = atomic::load(&cursors.head).wrapping_sub(atomic::load(&cursors.tail));
    u64::from(cursors.slots).saturating_sub(unread)
}

/// Takes the next position and its time. Reading the clock inside the exchange keeps a ring in
/// time order even when one probe interrupts another.
#[inline(always)]
fn claim(cursors: &Cursors, slots: u32) -> Option<(u64, u64)> {
    for _ in 0..CLAIM_ATTEMPTS {
        let head = atomic::load(&cursors.head);
        // Signed: while this probe was interrupted, the tail may have passed the head it read.
        if head.wrapping_sub(atomic::load(&cursors.tail)).cast_signed() >= i64::from(slots) {
            return None;
        }
        // SAFETY: the helper has no preconditions.
        let time_ns = unsafe { bpf_ktime_get_ns() };
        if atomic::compare_exchange(&cursors.head, head, head + 1) == head {
            return Some((head, time_ns));
        }
    }
    None
}

#[inline(always)]
fn count_drop(device: u32, worth: Worth) {
    // SAFETY: the helper has no preconditions.
    let tick = (unsafe { bpf_ktime_get_ns() } >> DropTime::TICK_BITS) as u32;
    let time = DropTime { device, tick };
    let mut drops = TIMED_DROPS.get_ptr_mut(time);
    if drops.is_none() {
        let _ = TIMED_DROPS.insert(time, Drops::default(), BPF_NOEXIST.into());
        drops = TIMED_DROPS.get_ptr_mut(time);
    }
    if drops.is_none() {
        // If this fails too, the agent's entry for unknown devices takes the count.
        let _ = DROPS.insert(device, Drops::default(), BPF_NOEXIST.into());
        drops = DROPS.get_ptr_mut(device).or_else(|| DROPS.get_ptr_mut(UNKNOWN_DEVICE));
    }
    let Some(drops) = drops else { return };
    // SAFETY: the value is aligned, and is only ever changed atomically.
    let counter = unsafe {
        AtomicU64::from_ptr(match worth {
            Worth::Request => &raw mut (*drops).requests,
            Worth::Detail => &raw mut (*drops).details,
        })
    };
    atomic::increment(counter);
}
