//! Live capture: loads the probes, drains their rings, pairs their records into events, and
//! ships those to a collector.

mod block;
mod btf;
mod budget;
mod capture;
mod clock;
mod content;
mod doctor;
mod drops;
mod error;
mod file_systems;
mod filter;
mod host;
mod ledger;
mod nfs;
mod probes;
mod ring;
mod ship;
mod streams;
mod syscall;
mod throttle;
mod usher;

pub use capture::{Capture, Options};
pub use content::Hashing;
pub use doctor::{Finding, Verdict, examine};
pub use error::Error;
pub use nfs::NfsSource;
pub use probes::ProbeCost;
pub use ship::{Delivery, Shipper, Shipping};
