//! Gathers bytes into blocks on the grid, hashes each whole one, and reports the hashes.

use aya_ebpf::{
    helpers::generated::{bpf_probe_read_kernel, bpf_probe_read_user},
    macros::map,
    maps::PerCpuArray,
};
use iomold_ebpf::content::{BLOCK, GROUP, Hashed, UNHASHED, ZEROS};

use crate::{
    opaque,
    ring::{Worth, send},
    setting,
};

/// One group in this many is hashed. Zero if content is not asked for.
#[unsafe(no_mangle)]
static HASH_ONE_IN: u32 = 0;

/// A step takes a piece of a block, or moves on to the next piece. This covers 16 MiB at least.
pub const MAX_STEPS: u32 = 1 << 14;

/// One for each kind of probe, since one may interrupt another.
#[map]
static GATHERERS: PerCpuArray<Gatherer> = PerCpuArray::with_max_entries(3, 0);

#[derive(Clone, Copy)]
pub enum User {
    Issue,
    Completion,
    Call,
}

#[repr(C)]
pub struct Gatherer {
    /// Twice as long as it need be, so that the verifier sees any offset and length fit.
    words: [u64; 2 * BLOCK / 8],
    record: Hashed,
    /// Of the next byte, on the device or in the file.
    position: u64,
    /// Bytes that belong before this were not gathered.
    whole_from: u64,
    device: u32,
    /// Its user's place in the pieces. It is here and not on the stack, where the verifier would
    /// try to follow it through the loop.
    pub cursor: Cursor,
}

#[repr(C)]
#[derive(Clone, Copy, Default)]
pub struct Cursor {
    /// The bio or list that the next piece comes from.
    pub source: u64,
    pub index: u64,
    /// What is left of the current piece.
    pub address: u64,
    pub bytes: u64,
    /// What is left of the source, after the current piece.
    pub later_bytes: u64,
    /// How far into the next piece the source starts.
    pub skip: u64,
    pub next_source: u64,
}

#[inline(always)]
pub fn is_wanted() -> bool {
    setting!(HASH_ONE_IN) != 0
}

impl Gatherer {
    #[inline(always)]
    pub fn of(user: u32) -> Option<&'static mut Self> {
        // SAFETY: the value is this CPU's and this user's, and a program never runs inside itself.
        GATHERERS.get_ptr_mut(user).map(|gatherer| unsafe { &mut *gatherer })
    }

    #[inline(always)]
    pub fn start(&mut self, owner: u64, device: u32, position: u64) {
        self.record = Hashed { owner, group: 0, hashes: [UNHASHED; GROUP] };
        (self.position, self.whole_from, self.device) = (position, position, device);
    }

    /// Takes from the current piece, up to the end of a block.
    #[inline(always)]
    pub fn gather(&mut self, is_user_memory: bool) {
        let (block, filled) = (self.position / BLOCK as u64, self.position as usize % BLOCK);
        let length = opaque(&self.cursor.bytes).min((BLOCK - filled) as u64);
        let (group, from) = (block / GROUP as u64, self.cursor.address as *const _);
        self.position += length;
        self.cursor.address += length;
        self.cursor.bytes -= length;
        if !is_sampled(group) || block * (BLOCK as u64) < self.whole_from {
            return;
        }
        // The round trip through memory and the mask show the verifier that it is 1 to `BLOCK`.
        let length = (opaque(&length).wrapping_sub(1) as usize % BLOCK + 1) as u32;
        // SAFETY: `words` has room for any offset and length up to a block; the helper checks `from`.
        let failure = unsafe {
            let to = self.words.as_mut_ptr().byte_add(filled).cast();
            if is_user_memory {
                bpf_probe_read_user(to, length, from)
            } else {
                bpf_probe_read_kernel(to, length, from)
            }
        };
        if failure != 0 {
            self.whole_from = self.position;
        } else if self.position.is_multiple_of(BLOCK as u64) {
            if group != self.record.group {
                self.report();
            }
            self.record.group = group;
            self.record.hashes[block as usize % GROUP] = xxh64(&self.words);
        }
    }

    /// Hands over what has been hashed since the last call.
    #[inline(always)]
    pub fn report(&mut self) {
        let [a, b, c, d] = self.record.hashes;
        if a | b | c | d != UNHASHED {
            send(&self.record, self.device, Worth::Detail);
            self.record.hashes = [UNHASHED; GROUP];
        }
    }
}

/// By address, so that what is written to a place is also hashed when it is read.
#[inline(always)]
fn is_sampled(group: u64) -> bool {
    (group.wrapping_mul(PRIMES[0]) >> 32) * u64::from(setting!(HASH_ONE_IN)) < 1 << 32
}

const PRIMES: [u64; 4] =
    [0x9e37_79b1_85eb_ca87, 0xc2b2_ae3d_27d4_eb4f, 0x1656_67b1_9e37_79f9, 0x85eb_ca77_c2b2_ae63];

/// Of the first block of `words`, with seed 0.
#[inline(always)]
fn xxh64(words: &[u64; 2 * BLOCK / 8]) -> u64 {
    let [p1, p2, p3, p4] = PRIMES;
    let round = |lane: u64, word: u64| {
        lane.wrapping_add(word.wrapping_mul(p2)).rotate_left(31).wrapping_mul(p1)
    };
    let mut lanes = [p1.wrapping_add(p2), p2, 0, p1.wrapping_neg()];
    for stripe in words[..BLOCK / 8].as_chunks::<4>().0 {
        lanes = [0, 1, 2, 3].map(|lane| round(lanes[lane], stripe[lane]));
    }
    let [a, b, c, d] = lanes;
    let mut hash = a
        .rotate_left(1)
        .wrapping_add(b.rotate_left(7))
        .wrapping_add(c.rotate_left(12))
        .wrapping_add(d.rotate_left(18));
    for lane in lanes {
        hash = (hash ^ round(0, lane)).wrapping_mul(p1).wrapping_add(p4);
    }
    hash = hash.wrapping_add(BLOCK as u64);
    hash = (hash ^ hash >> 33).wrapping_mul(p2);
    hash = (hash ^ hash >> 29).wrapping_mul(p3);
    match hash ^ hash >> 32 {
        HASH_OF_ZEROS => ZEROS,
        hash => hash,
    }
}

const HASH_OF_ZEROS: u64 = 0xac86_9b6f_32d8_bbdb;
