//! What a cache in front of block streams would do.
//!
//! `pages` turns requests into accesses. Each `simulation` of one policy and size takes those, and so
//! does the `curve` of LRU, which answers for all sizes at once.

mod curve;
mod lists;
mod memory;
mod numbers;
mod pages;
mod policy;
mod question;
mod report;
mod simulation;
#[cfg(test)]
mod tests;

use iomold_doubts::{DoubtCounter, Doubts};
use iomold_events::Batch;
use iomold_model::Model;
pub use question::{CachePolicy, CacheQuestion};
pub use report::{CacheReport, least_lru};

use crate::{
    curve::Curve,
    pages::{Access, Pages, Touch},
    question::{SMALLEST, sizes},
    report::{Outcome, Source},
    simulation::Simulation,
};

/// So many accesses are fetched from memory together.
const CHUNK: usize = 128;
const MAX_MEMORY: u64 = 8 << 30;

/// Why a question has no answer.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum CacheError {
    /// There are no accesses.
    #[error("the input has no block reads or writes, or the sample has none of them")]
    Empty,
    /// A policy goes by content, and there is none.
    #[error("{0} needs content hashes; record with --content-hash")]
    NoContent(&'static str),
    /// A sample of addresses would part the copies of a block.
    #[error("{0} cannot be sampled, since a sample would leave out most duplicates")]
    Unsampleable(&'static str),
    /// There are too many pages.
    #[error(
        "following every page would take over 8 GiB; try --sample 1%, or fewer policies and sizes"
    )]
    TooLarge,
}

/// Answers a [`CacheQuestion`] in one pass over a trace.
#[derive(Debug)]
pub struct CacheStudy {
    question: CacheQuestion,
    doubts: DoubtCounter,
    /// Those that were only counted are among them.
    requests: u64,
    pages: Pages,
    curve: Option<Curve>,
    simulations: Vec<Simulation>,
    /// For curves: caches that have never been full, each with the next size to be split off it.
    /// Until a cache fills, its size has no bearing on its state.
    unbounded: Vec<(Simulation, u64)>,
}

impl CacheStudy {
    /// Before any event.
    pub fn new(question: CacheQuestion) -> Result<Self, CacheError> {
        let CacheQuestion { policies, sizes, sample, .. } = &question;
        if let Some(policy) = policies.iter().find(|policy| policy.needs_content() && *sample < 1.0)
        {
            return Err(CacheError::Unsampleable(policy.name()));
        }
        let has_curve = policies.contains(&CachePolicy::Lru)
            && (sizes.is_empty() || question.target_hit_ratio.is_some());
        let new = |policy: &CachePolicy, size: u64| Simulation::new(*policy, size, &question);
        let simulations =
            policies.iter().flat_map(|policy| sizes.iter().map(|size| new(policy, *size)));
        let needs_ladder = |policy: &&CachePolicy| {
            sizes.is_empty() && (**policy != CachePolicy::Lru || question.writes_back)
        };
        let unbounded =
            policies.iter().filter(needs_ladder).map(|policy| (new(policy, u64::MAX), SMALLEST));
        Ok(Self {
            doubts: DoubtCounter::default(),
            requests: 0,
            pages: Pages::new(*sample),
            curve: has_curve.then(|| Curve::new(*sample)),
            simulations: simulations.collect(),
            unbounded: unbounded.collect(),
            question,
        })
    }

    /// Answers from the model's reuse distances, if they suffice. Otherwise a study needs a trace
    /// that is drawn from it.
    pub fn of_model(model: &Model, question: &CacheQuestion) -> Option<CacheReport> {
        let mut localities =
            model.streams.iter().filter_map(|stream| stream.block()?.locality.as_ref());
        let (locality, None) = (localities.next()?, localities.next()) else { return None };
        let is_plain = question.policies == [CachePolicy::Lru] && !question.writes_back;
        let report = is_plain.then(|| CacheReport::of_locality(locality, question))?;
        Some(report.qualified_by(Doubts::of_model(model), block_requests(model)))
    }

    /// Adds the next batch.
    pub fn push(&mut self, batch: &Batch) -> Result<(), CacheError> {
        self.doubts.push(batch);
        let tallied = batch.tallies.iter().map(|tally| tally.requests);
        self.requests =
            tallied.fold(self.requests + batch.requests.len() as u64, u64::saturating_add);
        self.pages.meet(batch);
        let mut touches = Vec::with_capacity(CHUNK);
        for request in &batch.requests {
            for address in self.pages.count(request) {
                touches.extend(self.pages.expect(request, address));
                if touches.len() == CHUNK {
                    self.take_all(&mut touches, batch)?;
                }
            }
        }
        self.take_all(&mut touches, batch)
    }

    fn take_all(&mut self, touches: &mut Vec<Touch<'_>>, batch: &Batch) -> Result<(), CacheError> {
        for touch in &mut *touches {
            self.pages.number(touch);
            if let Some(curve) = &self.curve {
                curve.prefetch(touch.page);
            }
            for simulation in &self.simulations {
                simulation.prefetch(touch.page);
            }
        }
        for touch in touches.drain(..) {
            let access = self.pages.access(&touch, batch);
            self.take(access)?;
        }
        Ok(())
    }

    #[inline]
    fn take(&mut self, access: Access) -> Result<(), CacheError> {
        if access.is_new_to_anything {
            self.make_room()?;
        }
        if let Some(curve) = &mut self.curve {
            curve.take(access);
        }
        let unbounded = self.unbounded.iter_mut().map(|(simulation, _)| simulation);
        for simulation in self.simulations.iter_mut().chain(unbounded) {
            simulation.take(access, self.pages.contents());
        }
        Ok(())
    }

    fn make_room(&mut self) -> Result<(), CacheError> {
        let known = self.pages.known();
        for (simulation, next) in &mut self.unbounded {
            while simulation.would_fill(*next, known, &self.question) {
                self.simulations.push(simulation.resized(*next, &self.question));
                *next *= 2;
            }
        }
        let each = 64 + 20 * (self.simulations.len() + self.unbounded.len()) as u64;
        if (known.pages + known.contents) * each > MAX_MEMORY {
            Err(CacheError::TooLarge)
        } else {
            Ok(())
        }
    }

    /// For events that were drawn from `model`. The answer has its doubts.
    pub fn finish_drawn_from(self, model: &Model) -> Result<CacheReport, CacheError> {
        Ok(self.finish(true)?.qualified_by(Doubts::of_model(model), block_requests(model)))
    }

    /// `is_synthetic` says that the events were drawn from a model.
    pub fn finish(mut self, is_synthetic: bool) -> Result<CacheReport, CacheError> {
        let (question, pages) = (&self.question, &self.pages);
        if pages.known().pages == 0 {
            return Err(CacheError::Empty);
        }
        if let Some(policy) = question
            .policies
            .iter()
            .find(|policy| policy.needs_content() && pages.known().contents == 0)
        {
            return Err(CacheError::NoContent(policy.name()));
        }
        let sizes = sizes(question, pages.working_set_bytes());
        for (simulation, next) in &self.unbounded {
            let larger = sizes.iter().filter(|size| *size >= next);
            self.simulations.extend(larger.map(|size| simulation.resized(*size, question)));
        }
        let outcome = |policy: CachePolicy, size: u64| -> Option<Outcome> {
            let simulated =
                self.simulations.iter().find(|one| (one.policy, one.size_bytes) == (policy, size));
            simulated
                .map(|one| one.outcome(pages))
                .or_else(|| Some(self.curve.as_ref()?.outcome(size)))
        };
        let outcomes = question
            .policies
            .iter()
            .flat_map(|policy| sizes.iter().filter_map(move |size| outcome(*policy, *size)));
        let source = if is_synthetic { Source::Synthetic } else { Source::Trace };
        let report = CacheReport::new(source, question, pages, outcomes, self.curve.as_ref());
        Ok(report.qualified_by(self.doubts.doubts(), self.requests))
    }
}

fn block_requests(model: &Model) -> u64 {
    let blocks = model.streams.iter().filter_map(|stream| Some(stream.block()?.total().count));
    blocks.fold(0, u64::saturating_add)
}
