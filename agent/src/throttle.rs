//! Moves the probes' gate as the budget says, and fetches what they count meanwhile.

use std::time::Duration;

use iomold_ebpf::ring::Gate;
use iomold_events::Batch;

use crate::{
    Error,
    block::Tallies,
    budget::{Budget, Reading},
    clock,
    layer::LayerSource,
    ring::Levels,
    streams::Streams,
};

/// A tally is dated by its start, so this is how far a request can seem early.
const TALLY_NS: u64 = 100_000_000;

pub(crate) struct Throttle {
    pub(crate) budget: Budget,
    tallies: Tallies,
}

/// The parts of a capture that a throttle acts on.
pub(crate) struct Parts<'a> {
    pub(crate) levels: &'a Levels,
    pub(crate) layers: &'a mut [Box<dyn LayerSource>],
    pub(crate) streams: &'a mut Streams,
    pub(crate) batch: &'a mut Batch,
}

impl Throttle {
    pub(crate) fn new(share: f64, tallies: Tallies) -> Self {
        Self { budget: Budget::new(share), tallies }
    }

    pub(crate) fn patience(&self) -> Duration {
        let is_counting = self.budget.gate() != Gate::Open;
        self.budget.patience().min(Duration::from_nanos(if is_counting {
            TALLY_NS
        } else {
            u64::MAX
        }))
    }

    /// For when all records before `read_ns` are in.
    pub(crate) fn steer(
        &mut self,
        now_ns: u64,
        read_ns: u64,
        parts: Parts<'_>,
    ) -> Result<(), Error> {
        let Parts { levels, layers, streams, batch } = parts;
        let before = self.budget.gate();
        let is_settled = layers.iter().all(|layer| !layer.obeys_gate() || layer.is_idle(read_ns));
        self.budget.update(Reading {
            now_ns,
            cpu_ns: clock::cpu_ns(),
            is_backed_up: levels.is_backed_up(),
            settled_ns: if is_settled { read_ns } else { 0 },
        });
        let gate = self.budget.gate();
        batch.is_backed_up |= self.budget.is_low();
        if gate != before {
            levels.set_gate(gate);
        }
        match (before, gate) {
            (Gate::Open, Gate::Open) => {}
            (Gate::Open, _) => self.tallies.since_ns = now_ns,
            (_, Gate::Open) => {
                if before == Gate::Closed {
                    for layer in layers {
                        layer.resume_after_gate();
                    }
                }
                self.tallies.take(now_ns, streams, batch)?;
            }
            _ if now_ns >= self.tallies.since_ns + TALLY_NS && !self.budget.is_overdrawn() => {
                self.tallies.take(now_ns, streams, batch)?;
            }
            _ => {}
        }
        Ok(())
    }

    /// For when the probes have been detached.
    pub(crate) fn finish(&mut self, streams: &mut Streams, batch: &mut Batch) -> Result<(), Error> {
        self.tallies.take(u64::MAX, streams, batch)
    }
}
