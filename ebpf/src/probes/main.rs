//! The kernel half of iomold. `cargo xtask build-ebpf` turns it into `ebpf/probes.o`.
//!
//! It also compiles for the host, which is how clippy gets to see it.

#![no_std]
#![no_main]
#![cfg_attr(target_arch = "bpf", feature(asm_experimental_arch))]
#![expect(clippy::inline_always, reason = "the verifier must see constants through every call")]
#![expect(clippy::needless_pass_by_value, reason = "aya fixes the programs' signatures")]
#![allow(unreachable_pub, reason = "aya's macros make every program public")]

mod aio;
mod atomic;
mod block;
mod content;
mod fault;
mod files;
mod filter;
mod gate;
mod hash;
mod kernel;
mod mounts;
mod nfs;
mod packets;
mod paths;
mod ring;
mod superblock;
mod syscall;
mod threads;
mod uring;

#[cfg(not(target_arch = "bpf"))]
extern crate std;

/// Reads a field of a setting that the agent overwrites before loading.
///
/// `aya_ebpf::Global` would copy the whole struct on every read.
macro_rules! setting {
    ($($place:tt)+) => {
        $crate::opaque(&$($place)+)
    };
}
use setting;

/// Keeps the compiler from folding in the placeholder that it sees.
#[inline(always)]
fn opaque<T: Copy>(value: &T) -> T {
    // SAFETY: a reference is valid for reads and aligned.
    unsafe { core::ptr::read_volatile(value) }
}

#[cfg(target_arch = "bpf")]
#[panic_handler]
fn panic(_: &core::panic::PanicInfo<'_>) -> ! {
    // The verifier refuses any program that can get here.
    loop {}
}

#[unsafe(link_section = "license")]
#[unsafe(no_mangle)]
static LICENSE: [u8; 13] = *b"Dual MIT/GPL\0";
