//! Gives synthetic blocks their content.
//!
//! A read returns what its block holds. A write, or the first read of a block, is free to bring a
//! new content or repeat an old one, and brings new ones at the pace that uses up the model's.

use fastrand::Rng;
use foldhash::HashMap;
use iomold_events::{BlockOp, BlockRequest, MAX_HASHES, UNKNOWN_CONTENT, ZERO_CONTENT};
use iomold_locality::{PAGE, scramble};

use crate::{BlockWorkload, Content, Dimension, Sizes};

/// Among all streams. Past that, only a sample of the addresses have a known content.
const MAX_BLOCKS: u64 = 1 << 24;

#[derive(Debug)]
pub(super) struct Contents<'a> {
    model: &'a Content,
    random: Rng,
    salt: u64,
    /// One address in this many has a known content.
    sampling: u64,
    /// Each block's content, by its number in order of first use. Zero is zeros.
    held: HashMap<u64, u64>,
    newest: u64,
    zero_chance: f64,
    /// What is still to come.
    new_in_all: f64,
    new_in_reads: f64,
    writes: f64,
    first_reads: f64,
}

impl<'a> Contents<'a> {
    /// `all_pages` is the working set of all streams that share the memory.
    pub(super) fn new(workload: &'a BlockWorkload, all_pages: u64, seed: u64) -> Option<Self> {
        let (model, sizes) = (workload.content.as_ref()?, Sizes::of(workload));
        let (mut reads, mut writes, mut first_reads) = (0.0, 0.0, 0.0);
        for (cell, count) in workload.cells() {
            let blocks = (sizes.mean(cell) / PAGE as f64).floor() * count as f64;
            match cell.op() {
                BlockOp::Write => writes += blocks,
                BlockOp::Read => {
                    reads += blocks;
                    first_reads += if cell.bucket(Dimension::Reuse) == 0 { blocks } else { 0.0 };
                }
                _ => {}
            }
        }
        let scale = (reads + writes) / model.blocks as f64;
        let repeats = (model.blocks - model.distinct_blocks) as f64;
        Some(Self {
            model,
            random: Rng::with_seed(!seed),
            salt: scramble(seed),
            sampling: all_pages.div_ceil(MAX_BLOCKS).max(1),
            held: HashMap::default(),
            newest: 0,
            zero_chance: model.zero_blocks as f64 / repeats.max(1.0),
            new_in_all: model.distinct_blocks as f64 * scale,
            new_in_reads: model.distinct_blocks.saturating_sub(model.new_written_blocks) as f64
                * scale,
            writes,
            first_reads,
        })
    }

    pub(super) fn of(&mut self, request: &BlockRequest, hashes: &mut Vec<u64>) {
        let blocks = if request.op.moves_data() { u64::from(request.size) / PAGE } else { 0 };
        for block in (request.offset.div_ceil(PAGE)..).take((blocks as usize).min(MAX_HASHES)) {
            if !scramble(block).is_multiple_of(self.sampling) {
                hashes.push(UNKNOWN_CONTENT);
                continue;
            }
            let held = self.held.get(&block).copied().filter(|_| request.op == BlockOp::Read);
            let number = held.unwrap_or_else(|| {
                let number = self.choose(request.op == BlockOp::Write);
                self.held.insert(block, number);
                number
            });
            hashes.push(if number == 0 {
                ZERO_CONTENT
            } else {
                scramble(number ^ self.salt).max(1)
            });
        }
    }

    fn choose(&mut self, is_write: bool) -> u64 {
        // Writes make up for the new contents that reads will have no chance to bring.
        let left_to_reads = self.new_in_reads.min(self.first_reads).max(0.0);
        let (due, chances) = match is_write {
            true => (self.new_in_all - left_to_reads, &mut self.writes),
            false if self.writes < 1.0 => (self.new_in_all, &mut self.first_reads),
            false => (self.new_in_reads, &mut self.first_reads),
        };
        let weight = self.sampling as f64;
        let is_new = self.random.f64() * chances.max(1.0) < due;
        *chances -= weight;
        if !is_new && self.random.f64() < self.zero_chance {
            return 0;
        }
        if is_new || self.newest == 0 {
            self.new_in_all -= weight;
            self.new_in_reads -= if is_write { 0.0 } else { weight };
            self.newest += 1;
            return self.newest;
        }
        let reuse = self.model.reuse_blocks.as_ref();
        self.newest
            - reuse.map_or(0, |reuse| reuse.quantile(self.random.f64())) / self.sampling
                % self.newest
    }
}
