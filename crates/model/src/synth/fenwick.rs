//! Running totals over a list that grows at its end.

#[derive(Debug, Default)]
pub(super) struct Fenwick {
    /// Entry `i` sums the values from `i & (i + 1)` to `i`.
    sums: Vec<u64>,
    total: u64,
}

impl Fenwick {
    pub(super) fn total(&self) -> u64 {
        self.total
    }

    #[inline]
    pub(super) fn push(&mut self, value: u64) {
        let index = self.sums.len();
        let children = (0..index.trailing_ones()).map(|level| self.sums[index - (1 << level)]);
        self.sums.push(value + children.sum::<u64>());
        self.total += value;
    }

    #[inline]
    pub(super) fn subtract(&mut self, mut index: usize, amount: u64) {
        self.total -= amount;
        while let Some(sum) = self.sums.get_mut(index) {
            *sum -= amount;
            index |= index + 1;
        }
    }

    pub(super) fn add(&mut self, mut index: usize, amount: u64) {
        self.total += amount;
        while let Some(sum) = self.sums.get_mut(index) {
            *sum += amount;
            index |= index + 1;
        }
    }

    /// The sum of the values after `index`.
    #[inline]
    pub(super) fn after(&self, index: usize) -> u64 {
        let (mut end, mut sum) = (index + 1, self.total);
        while end > 0 {
            sum -= self.sums[end - 1];
            end &= end - 1;
        }
        sum
    }

    /// The index whose value holds the unit that has `later` units after it, or else the first.
    #[inline]
    pub(super) fn find(&self, later: u64) -> usize {
        let (mut before, mut index) = (self.total.saturating_sub(later.saturating_add(1)), 0);
        let mut step = self.sums.len().next_power_of_two();
        while step > 0 {
            if let Some(&sum) = self.sums.get(index + step - 1).filter(|sum| **sum <= before) {
                (before, index) = (before - sum, index + step);
            }
            step /= 2;
        }
        index
    }
}

impl FromIterator<u64> for Fenwick {
    fn from_iter<I: IntoIterator<Item = u64>>(values: I) -> Self {
        let mut tree = Self::default();
        for value in values {
            tree.push(value);
        }
        tree
    }
}
