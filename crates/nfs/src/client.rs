//! What a client needs of XDR and RPC: writing a call, and finding the results in its reply.

use crate::{
    protocol::rpc::{self, CALL, REPLY, VERSION},
    xdr::Xdr,
};

/// In the word before each fragment of a record on TCP, above its length.
pub const LAST_FRAGMENT: u32 = 1 << 31;
const AUTH_NONE: u32 = 0;
const AUTH_SYS: u32 = 1;

/// Writes XDR (RFC 4506).
#[derive(Debug, Default)]
pub struct Writer(Vec<u8>);

impl Writer {
    /// Adds 32-bit numbers.
    pub fn words<const N: usize>(&mut self, words: [u32; N]) -> &mut Self {
        self.0.extend(words.into_iter().flat_map(u32::to_be_bytes));
        self
    }

    /// Adds a 64-bit number.
    pub fn long(&mut self, long: u64) -> &mut Self {
        self.words([(long >> 32) as u32, long as u32])
    }

    /// Adds bytes, after their length.
    pub fn opaque(&mut self, bytes: &[u8]) -> &mut Self {
        self.words([bytes.len() as u32]).0.extend_from_slice(bytes);
        self.0.resize(self.0.len().next_multiple_of(4), 0);
        self
    }
}

/// One user's calls to one program, one at a time.
#[derive(Debug)]
pub struct Caller {
    program: (u32, u32),
    credentials: Writer,
    call: Writer,
}

/// Why a reply has no results.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refusal {
    /// The server turns down the port or the credentials.
    Denied,
    /// It lacks the program, its version or the procedure.
    Unavailable,
    /// It could not run the call.
    Failed,
    /// It is no reply to this call.
    Malformed,
}

impl Caller {
    /// `program` is a number and a version.
    pub fn new(program: (u32, u32), user: u32, group: u32) -> Self {
        let mut credentials = Writer::default();
        credentials.words([0]).opaque(b"iomold").words([user, group, 0]);
        Self { program, credentials, call: Writer::default() }
    }

    /// Writes the next call.
    pub fn prepare(&mut self, procedure: u32, arguments: impl FnOnce(&mut Writer)) {
        let (program, version) = self.program;
        self.call.0.clear();
        // The record's mark and the call's id are filled in when it is sent.
        self.call.words([0, 0, CALL, VERSION, program, version, procedure, AUTH_SYS]);
        arguments(self.call.opaque(&self.credentials.0).words([AUTH_NONE, 0]));
    }

    /// That call with this id, as a record for TCP.
    pub fn record(&mut self, xid: u32) -> &[u8] {
        let mark = LAST_FRAGMENT | (self.call.0.len() as u32 - 4);
        self.call.0[..4].copy_from_slice(&mark.to_be_bytes());
        self.call.0[4..8].copy_from_slice(&xid.to_be_bytes());
        &self.call.0
    }
}

/// The results in a reply to the call with this id.
pub fn results(reply: &[u8], xid: u32) -> Result<Xdr<'_>, Refusal> {
    let mut xdr = Xdr::over(reply);
    if (xdr.word(), xdr.word()) != (Some(xid), Some(REPLY)) {
        return Err(Refusal::Malformed);
    }
    if xdr.flag().ok_or(Refusal::Malformed)? {
        return Err(Refusal::Denied);
    }
    match xdr.pass(rpc::AUTHENTICATION).and_then(|()| xdr.word()) {
        Some(0) => Ok(xdr),
        Some(1..=3) => Err(Refusal::Unavailable),
        Some(_) => Err(Refusal::Failed),
        None => Err(Refusal::Malformed),
    }
}
