//! Tells new requests from familiar ones, in fixed memory.

use iomold_locality::scramble;

/// Each word holds 32 slots of two bits: set in this generation, and set in the one before.
const THIS_GENERATION: u64 = 0x5555_5555_5555_5555;
const SIZE_WORDS: usize = 1 << 10;

/// A Bloom filter in three partitions. One is keyed by operation and size, which have so few values
/// that a new size is hardly ever missed. Two are keyed by the offset as well.
#[derive(Debug)]
pub(super) struct Bloom {
    partitions: [Box<[u64]>; 3],
    /// Keys that this generation has room for.
    room: usize,
}

impl Bloom {
    /// It remembers the last `capacity` distinct requests at least, and takes about 3% of new ones
    /// for familiar.
    pub(super) fn new(capacity: usize) -> Self {
        let words = (capacity / 4).next_power_of_two();
        let partitions = [SIZE_WORDS, words, words].map(|words| vec![0; words].into());
        Self { partitions, room: 4 * words }
    }

    /// Adds a request, and says whether it was familiar.
    #[inline]
    pub(super) fn insert(&mut self, op: u8, offset: u64, size: u32) -> bool {
        let kind = scramble(u64::from(op) << 32 | u64::from(size));
        let whole = scramble(kind ^ offset);
        let mut in_all = 0b11;
        for (words, hash) in self.partitions.iter_mut().zip([kind, whole, whole >> 32]) {
            let (word, shift) =
                (&mut words[(hash as usize / 32) & (words.len() - 1)], hash % 32 * 2);
            in_all &= *word >> shift;
            *word |= 1 << shift;
        }
        self.room -= usize::from(in_all & 1 == 0);
        if self.room == 0 {
            self.age();
        }
        in_all != 0
    }

    /// Forgets the older generation, so that the filter never fills up.
    #[cold]
    fn age(&mut self) {
        let words = self.partitions.iter_mut().flatten();
        for word in words {
            *word = (*word & THIS_GENERATION) << 1;
        }
        self.room = 4 * self.partitions[1].len();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_never_saturates_and_never_forgets_the_recent() {
        let mut bloom = Bloom::new(4096);
        for round in 0..100 {
            let offsets = round * 2000..(round + 1) * 2000;
            let mistaken = offsets.clone().filter(|offset| bloom.insert(0, *offset, 512)).count();
            assert!(mistaken < 100, "round {round}: {mistaken}");
            let forgotten = offsets.filter(|offset| !bloom.insert(0, *offset, 512)).count();
            assert!(forgotten < 40, "round {round}: {forgotten}");
        }
        assert!(!bloom.insert(0, 199_999, 1024) && !bloom.insert(1, 199_999, 512));
    }
}
