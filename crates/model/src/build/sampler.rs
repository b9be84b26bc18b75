//! Chooses the requests that go into a matrix, and their weights. It serves any layer.

use super::bloom::Bloom;
use crate::{Sampling, SamplingMode};

/// The discards that progressive sampling may owe before it turns to new requests.
const MAX_ARREARS: f64 = 1024.0;

#[derive(Debug)]
pub(super) struct Sampler {
    bloom: Bloom,
    random: fastrand::Rng,
    /// One for each stratum, so that the weights of each add up to its count.
    lotteries: Vec<Lottery>,
    arrears: f64,
}

/// What sampling needs to know of a request.
#[derive(Clone, Copy, Debug)]
pub(super) struct Subject {
    pub(super) op: u8,
    pub(super) offset: u64,
    pub(super) size: u32,
    /// A small number. Only requests that share one stand for each other.
    pub(super) stratum: usize,
}

/// Of each round of requests, one is drawn and stands for the round. That is as unbiased as
/// tossing a coin for each, and steadier.
#[derive(Clone, Debug, Default)]
struct Lottery {
    round: u32,
    left: u32,
    winner: u32,
    /// The fraction of a request that rounds have been too short by.
    carry: f32,
}

impl Sampler {
    /// It knows at least the last `capacity` distinct requests for familiar.
    pub(super) fn new(capacity: usize) -> Self {
        let (bloom, random) = (Bloom::new(capacity), fastrand::Rng::with_seed(0));
        Self { bloom, random, lotteries: Vec::new(), arrears: 0.0 }
    }

    /// How many requests this one stands for: zero if it is discarded.
    #[inline]
    pub(super) fn weigh(&mut self, Sampling { discard, mode }: Sampling, subject: Subject) -> u64 {
        let Subject { op, offset, size, stratum } = subject;
        let is_progressive = mode == SamplingMode::Progressive;
        let mut weight = 1;
        if self.bloom.insert(op, offset, size) || is_progressive && self.arrears > MAX_ARREARS {
            if self.lotteries.len() <= stratum {
                self.lotteries.resize(stratum + 1, Lottery::default());
            }
            // Longer rounds pay off arrears, and so make room for new requests.
            let stretch = if is_progressive && self.arrears > 0.0 { 1.25 } else { 1.0 };
            let mean_round = || (stretch / (1.0 - discard.clamp(0.0, 0.99))) as f32;
            weight = self.lotteries[stratum].draw(mean_round, &mut self.random);
        }
        if is_progressive {
            self.arrears += discard - f64::from(weight == 0);
        }
        weight
    }
}

impl Lottery {
    #[inline]
    fn draw(&mut self, mean_round: impl Fn() -> f32, random: &mut fastrand::Rng) -> u64 {
        if self.left == 0 {
            // The first round is of one, so that no stratum goes unseen.
            self.carry += if self.round == 0 { 1.0 } else { mean_round() };
            self.round = (self.carry as u32).max(1);
            self.carry -= self.round as f32;
            (self.left, self.winner) = (self.round, random.u32(..self.round));
        }
        self.left -= 1;
        if self.left == self.winner { self.round.into() } else { 0 }
    }
}
