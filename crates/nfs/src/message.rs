//! An RPC message, of which parts may not have been captured.

use std::net::SocketAddr;

/// The way that a message goes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Path {
    /// Its sender.
    pub from: SocketAddr,
    /// Its receiver.
    pub to: SocketAddr,
}

impl Path {
    /// The way back.
    #[must_use]
    pub fn reversed(self) -> Self {
        Self { from: self.to, to: self.from }
    }

    pub(crate) fn has_port(self, port: u16) -> bool {
        self.from.port() == port || self.to.port() == port
    }
}

/// Bytes, with holes that take no room.
#[derive(Clone, Debug, Default)]
pub struct Message {
    pub(crate) bytes: Vec<u8>,
    /// How many of `bytes` come before each hole, and its length.
    pub(crate) holes: Vec<(usize, usize)>,
    pub(crate) missing: usize,
}

impl Message {
    /// Adds bytes that are known.
    pub fn push(&mut self, bytes: &[u8]) {
        self.bytes.extend_from_slice(bytes);
    }

    /// Adds so many that are not.
    pub fn push_hole(&mut self, length: usize) {
        self.missing += length;
        match self.holes.last_mut() {
            Some((at, last)) if *at == self.bytes.len() => *last += length,
            _ => {
                if length > 0 {
                    self.holes.push((self.bytes.len(), length));
                }
            }
        }
    }

    /// Empties it and keeps its memory.
    pub fn clear(&mut self) {
        self.bytes.clear();
        self.holes.clear();
        self.missing = 0;
    }

    /// With its holes.
    pub(crate) fn length(&self) -> usize {
        self.bytes.len() + self.missing
    }

    /// What comes before the first hole.
    pub(crate) fn head(&self) -> &[u8] {
        &self.bytes[..self.holes.first().map_or(self.bytes.len(), |(at, _)| *at)]
    }

    pub(crate) fn memory(&self) -> usize {
        self.bytes.capacity() + self.holes.capacity() * size_of::<(usize, usize)>()
    }
}
