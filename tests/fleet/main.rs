//! Real agents, collectors and stores, as separate processes on loopback.

#![expect(clippy::unwrap_used, reason = "a test's helpers fail by panicking too")]

mod archive;
mod consumers;
mod faults;
mod operation;
mod protocol;
mod rig;
mod s3;
mod security;
mod simulated;
#[expect(dead_code, unused_imports, reason = "the capture tests use the rest")]
#[path = "../capture/support/mod.rs"]
mod support;
