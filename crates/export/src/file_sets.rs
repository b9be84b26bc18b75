//! Filebench's sets of files and folders. A set has a fixed number of names, and a run ends with an
//! error as soon as none is left to create, or none to remove.

/// Filebench holds 1,048,576 names in all, with the folders above them.
pub(crate) const MAX_NAMES: u64 = 200_000;

/// A set in which each cycle makes so many names, and removes so many.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Turnover {
    pub(crate) made: u64,
    pub(crate) removed: u64,
}

impl Turnover {
    /// Enough for one cycle in any order, and for chance: Filebench draws which names exist at first.
    const SPARE: u64 = 200;

    pub(crate) fn is_empty(self) -> bool {
        self.made + self.removed == 0
    }

    /// How many cycles the largest set would last.
    pub(crate) fn most_cycles(self) -> u64 {
        let drift = self.made.abs_diff(self.removed);
        (MAX_NAMES * 9 / 10).checked_div(drift).unwrap_or(u64::MAX)
    }

    /// The names that last for so many cycles, and the percentage of them that exist at first.
    pub(crate) fn names_for(self, cycles: u64) -> (u64, u64) {
        let needed =
            |more: u64, fewer: u64| more.saturating_sub(fewer) * cycles * 21 / 20 + Self::SPARE;
        let (existing, free) = (needed(self.removed, self.made), needed(self.made, self.removed));
        let percent = (100 * existing / (existing + free)).clamp(1, 99);
        ((100 * existing).div_ceil(percent).max((100 * free).div_ceil(100 - percent)), percent)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_set_outlasts_its_run_and_fits() {
        for (made, removed) in [(0, 1), (1, 0), (3, 2), (20, 20), (100, 0), (0, 100)] {
            let turnover = Turnover { made, removed };
            for cycles in [1, 77, turnover.most_cycles().min(1 << 30)] {
                let (names, percent) = turnover.names_for(cycles);
                let at_first = (names * percent / 100).cast_signed();
                let at_last =
                    at_first + (made.cast_signed() - removed.cast_signed()) * cycles.cast_signed();
                assert!(
                    (100..names.cast_signed() - 100).contains(&at_last),
                    "{turnover:?} {cycles}"
                );
                assert!(names <= MAX_NAMES, "{turnover:?} {cycles}");
            }
        }
    }
}
