//! Pages, the one hash that samples them, and their distances in an LRU stack.

mod clock;
mod holes;
mod lru;
mod page_table;
mod pages;

pub use clock::LruClock;
pub use holes::Holes;
pub use lru::{LruStack, Moment};
pub use pages::{PAGE, is_sampled, pages_of, scramble};
