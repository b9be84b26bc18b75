//! Duplication among blocks' contents, in bounded memory.
//!
//! Every content is followed while they all fit. Each time they no longer do, half are dropped by
//! their hash. A content is then either counted in full or not at all, so ratios stay unbiased.

use foldhash::{HashMap, HashSet};
use iomold_events::{UNKNOWN_CONTENT, ZERO_CONTENT};
use iomold_locality::{LruStack, scramble};

use crate::{Content, distribution::Recorder};

/// A content's addresses are counted up to this many.
const MAX_SHARING: u32 = 256;

#[derive(Debug)]
pub(super) struct ContentBuilder {
    budget: usize,
    /// One content in this many is followed: a power of two. Zeros always are.
    sampling: u64,
    contents: HashMap<u64, Uses>,
    /// Each content with each address that it has been seen at.
    places: HashSet<(u64, u64)>,
    stack: LruStack,
    reuse: Recorder,
    blocks: u64,
    zero_blocks: u64,
    written_blocks: u64,
}

#[derive(Debug)]
struct Uses {
    occurrences: u64,
    addresses: u32,
    was_first_written: bool,
}

impl ContentBuilder {
    pub(super) fn new(budget: usize) -> Self {
        Self {
            budget,
            sampling: 1,
            contents: HashMap::default(),
            places: HashSet::default(),
            stack: LruStack::new(),
            reuse: Recorder::with_significant_digits(1),
            blocks: 0,
            zero_blocks: 0,
            written_blocks: 0,
        }
    }

    /// `hashes` are those of the blocks at `first_address` and on.
    pub(super) fn add(&mut self, hashes: &[u64], first_address: u64, is_write: bool) {
        for (index, &hash) in (0..).zip(hashes).filter(|(_, hash)| **hash != UNKNOWN_CONTENT) {
            self.blocks += 1;
            self.zero_blocks += u64::from(hash == ZERO_CONTENT);
            self.written_blocks += u64::from(is_write);
            // The stack keeps the highest number for itself.
            let hash = hash.min(u64::MAX - 1);
            if is_followed(hash, self.sampling) {
                self.follow(hash, first_address.wrapping_add(index), is_write);
            }
        }
    }

    fn follow(&mut self, hash: u64, address: u64, was_first_written: bool) {
        let uses = self.contents.entry(hash).or_insert(Uses {
            occurrences: 0,
            addresses: 0,
            was_first_written,
        });
        uses.occurrences += 1;
        if uses.addresses < MAX_SHARING && self.places.insert((hash, address)) {
            uses.addresses += 1;
        }
        if let Some(depth) = self.stack.touch(hash) {
            self.reuse.record(u64::from(depth) * self.sampling, weight(hash, self.sampling));
        }
        while self.places.len() > self.budget.max(2 * MAX_SHARING as usize) {
            self.sampling *= 2;
            let sampling = self.sampling;
            self.contents.retain(|hash, _| is_followed(*hash, sampling));
            self.places.retain(|(hash, _)| is_followed(*hash, sampling));
            self.stack.retain(|hash| is_followed(hash, sampling));
        }
    }

    pub(super) fn finish(self) -> Option<Content> {
        let [mut sharing, mut occurrences] = [(); 2].map(|()| Recorder::with_significant_digits(1));
        let (mut distinct, mut first_written) = (0, 0);
        for (&hash, uses) in &self.contents {
            let weight = weight(hash, self.sampling);
            sharing.record(uses.addresses.into(), weight);
            occurrences.record(uses.occurrences, weight);
            distinct += weight;
            first_written += if uses.was_first_written { weight } else { 0 };
        }
        (self.blocks > 0).then(|| Content {
            blocks: self.blocks,
            distinct_blocks: distinct.clamp(1, self.blocks),
            zero_blocks: self.zero_blocks,
            written_blocks: self.written_blocks,
            new_written_blocks: first_written.min(self.written_blocks),
            is_exact: self.sampling == 1,
            sharing: sharing.finish(),
            occurrences: occurrences.finish(),
            reuse_blocks: self.reuse.finish(),
        })
    }
}

fn is_followed(hash: u64, sampling: u64) -> bool {
    hash == ZERO_CONTENT || scramble(hash) & (sampling - 1) == 0
}

fn weight(hash: u64, sampling: u64) -> u64 {
    if hash == ZERO_CONTENT { 1 } else { sampling }
}
