//! BPF's atomic instructions, which `core` does not offer for this target.

#![cfg_attr(
    not(target_arch = "bpf"),
    expect(unused_variables, unused_mut, reason = "the host build is only ever linted")
)]

use core::sync::atomic::AtomicU64;

/// Runs `$instruction` on the address of `$word`, and keeps memory accesses from moving past it.
macro_rules! on_word {
    ($word:expr, $instruction:literal, $($operands:tt)*) => {
        // SAFETY: the address comes from a live, aligned atomic, and nothing else is touched.
        #[cfg(target_arch = "bpf")]
        unsafe {
            core::arch::asm!($instruction, word = in(reg) $word.as_ptr(), $($operands)*);
        }
    };
}

#[inline(always)]
pub fn load(word: &AtomicU64) -> u64 {
    // SAFETY: the address comes from a live atomic, and an aligned BPF load does not tear.
    unsafe { word.as_ptr().read_volatile() }
}

/// A release store, on a processor that keeps stores in order.
#[inline(always)]
pub fn store_in_program_order(word: &AtomicU64, value: u64) {
    on_word!(word, "*(u64 *)({word} + 0) = {value}", value = in(reg) value);
}

#[inline(always)]
pub fn store_with_barrier(word: &AtomicU64, value: u64) {
    on_word!(word, "{value} = xchg_64({word} + 0, {value})", value = inout(reg) value => _);
}

#[inline(always)]
pub fn add(word: &AtomicU64, amount: u64) {
    on_word!(word, "lock *(u64 *)({word} + 0) += {amount}", amount = in(reg) amount);
}

#[inline(always)]
pub fn increment(word: &AtomicU64) {
    add(word, 1);
}

/// Stores `new` if the word holds `value`. Returns what it held.
#[inline(always)]
pub fn compare_exchange(word: &AtomicU64, mut value: u64, new: u64) -> u64 {
    on_word!(word, "r0 = cmpxchg_64({word} + 0, r0, {new})", new = in(reg) new, inout("r0") value);
    value
}
