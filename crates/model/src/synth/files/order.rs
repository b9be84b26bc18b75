//! Draws an interval's steps without replacement, in an order that follows the Markov chain.

use std::collections::BTreeMap;

use fastrand::Rng;

use crate::{FileWorkload, Interval, Step};

/// The place of a pattern's start and end among the steps.
const BREAK: usize = 0;

#[derive(Debug)]
pub(super) struct Order {
    /// Sorted, after the break.
    steps: Vec<Option<Step>>,
    /// For each step, the ways on from it.
    ways: Vec<Vec<Way>>,
    /// How many more of each the interval has.
    left: Vec<u64>,
    /// The steps of the interval.
    present: Vec<usize>,
    current: usize,
    pub(super) requests: u64,
    pub(super) calls: u64,
}

#[derive(Clone, Copy, Debug)]
struct Way {
    to: usize,
    /// Of all that arrive there, the share that come this way.
    affinity: f64,
    on_same_file: f32,
}

/// The next step.
#[derive(Clone, Copy, Debug)]
pub(super) struct NextStep {
    pub(super) step: Step,
    pub(super) is_on_same_file: bool,
    /// If it starts a pattern: how many more the interval has, with this one.
    pub(super) patterns: Option<u64>,
}

impl Order {
    pub(super) fn new(workload: &FileWorkload) -> Self {
        let steps: Vec<_> =
            [None].into_iter().chain(workload.steps().into_keys().map(Some)).collect();
        let mut arrivals = BTreeMap::<Option<Step>, f64>::new();
        for ([_, to], transition) in &workload.patterns.transitions {
            *arrivals.entry(*to).or_default() += transition.count as f64;
        }
        let mut ways = vec![Vec::new(); steps.len()];
        for (pair, transition) in
            workload.patterns.transitions.iter().filter(|found| found.1.count > 0)
        {
            if let [Ok(from), Ok(to)] = pair.map(|step| steps.binary_search(&step)) {
                let (count, same) = (transition.count as f64, transition.on_same_file as f64);
                ways[from].push(Way {
                    to,
                    affinity: count / arrivals[&pair[1]],
                    on_same_file: (same / count) as f32,
                });
            }
        }
        Self {
            left: vec![0; steps.len()],
            steps,
            ways,
            present: Vec::new(),
            current: BREAK,
            requests: 0,
            calls: 0,
        }
    }

    pub(super) fn begin(&mut self, interval: &Interval) {
        self.present.clear();
        for (step, count) in &interval.steps {
            if let Ok(place) = self.steps.binary_search(&Some(*step)) {
                self.left[place] = *count;
                self.present.push(place);
            }
        }
        // One that is due to start has been paid for.
        self.left[BREAK] = interval.patterns.saturating_sub((self.current == BREAK).into());
        (self.requests, self.calls) =
            (interval.requests(), interval.count(|step| step.starts_call));
    }

    /// A step that is not possible now is put off for as long as there is any other.
    pub(super) fn draw(
        &mut self,
        random: &mut Rng,
        is_possible: impl Fn(Step) -> bool,
    ) -> Option<NextStep> {
        if self.requests == 0 {
            return None;
        }
        let (mut way, mut patterns) = (self.follow(random, &is_possible), None);
        if way.is_some_and(|way| way.to == BREAK) {
            patterns = Some(self.left[BREAK]);
            (self.current, self.left[BREAK]) = (BREAK, self.left[BREAK] - 1);
            way = self.follow(random, &is_possible).filter(|way| way.to != BREAK);
        }
        let any = |random: &mut Rng, is_picky: bool| {
            let is_open =
                |place: &&usize| !is_picky || self.steps[**place].is_some_and(&is_possible);
            pick(
                random,
                self.present.iter().filter(is_open).map(|place| (*place, self.left[*place] as f64)),
            )
        };
        let to =
            way.map(|way| way.to).or_else(|| any(random, true)).or_else(|| any(random, false))?;
        let step = self.steps[to]?;
        (self.current, self.left[to], self.requests) = (to, self.left[to] - 1, self.requests - 1);
        self.calls -= u64::from(step.starts_call);
        Some(NextStep {
            step,
            is_on_same_file: way.is_none_or(|way| random.f32() < way.on_same_file),
            patterns,
        })
    }

    fn follow(&self, random: &mut Rng, is_possible: impl Fn(Step) -> bool) -> Option<Way> {
        let open = self.ways[self.current]
            .iter()
            .filter(|way| self.steps[way.to].is_none_or(&is_possible));
        pick(random, open.map(|way| (*way, way.affinity * self.left[way.to] as f64)))
    }
}

pub(super) fn pick<T>(
    random: &mut Rng,
    weighted: impl Iterator<Item = (T, f64)> + Clone,
) -> Option<T> {
    let weighted = weighted.filter(|(_, weight)| *weight > 0.0);
    let mut rest = random.f64() * weighted.clone().map(|(_, weight)| weight).sum::<f64>();
    let mut last = None;
    for (item, weight) in weighted {
        (last, rest) = (Some(item), rest - weight);
        if rest < 0.0 {
            break;
        }
    }
    last
}
