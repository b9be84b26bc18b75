//! A buffer over an input, for readers that look before they take.

use std::io::{self, Read};

use super::Input;

pub(crate) struct Pieces {
    input: Input,
    buffer: Vec<u8>,
    start: usize,
    end: usize,
    pub(crate) position: u64,
}

impl Pieces {
    pub(crate) fn new(input: Input) -> Self {
        Self { input, buffer: vec![0; 64 << 10], start: 0, end: 0, position: 0 }
    }

    pub(crate) fn name(&self) -> &str {
        self.input.name()
    }

    /// At least the next `bytes` bytes, unless the input ends first.
    #[inline]
    pub(crate) fn peek(&mut self, bytes: usize) -> io::Result<&[u8]> {
        if self.end - self.start < bytes {
            self.fill(bytes)?;
        }
        Ok(self.buffered())
    }

    #[inline]
    pub(crate) fn buffered(&self) -> &[u8] {
        &self.buffer[self.start..self.end]
    }

    /// Moves past bytes that have been peeked at, and returns them.
    #[inline]
    pub(crate) fn take(&mut self, bytes: usize) -> &[u8] {
        self.start += bytes;
        self.position += bytes as u64;
        &self.buffer[self.start - bytes..self.start]
    }

    fn fill(&mut self, bytes: usize) -> io::Result<()> {
        if self.start > 0 {
            self.buffer.copy_within(self.start..self.end, 0);
            (self.start, self.end) = (0, self.end - self.start);
        }
        while self.end < bytes {
            if self.end == self.buffer.len() {
                self.buffer.resize(2 * self.end, 0);
            }
            match self.input.read(&mut self.buffer[self.end..])? {
                0 => break,
                read => self.end += read,
            }
        }
        Ok(())
    }
}
