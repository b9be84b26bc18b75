//! Bursts of operations between idle times, as a Markov chain.

use std::collections::{BTreeMap, BinaryHeap};

use iomold_events::FileOp;

use super::Step;
use crate::Distribution;

/// Of the search for the likeliest paths.
const MAX_BRANCHES: usize = 20_000;

/// Which steps follow which.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Patterns {
    /// A pattern ends when its thread or client has been idle for longer.
    pub idle_ns: u64,
    /// From one step to the next. `None` is a pattern's start, or its end.
    pub transitions: BTreeMap<[Option<Step>; 2], Transition>,
    /// From each call of the stream to the next, unless it is idle in between.
    pub gaps_ns: Option<Distribution>,
}

/// How often one step follows another.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Transition {
    /// In all.
    pub count: u64,
    /// On the file that the pattern used last.
    pub on_same_file: u64,
}

/// A path through the chain, from a start to an end or to where it comes round again.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Pattern {
    /// Each operation, with the mean number of times that it is done in a row.
    pub ops: Vec<(FileOp, f64)>,
    /// Whether it goes back to one of them instead of ending.
    pub repeats: bool,
    /// Of all patterns, those that begin this way.
    pub share: f64,
}

impl Transition {
    pub(crate) fn add(&mut self, other: Self) {
        self.count = self.count.saturating_add(other.count);
        self.on_same_file = self.on_same_file.saturating_add(other.on_same_file);
    }
}

impl Patterns {
    /// The likeliest paths, until they cover `coverage` of all patterns or number `most`.
    pub fn significant(&self, coverage: f64, most: usize) -> Vec<Pattern> {
        let mut rows = BTreeMap::<Option<FileOp>, BTreeMap<Option<FileOp>, f64>>::new();
        for (steps, transition) in &self.transitions {
            let [from, to] = steps.map(|step| step.map(|step| step.op));
            *rows.entry(from).or_default().entry(to).or_default() += transition.count as f64;
        }
        let ways_on = |from: Option<FileOp>| {
            rows.get(&from).into_iter().flatten().filter(move |(to, _)| **to != from)
        };
        let leaving =
            |from: Option<FileOp>| ways_on(from).map(|(_, count)| count).sum::<f64>().max(1.0);
        let in_a_row = |op: FileOp| {
            let again = rows.get(&Some(op)).and_then(|row| row.get(&Some(op)));
            (op, 1.0 + again.unwrap_or(&0.0) / leaving(Some(op)))
        };

        // Positive floats sort as their bits do. A path is over once it says whether it repeats.
        let mut paths = BinaryHeap::from([(1_f64.to_bits(), Vec::new(), None)]);
        let (mut found, mut covered, mut branches) = (Vec::new(), 0.0, 0);
        while let Some((share, ops, ending)) =
            paths.pop().filter(|_| covered < coverage && found.len() < most)
        {
            let (share, last) = (f64::from_bits(share), ops.last().copied());
            if let Some(repeats) = ending {
                covered += share;
                found.push(Pattern {
                    ops: ops.into_iter().map(in_a_row).collect(),
                    repeats,
                    share,
                });
                continue;
            }
            let (mut going_back, leaving) = (0.0, leaving(last));
            for (to, count) in ways_on(last).take(MAX_BRANCHES.saturating_sub(branches)) {
                let part = share * count / leaving;
                branches += 1;
                match *to {
                    None => paths.push((part.to_bits(), ops.clone(), Some(false))),
                    Some(op) if ops.contains(&op) => going_back += part,
                    Some(op) => paths.push((part.to_bits(), [&ops[..], &[op]].concat(), None)),
                }
            }
            if going_back > 0.0 {
                paths.push((going_back.to_bits(), ops, Some(true)));
            }
        }
        found
    }
}
