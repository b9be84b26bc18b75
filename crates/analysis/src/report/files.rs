//! What only streams of files have.

use std::{cmp::Reverse, collections::BTreeMap};

use iomold_model::{FileWorkload, Step};
use serde::Serialize;

use super::rounded;

const MAX_TRANSITIONS: usize = 120;
/// Of the files, in thousandths.
const BUSIEST: [u16; 17] =
    [0, 5, 10, 20, 30, 50, 75, 100, 150, 200, 300, 400, 500, 600, 700, 850, 1000];

#[derive(Serialize)]
pub(super) struct Files {
    /// From, to, and how often. `None` is the idle time between patterns.
    transitions: Vec<(Option<&'static str>, Option<&'static str>, u64)>,
    /// A share of each interval's files, the busiest, and their share of the operations.
    popularity: Vec<[f32; 2]>,
}

impl Files {
    pub(super) fn of(files: &FileWorkload) -> Self {
        let mut counts = BTreeMap::<_, u64>::new();
        for (steps, transition) in &files.patterns.transitions {
            let count =
                counts.entry(steps.map(|step| step.map(|Step { op, .. }| op.name()))).or_default();
            *count = count.saturating_add(transition.count);
        }
        let mut transitions: Vec<_> =
            counts.into_iter().map(|([from, to], count)| (from, to, count)).collect();
        transitions.sort_by_key(|(.., count)| Reverse(*count));
        transitions.truncate(MAX_TRANSITIONS);

        let point = |thousandths: u16| {
            let share = f64::from(thousandths) / 1000.0;
            [share, crate::summary::busiest_share(&files.intervals, |files| files as f64 * share)]
                .map(rounded)
        };
        let has_files = files.intervals.iter().any(|interval| !interval.classes.is_empty());
        Self {
            transitions,
            popularity: BUSIEST.into_iter().filter(|_| has_files).map(point).collect(),
        }
    }
}
