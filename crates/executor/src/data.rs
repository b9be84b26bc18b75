//! The bytes that are written, and the memory that requests use.

use std::{
    ops::{Deref, DerefMut},
    sync::{
        Mutex, PoisonError,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::SystemTime,
};

use bytemuck::{Pod, Zeroable};
use iomold_events::{UNKNOWN_CONTENT, ZERO_CONTENT};

/// The longest read or write. Longer ones are shortened, and counted.
pub const MAX_TRANSFER: u32 = 64 << 20;
const PAGE: usize = 4096;
/// Wider than the window of a storage system's compressor.
const NOISE_BYTES: usize = 2 << 20;
const MAX_IDLE_BYTES: usize = 128 << 20;

#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C, align(4096))]
struct Page([u8; PAGE]);

/// Memory that direct I/O accepts.
#[derive(Debug, Default)]
pub struct Buffer {
    pages: Vec<Page>,
    length: usize,
}

/// Lends buffers, to any thread.
#[derive(Debug)]
pub struct Data {
    noise: Vec<u8>,
    /// Blocks whose content is unknown each get their own, also from one replay to the next.
    next_content: AtomicU64,
    idle: Mutex<Idle>,
}

#[derive(Debug, Default)]
struct Idle {
    /// By the logarithm of their pages.
    buffers: [Vec<Buffer>; 21],
    bytes: usize,
}

impl Default for Data {
    fn default() -> Self {
        let mut noise = vec![0; NOISE_BYTES + PAGE];
        fastrand::Rng::with_seed(0).fill(&mut noise);
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        Self { noise, next_content: AtomicU64::new(now.as_nanos() as u64), idle: Mutex::default() }
    }
}

impl Data {
    /// With whatever it last held.
    pub fn for_read(&self, length: u32) -> Buffer {
        let pages = (length as usize).div_ceil(PAGE).next_power_of_two();
        let mut idle = self.idle.lock().unwrap_or_else(PoisonError::into_inner);
        let used = idle.buffers[pages.ilog2() as usize].pop();
        idle.bytes -= used.as_ref().map_or(0, |_| pages * PAGE);
        drop(idle);
        let pages = used.map_or_else(|| vec![Page::zeroed(); pages], |buffer| buffer.pages);
        Buffer { pages, length: length as usize }
    }

    /// Data that does not compress. Each whole block from `offset` on has a hash in `hashes`, as
    /// far as they go, and blocks are equal if their hashes are.
    pub fn for_write(&self, offset: u64, length: u32, hashes: &[u64]) -> Buffer {
        let mut buffer = self.for_read(length);
        let lead = (offset.wrapping_neg() % PAGE as u64) as usize;
        let (lead, blocks) = buffer.split_at_mut(lead.min(length as usize));
        let fresh = self.next_content.fetch_add(u64::from(length) / PAGE as u64 + 2, Relaxed);
        self.fill(lead, fresh);
        for ((index, block), fresh) in blocks.chunks_mut(PAGE).enumerate().zip(fresh + 1..) {
            match hashes.get(index).copied() {
                Some(ZERO_CONTENT) => block.fill(0),
                None | Some(UNKNOWN_CONTENT) => self.fill(block, fresh),
                Some(hash) => self.fill(block, hash),
            }
        }
        buffer
    }

    fn fill(&self, block: &mut [u8], content: u64) {
        let start = (content.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32) as usize % NOISE_BYTES;
        block.copy_from_slice(&self.noise[start..start + block.len()]);
        for (byte, stamp) in block.iter_mut().zip(content.to_le_bytes()) {
            *byte = stamp;
        }
    }

    /// Keeps a buffer for the next request.
    pub fn give_back(&self, buffer: Buffer) {
        let Some(class) = buffer.pages.len().checked_ilog2() else { return };
        let mut idle = self.idle.lock().unwrap_or_else(PoisonError::into_inner);
        if idle.bytes < MAX_IDLE_BYTES {
            idle.bytes += buffer.pages.len() * PAGE;
            idle.buffers[class as usize].push(buffer);
        }
    }

    /// Hands `write` fresh data from offset zero up to `length`, a piece at a time.
    pub fn lay_out<E>(
        &self,
        length: u64,
        mut write: impl FnMut(u64, &[u8]) -> Result<(), E>,
    ) -> Result<(), E> {
        const PIECE: u64 = 1 << 20;
        (0..length).step_by(PIECE as usize).try_for_each(|offset| {
            let buffer = self.for_write(offset, PIECE.min(length - offset) as u32, &[]);
            write(offset, &buffer).map(|()| self.give_back(buffer))
        })
    }
}

impl Deref for Buffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &bytemuck::cast_slice(&self.pages)[..self.length]
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut bytemuck::cast_slice_mut(&mut self.pages)[..self.length]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn blocks_are_equal_only_if_their_hashes_are() {
        let (data, hashes) = (Data::default(), [7, 8, 7, ZERO_CONTENT, UNKNOWN_CONTENT]);
        let (aligned, shifted) =
            (data.for_write(0, 6 * 4096, &hashes), data.for_write(3584, 512 + 6 * 4096, &hashes));
        let blocks: Vec<_> = aligned.chunks(PAGE).chain(shifted[512..].chunks(PAGE)).collect();
        let first_like = |block: &&[u8]| blocks.iter().position(|other| other == block).unwrap();
        let likes: Vec<_> = blocks.iter().map(first_like).collect();
        assert_eq!(likes, [0, 1, 0, 3, 4, 5, 0, 1, 0, 3, 10, 11]);
        assert_eq!(blocks[3], [0; PAGE]);
    }
}
