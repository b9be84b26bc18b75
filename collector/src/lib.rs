//! Models events as they come, and seals the models into a store.

mod archiver;
mod collector;
mod store;

pub use archiver::Sealed;
pub use collector::{Collector, Schedule};
pub use store::{Store, StoreError};
