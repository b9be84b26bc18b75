//! Turns shares into whole numbers without losing any.

/// Divides `total` among weights that add up to `whole`, as they are named one by one. Each gets
/// its share rounded up or down, and the parts add up exactly.
#[derive(Debug)]
pub(crate) struct Apportion {
    total: u64,
    whole: u64,
    carry: u64,
}

impl Apportion {
    pub(crate) fn new(total: u64, whole: u64) -> Self {
        Self::starting_at(total, whole, whole / 2)
    }

    /// With a random `carry`, every part is right on average.
    pub(crate) fn starting_at(total: u64, whole: u64, carry: u64) -> Self {
        let whole = whole.max(1);
        Self { total, whole, carry: carry % whole }
    }

    #[inline]
    pub(crate) fn part(&mut self, weight: u64) -> u64 {
        let owed = u128::from(weight) * u128::from(self.total) + u128::from(self.carry);
        let whole = u128::from(self.whole);
        if owed < whole {
            self.carry = owed as u64;
            return 0;
        }
        self.carry = (owed % whole) as u64;
        u64::try_from(owed / whole).unwrap_or(u64::MAX)
    }
}
