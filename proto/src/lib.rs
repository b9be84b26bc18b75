//! Code generated from the schemas in `proto/iomold`.

mod census;

pub use census::{MAX_STREAMS, Refusal, decode_batch, decode_model};

/// The package `iomold.v1`. Fields may be added to it, but never renumbered or given new meanings.
#[expect(missing_docs, clippy::pedantic, reason = "generated code")]
pub mod v1 {
    include!(concat!(env!("OUT_DIR"), "/iomold.v1.rs"));
}
