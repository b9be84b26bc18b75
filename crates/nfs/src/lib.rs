//! Decodes NFS 2, 3, 4.0, 4.1 and 4.2, from packets or from whole RPC messages, in bounded memory.
//!
//! `net` turns packets into messages, `protocol` reads those, and `calls` pairs them. Nothing here
//! touches a file, a network or a clock.

mod calls;
pub mod client;
mod decoder;
mod message;
mod net;
mod protocol;
mod report;
mod xdr;

pub use decoder::Decoder;
pub use message::{Message, Path};
pub use net::{Link, Packet};
pub use report::{Exchange, Operation, Peers, Procedure, Report, Stability, Trouble};
pub use xdr::Xdr;

/// NFS's well-known port.
pub const PORT: u16 = 2049;
/// NFS's number as an RPC program.
pub const PROGRAM: u32 = 100_003;
