//! The statistical model of a workload: how it is built from events, stored, edited, and turned
//! back into events.
//!
//! This crate is pure. It touches no file, network or clock, and the same input and seed always
//! give the same result.

mod apportion;
mod buckets;
mod build;
mod codec;
mod content;
mod distribution;
mod edit;
mod features;
mod files;
mod matrix;
mod model;
mod options;
mod phases;
mod recent;
mod sample;
mod sizes;
mod sparsify;
mod synth;
mod timeline;

pub use buckets::Buckets;
pub use build::Builder;
pub use codec::FileError;
pub use content::Content;
pub use distribution::Distribution;
pub use edit::{Consolidation, EditError, Joiner, Scaling};
pub use features::{Dimension, Unit, process_code};
pub use files::{
    FileCell, FileClass, FileGroup, FileTotals, FileWorkload, Folder, Interval, Jump, Pattern,
    Patterns, Role, Step, Transition, Tree, WriteKind,
};
// These were released here.
pub use iomold_locality::{Holes, LruStack, PAGE};
pub use matrix::{Axis, Cell, Matrix};
pub use model::{
    BlockWorkload, Load, Locality, Model, Omissions, OpTotals, Process, StreamModel, Workload,
};
pub use options::{Options, Sampling, SamplingMode};
pub use sample::PageHistory;
pub use sizes::Sizes;
pub use synth::Synthesizer;
pub use timeline::{Span, Timeline, Window};

/// Addresses beyond this are not exact as floats, and are not synthesised.
const MAX_OFFSET: u64 = 1 << 53;
const GENERATOR: &str = concat!("iomold ", env!("CARGO_PKG_VERSION"));
