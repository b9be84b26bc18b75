//! A sorted list in short pieces.
//!
//! Synthesis spends most of its time finding a page's neighbours and replacing a few of them. Two
//! binary searches and one splice do that at a fraction of a `BTreeMap`'s cost.

const MAX_PIECE: usize = 128;

/// Values in order of distinct keys.
#[derive(Debug)]
pub(super) struct SortedList<T> {
    /// Every key in a piece is less than its bound, and at least that of the piece before.
    bounds: Vec<u64>,
    pieces: Vec<Vec<(u64, T)>>,
    len: usize,
}

impl<T: Copy> SortedList<T> {
    pub(super) fn from_sorted(entries: &[(u64, T)]) -> Self {
        let mut pieces: Vec<_> = entries.chunks(MAX_PIECE / 2).map(<[_]>::to_vec).collect();
        let firsts = pieces.iter().skip(1).map(|piece| piece[0].0);
        let bounds: Vec<u64> = firsts.chain([u64::MAX]).collect();
        pieces.resize(bounds.len(), Vec::new());
        Self { bounds, pieces, len: entries.len() }
    }

    pub(super) fn len(&self) -> usize {
        self.len
    }

    /// Where `key` is or would be. It is less than `u64::MAX`.
    #[inline]
    fn find(&self, key: u64) -> (usize, usize) {
        let piece = self.bounds.partition_point(|bound| *bound <= key);
        (piece, self.pieces[piece].partition_point(|(other, _)| *other < key))
    }

    /// The entries whose keys are at least `key`.
    #[inline]
    pub(super) fn from(&self, key: u64) -> impl Iterator<Item = (u64, T)> {
        let (mut piece, place) = self.find(key);
        let mut entries = self.pieces[piece][place..].iter();
        std::iter::from_fn(move || {
            loop {
                if let Some(entry) = entries.next() {
                    return Some(*entry);
                }
                piece += 1;
                entries = self.pieces.get(piece)?.iter();
            }
        })
    }

    pub(super) fn values_mut(&mut self) -> impl Iterator<Item = &mut T> {
        self.pieces.iter_mut().flatten().map(|(_, value)| value)
    }

    /// Removes the entries from `key` on for as long as `removes` says so. It may edit the one that
    /// it stops at.
    #[inline]
    pub(super) fn remove_while(&mut self, key: u64, mut removes: impl FnMut(u64, &mut T) -> bool) {
        let (mut piece, mut place) = self.find(key);
        while let Some(entries) = self.pieces.get_mut(piece) {
            let kept = entries[place..].iter_mut().position(|(key, value)| !removes(*key, value));
            self.len -= entries.drain(place..kept.map_or(entries.len(), |kept| place + kept)).len();
            if kept.is_some() {
                return;
            }
            if entries.is_empty() && piece + 1 < self.pieces.len() {
                self.pieces.remove(piece);
                self.bounds.remove(piece);
            } else {
                piece += 1;
            }
            place = 0;
        }
    }

    /// Replaces the value of a key that is there already.
    #[inline]
    pub(super) fn insert(&mut self, key: u64, value: T) {
        let (piece, place) = self.find(key);
        let entries = &mut self.pieces[piece];
        if let Some((_, old)) = entries.get_mut(place).filter(|(other, _)| *other == key) {
            *old = value;
            return;
        }
        entries.insert(place, (key, value));
        self.len += 1;
        if entries.len() == MAX_PIECE {
            let later = entries.split_off(MAX_PIECE / 2);
            self.bounds.insert(piece, later[0].0);
            self.pieces.insert(piece + 1, later);
        }
    }
}
