//! The statistical model of a workload: its types, how it is built from events, and its bytes.
//!
//! This crate is pure. It touches no file, network or clock, and the same events always give the
//! same model.

mod build;
mod distribution;
mod file;
mod matrix;
mod model;

pub use build::Builder;
pub use distribution::Distribution;
pub use file::FileError;
pub use matrix::{Axis, Dimension, Matrix};
pub use model::{
    BlockWorkload, Load, Locality, Model, OpTotals, Process, StreamModel, Timeline, Window,
    Workload,
};
