//! What the probes and the agent must agree on: the records, the rings that carry them, and the
//! settings that the agent writes into the object before loading it.
//!
//! Both halves are built from one checkout, so none of this is a stored or stable format.

#![no_std]

pub mod block;
pub mod content;
pub mod filter;
pub mod layout;
pub mod mounts;
pub mod nfs;
pub mod ring;
pub mod syscall;
