//! Live capture: loads the probes, drains their rings, pairs their records into events, and
//! ships those to a collector.

mod block;
mod btf;
mod budget;
mod calls;
mod capture;
mod clock;
mod content;
mod cpu_sums;
mod device;
mod doctor;
mod drops;
mod error;
mod file_systems;
mod filter;
mod host;
mod layer;
mod layers;
mod nfs;
mod options;
mod priority;
mod probes;
mod ring;
mod ring_shape;
mod ship;
mod streams;
mod syscall;
mod throttle;

pub use capture::Capture;
pub use content::Hashing;
pub use doctor::{Finding, Verdict, examine};
pub use error::Error;
pub use options::{NfsSource, Options};
pub use probes::ProbeCost;
pub use ship::{Delivery, Shipper, Shipping};
