//! Orders a round of templates into interleaved sequential runs.
//!
//! A template says how far into a run its request was, and how long after the one that it continued.
//! So once a request is out, this decides whether its run goes on, and if so books a suitable template
//! for the turn that its lag names. A turn that nobody has booked starts a new run.

use std::collections::VecDeque;

use fastrand::Rng;

use super::{
    template::{NO_VALUE, Template, Want},
    urn::TemplateId,
};
use crate::recent::RECENT;

/// How many templates are searched for one that is like the last of its run.
const SEARCHED: usize = 24;

/// One request to be made.
#[derive(Clone, Copy, Debug)]
pub(super) struct Turn {
    pub(super) template: TemplateId,
    /// How many reads and writes ago the one that it is to continue was.
    pub(super) lag: Option<u8>,
}

#[derive(Debug)]
pub(super) struct Runs {
    /// For reads and for writes, the stages of a run. The first holds the templates that start one.
    stages: [Vec<Stage>; 2],
    /// Flushes, discards and the like.
    others: Vec<TemplateId>,
    booked: VecDeque<Option<(TemplateId, Tail)>>,
    /// Runs that ran out of templates, and can go on with the next round.
    waiting: VecDeque<Tail>,
    /// Reads and writes so far.
    clock: u64,
}

/// The templates for a range of places in a run.
#[derive(Clone, Debug)]
struct Stage {
    first: u64,
    templates: Vec<TemplateId>,
}

/// The last request of a run.
#[derive(Clone, Copy, Debug)]
struct Tail {
    template: TemplateId,
    clock: u64,
    length: u64,
}

impl Runs {
    pub(super) fn new(templates: &[Template]) -> Self {
        // No run may be longer than the longest that a template allows.
        let longest = templates
            .iter()
            .filter(|template| template.op.moves_data())
            .map(|template| template.run.high)
            .max();
        let too_long =
            longest.filter(|longest| *longest < u32::MAX.into()).map(|longest| longest + 1);
        let mut firsts: Vec<u64> =
            templates.iter().map(place_in_run).chain([1, 2]).chain(too_long).collect();
        firsts.sort_unstable();
        firsts.dedup();
        let stages: Vec<_> =
            firsts.iter().map(|&first| Stage { first, templates: Vec::new() }).collect();
        Self {
            stages: [stages.clone(), stages],
            others: Vec::new(),
            booked: vec![None; RECENT].into(),
            waiting: VecDeque::new(),
            clock: 0,
        }
    }

    /// Adds a turn for each template of `round`.
    pub(super) fn order(
        &mut self,
        round: &mut [TemplateId],
        templates: &[Template],
        random: &mut Rng,
        turns: &mut Vec<Turn>,
    ) {
        random.shuffle(round);
        for &id in round.iter() {
            let template = &templates[id as usize];
            match self.stages.get_mut(template.op as usize) {
                Some(stages) => stage_at(stages, place_in_run(template)).templates.push(id),
                None => self.others.push(id),
            }
        }
        for tail in std::mem::take(&mut self.waiting) {
            if self.is_recent(&tail) {
                self.follow(tail, templates, random);
            }
        }
        for left in (1..=round.len()).rev() {
            let other = (random.usize(..left) < self.others.len()).then(|| self.others.pop());
            turns.extend(match other.flatten() {
                Some(template) => Some(Turn { template, lag: None }),
                None => self.next_turn(templates, random),
            });
        }
    }

    fn next_turn(&mut self, templates: &[Template], random: &mut Rng) -> Option<Turn> {
        let (template, previous) = self
            .take_booked()
            .or_else(|| Some((self.take_starter(random)?, None)))
            .or_else(|| self.revive(templates))
            .or_else(|| (0..RECENT).find_map(|_| self.take_booked()))
            .or_else(|| {
                Some((self.stages.iter_mut().flatten().find_map(|s| s.templates.pop())?, None))
            })?;
        self.clock += 1;
        let lag = previous.map(|tail| (self.clock - tail.clock).min(RECENT as u64) as u8);
        // A run that had to skip stages goes on from where its template belongs.
        let length = previous
            .map_or(1, |tail| tail.length + 1)
            .max(place_in_run(&templates[template as usize]));
        self.follow(Tail { template, clock: self.clock, length }, templates, random);
        Some(Turn { template, lag })
    }

    fn take_booked(&mut self) -> Option<(TemplateId, Option<Tail>)> {
        self.booked.push_back(None);
        self.booked.pop_front()?.map(|(template, tail)| (template, Some(tail)))
    }

    fn take_starter(&mut self, random: &mut Rng) -> Option<TemplateId> {
        let [reads, writes] = self.stages.each_mut().map(|stages| &mut stages[0].templates);
        let is_read = random.usize(..(reads.len() + writes.len()).max(1)) < reads.len();
        if is_read { reads.pop() } else { writes.pop() }
    }

    /// With no run left to start, the latest that has ended goes on after all, with the nearest template.
    fn revive(&mut self, templates: &[Template]) -> Option<(TemplateId, Option<Tail>)> {
        let op = |tail: &Tail| templates[tail.template as usize].op as usize;
        let has_templates =
            self.stages.each_ref().map(|stages| stages.iter().any(|s| !s.templates.is_empty()));
        let latest =
            self.waiting.iter().rposition(|tail| has_templates[op(tail)] && self.is_recent(tail));
        let tail = self.waiting.remove(latest?)?;
        let stages = &mut self.stages[op(&tail)];
        let next = stage_index(stages, tail.length + 1);
        let (earlier, later) = stages.split_at_mut(next);
        let mut nearest = later.iter_mut().chain(earlier.iter_mut().rev());
        Some((nearest.find_map(|stage| stage.templates.pop())?, Some(tail)))
    }

    fn is_recent(&self, tail: &Tail) -> bool {
        self.clock - tail.clock < RECENT as u64
    }

    /// Books the next template of a run, unless it ends here.
    fn follow(&mut self, tail: Tail, templates: &[Template], random: &mut Rng) {
        let last = &templates[tail.template as usize];
        let stages = &mut self.stages[last.op as usize];
        let goes_on = random.f64() < chance_to_go_on(stages, tail.length);
        let choice = &mut stage_at(stages, tail.length + 1).templates;
        if !goes_on || choice.is_empty() {
            if self.waiting.len() == RECENT {
                self.waiting.pop_front();
            }
            return self.waiting.push_back(tail);
        }
        let near = choice.len().saturating_sub(SEARCHED);
        let is_like = |id: &TemplateId| templates[*id as usize].reuse_kind == last.reuse_kind;
        let place =
            choice[near..].iter().rposition(is_like).map_or(choice.len() - 1, |at| near + at);
        let template = choice.swap_remove(place);

        let lag = templates[template as usize]
            .lag
            .known()
            .map_or(1, |lag| lag.low.clamp(1, RECENT as u64));
        let soonest = (lag - 1).saturating_sub(self.clock - tail.clock) as usize;
        // Whoever had the turn has a longer lag, whose bucket is wider, and can wait.
        let mut booking = Some((template, tail));
        for turn in (soonest..RECENT).chain((0..soonest).rev()) {
            booking = std::mem::replace(&mut self.booked[turn], booking);
            if booking.is_none() {
                break;
            }
        }
    }
}

fn place_in_run(template: &Template) -> u64 {
    match template.run {
        _ if !template.is_sequential => 1,
        Want { high: NO_VALUE, .. } => 2,
        Want { low, .. } => low.clamp(2, u32::MAX.into()),
    }
}

fn stage_index(stages: &[Stage], place: u64) -> usize {
    stages.partition_point(|stage| stage.first <= place) - 1
}

fn stage_at(stages: &mut [Stage], place: u64) -> &mut Stage {
    &mut stages[stage_index(stages, place)]
}

/// A stage's templates, divided by its length, are enough for that many runs. The chance is such that
/// all stages run out together.
fn chance_to_go_on(stages: &[Stage], length: u64) -> f64 {
    let runs_through = |index: usize| {
        let Stage { first, templates } = &stages[index];
        templates.len() as f64
            / stages.get(index + 1).map_or(*first, |next| next.first - first) as f64
    };
    let index = stage_index(stages, length);
    match stages.get(index + 1) {
        Some(next) if next.first == length + 1 => {
            runs_through(index + 1) / runs_through(index).max(1e-9)
        }
        Some(_) => 1.0,
        None => {
            let arrivals = runs_through(index - 1).min(runs_through(index));
            1.0 - arrivals / stages[index].templates.len().max(1) as f64
        }
    }
}
