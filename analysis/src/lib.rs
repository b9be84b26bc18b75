//! What can be learnt from a model.

mod summary;
pub mod units;

pub use summary::Summary;
