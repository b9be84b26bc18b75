//! The ticks of an LRU stack's clock whose pages have been touched again since.

use std::borrow::Borrow;

/// Each level has one total for so many of the level below, which is few enough to add up by vector.
const FAN: usize = 64;

/// A set of ticks, with running totals at three levels.
#[derive(Debug)]
pub struct Holes {
    words: Vec<u64>,
    per_word: Vec<u8>,
    per_block: Vec<u16>,
    per_group: Vec<u32>,
}

impl Holes {
    /// An empty set, for at least so many ticks.
    pub fn with_room(ticks: u32) -> Self {
        let blocks = ticks as usize / (64 * FAN) + 1;
        let (words, groups) = (blocks * FAN, blocks.div_ceil(FAN));
        Self {
            words: vec![0; words],
            per_word: vec![0; words],
            per_block: vec![0; blocks],
            per_group: vec![0; groups],
        }
    }

    /// The last tick is left out, so that the clock itself can always be looked up.
    pub fn room(&self) -> u32 {
        self.words.len() as u32 * 64 - 1
    }

    /// Adds a tick that is not in the set.
    #[inline]
    pub fn insert(&mut self, tick: u32) {
        let word = tick as usize / 64;
        self.words[word] |= 1 << (tick % 64);
        self.per_word[word] += 1;
        self.per_block[word / FAN] += 1;
        self.per_group[word / FAN / FAN] += 1;
    }

    /// How many are at `tick` or later.
    #[inline]
    pub fn count_from(&self, tick: u32) -> u32 {
        let word = tick as usize / 64;
        let (next_block, next_group) = (word / FAN + 1, word / FAN / FAN + 1);
        let rest_of_block = &self.per_word[word + 1..next_block * FAN];
        let rest_of_group = &self.per_block[next_block..self.per_block.len().min(next_group * FAN)];
        (self.words[word] >> (tick % 64)).count_ones()
            + u32::from(rest_of_block.iter().copied().map(u16::from).sum::<u16>())
            + rest_of_group.iter().copied().map(u32::from).sum::<u32>()
            + self.per_group[next_group..].iter().sum::<u32>()
    }

    /// Maps a tick to what it would be without the holes before it.
    pub fn closed_up(&self) -> impl Fn(u32) -> u32 {
        Self::closing_up(self)
    }

    /// Likewise, and the function may own the set.
    pub(crate) fn closing_up<H: Borrow<Self>>(holes: H) -> impl Fn(u32) -> u32 + use<H> {
        let running_total = |total: &mut u32, count: &u8| {
            Some(std::mem::replace(total, *total + u32::from(*count)))
        };
        let before_word: Vec<u32> = holes.borrow().per_word.iter().scan(0, running_total).collect();
        move |tick| {
            let word = tick as usize / 64;
            tick - before_word[word]
                - (holes.borrow().words[word] & ((1 << (tick % 64)) - 1)).count_ones()
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn counts_across_every_level() {
        let mut holes = Holes::with_room(1_000_000);
        for tick in (0..1_000_000).step_by(3) {
            holes.insert(tick);
        }
        for tick in (0..1_000_000).step_by(4099) {
            assert_eq!(holes.count_from(tick), 333_334 - tick.div_ceil(3));
            assert_eq!(holes.closed_up()(tick), tick - tick.div_ceil(3));
        }
    }
}
