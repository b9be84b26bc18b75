//! The NFS probes' record.

use bytemuck::{Pod, Zeroable};

/// NFS's number as an RPC program.
pub const PROGRAM: u32 = 100_003;
/// Room for any call's header, handles and names.
pub const MAX_HEAD: usize = 1536;
/// Room for the operations that follow a file's data.
pub const MAX_TAIL: usize = 512;

/// An RPC message in the kernel's own buffer, which has a head, then pages, then a tail. What was
/// copied of the head and of the tail follows this.
#[repr(C)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub struct Rpc {
    /// On the clock of all probes.
    pub time_ns: u64,
    /// As a `sockaddr_in` or `sockaddr_in6`. A client that has no socket leaves it zero.
    pub client: [u8; 32],
    /// Likewise.
    pub server: [u8; 32],
    /// Of the whole message, which may not fill its buffer.
    pub length: u32,
    /// Of the head, the pages and the tail.
    pub parts: [u32; 3],
    /// Of the head and of the tail.
    pub copied: [u16; 2],
    /// Not zero if the server saw it, and not the client.
    pub is_served: u8,
    /// Not zero if it is a reply.
    pub is_reply: u8,
    /// Not zero if a client is sending it for the first time, which may take several tries.
    pub is_first_attempt: u16,
}
