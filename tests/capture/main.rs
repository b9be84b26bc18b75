//! Real probes on real devices. These need root; `cargo xtask test` provides it.
//!
//! The tests marked `ignore` need drivers that a host may lack, and change settings of the whole
//! machine. `cargo xtask test-vm` runs them, with all the others, in guests.
//! There, only a test whose name starts with `timing_sensitive_` gets a second try.

#![expect(clippy::unwrap_used, reason = "a test's helpers fail by panicking too")]

mod blktrace;
mod budget;
mod commands;
mod content;
mod drivers;
mod file_systems;
mod filters;
mod guard;
mod hints;
mod loss;
mod nfs;
mod replay;
mod requests;
mod support;
mod syscalls;
mod volumes;
