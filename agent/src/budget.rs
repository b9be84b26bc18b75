//! Holds the process to a share of a core: a token bucket of CPU time, and what to do as it empties.

use std::time::Duration;

use iomold_ebpf::ring::Gate;

/// The bucket holds what is earned in this long, so a burst that it can pay for is not sampled.
const BURST_NS: f64 = 1e9;
/// The gate opens again once the earnings of this long are saved. Most windows then get a slice.
const SLICE_NS: f64 = 1e8;
/// The longest wait for the requests that were in flight when the gate began to close.
const CLOSING_NS: u64 = 1_000_000_000;

/// What the capture knows when it asks what to do.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Reading {
    pub(crate) now_ns: u64,
    /// Of all the process's threads, so far.
    pub(crate) cpu_ns: u64,
    pub(crate) is_backed_up: bool,
    /// No block request from before this is still awaited.
    pub(crate) settled_ns: u64,
}

#[derive(Debug)]
pub(crate) struct Budget {
    share: f64,
    /// As the time that it takes to earn, and below zero in debt.
    saved_ns: f64,
    last: Option<Reading>,
    gate: Gate,
    shut_ns: u64,
}

impl Budget {
    pub(crate) fn new(share: f64) -> Self {
        Self { share, saved_ns: BURST_NS, last: None, gate: Gate::Open, shut_ns: 0 }
    }

    pub(crate) fn update(&mut self, reading: Reading) {
        let last = self.last.replace(reading).unwrap_or(reading);
        let earned_ns = reading.now_ns.saturating_sub(last.now_ns) as f64;
        let spent_ns = reading.cpu_ns.saturating_sub(last.cpu_ns) as f64 / self.share;
        self.saved_ns = (self.saved_ns + earned_ns - spent_ns).min(BURST_NS);

        let has_closed =
            reading.settled_ns > self.shut_ns || reading.now_ns > self.shut_ns + CLOSING_NS;
        self.gate = match self.gate {
            Gate::Open if self.saved_ns <= 0.0 || reading.is_backed_up => {
                self.shut_ns = reading.now_ns;
                Gate::Closing
            }
            Gate::Closing if has_closed => Gate::Closed,
            Gate::Closing | Gate::Closed if self.saved_ns >= SLICE_NS && !reading.is_backed_up => {
                Gate::Open
            }
            gate => gate,
        };
    }

    /// The first resort: the model's builder should sample.
    pub(crate) fn is_low(&self) -> bool {
        self.saved_ns < BURST_NS / 2.0
    }

    /// The second.
    pub(crate) fn gate(&self) -> Gate {
        self.gate
    }

    /// The last, which only the layers without a gate come to: the rings are left unread.
    pub(crate) fn is_overdrawn(&self) -> bool {
        self.saved_ns < -BURST_NS
    }

    /// How soon the gate may have to move.
    pub(crate) fn patience(&self) -> Duration {
        let shut_for_ns = self.last.map_or(0, |last| last.now_ns) - self.shut_ns;
        Duration::from_nanos(match self.gate {
            Gate::Open => u64::MAX,
            Gate::Closing if !self.is_overdrawn() => shut_for_ns.max(2_000_000),
            Gate::Closing | Gate::Closed => (SLICE_NS - self.saved_ns).max(1e7) as u64,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Of 100 simulated seconds: the share of a core that was used, and the shares of the time with
    /// the builder sampling and with the gate open. The costs are shares of a core.
    fn simulate(share: f64, [whole, sampling, ungated]: [f64; 3]) -> [f64; 3] {
        const STEP_NS: u64 = 1_000_000;
        const STEPS: u32 = 100_000;
        let (mut budget, mut reading) = (Budget::new(share), Reading::default());
        let (mut low, mut open) = (0, 0);
        for _ in 0..STEPS {
            let is_open = budget.gate() == Gate::Open;
            let gated = if budget.is_low() { sampling } else { whole };
            let cost =
                if budget.is_overdrawn() { 0.0 } else { ungated + gated * f64::from(is_open) };
            (low, open) = (low + u32::from(budget.is_low()), open + u32::from(is_open));
            reading.settled_ns = reading.now_ns;
            reading.now_ns += STEP_NS;
            reading.cpu_ns += (cost * STEP_NS as f64) as u64;
            budget.update(reading);
        }
        let part = |steps: u32| f64::from(steps) / f64::from(STEPS);
        [reading.cpu_ns as f64 / reading.now_ns as f64, part(low), part(open)]
    }

    #[test]
    fn each_resort_is_used_only_when_those_before_it_fall_short() {
        let [_, low, open] = simulate(0.1, [0.09, 0.06, 0.0]);
        assert!(low <= 0.0 && open >= 1.0);

        let [used, low, open] = simulate(0.1, [0.12, 0.08, 0.0]);
        assert!(used < 0.101 && (0.4..0.6).contains(&low) && open >= 1.0);

        let [used, _, open] = simulate(0.1, [0.8, 0.5, 0.0]);
        assert!((0.098..0.102).contains(&used) && (0.19..0.21).contains(&open));

        let [used, ..] = simulate(0.1, [0.0, 0.0, 0.7]);
        assert!((0.098..0.103).contains(&used));
    }

    #[test]
    fn full_rings_shut_the_gate_and_it_waits_for_requests_in_flight() {
        let mut budget = Budget::new(1.0);
        let mut gate_at = |now_ns, settled_ns| {
            budget.update(Reading { now_ns, cpu_ns: 0, is_backed_up: true, settled_ns });
            budget.gate()
        };
        assert_eq!(gate_at(10, 0), Gate::Closing);
        assert_eq!(gate_at(20, 5), Gate::Closing);
        assert_eq!(gate_at(30, 11), Gate::Closed);
    }
}
