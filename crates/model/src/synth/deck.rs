//! Deals cards without replacement, so that every cell is drawn exactly as often as it is due.

use fastrand::Rng;
use iomold_events::BlockOp;

use super::card::Card;
use crate::{BlockWorkload, Cell, Dimension, Matrix, Sizes, apportion::Apportion, thin::Thinner};

const OPS: usize = BlockOp::ALL.len();

/// A place in [`Decks::cards`].
pub(super) type CardId = u32;

#[derive(Debug)]
pub(super) struct Decks {
    pub(super) cards: Vec<Card>,
    /// By phase and operation.
    decks: Vec<[Deck; OPS]>,
}

#[derive(Debug, Default)]
struct Deck {
    copies: Vec<(CardId, u64)>,
    total: u64,
}

impl Decks {
    /// The timeline's counts are exact and a matrix's may be sampled, so the timeline decides.
    pub(super) fn new(workload: &BlockWorkload) -> Self {
        let mut decks: Vec<[Deck; OPS]> = workload.phases.iter().map(|_| <_>::default()).collect();
        let mut due = vec![[0u64; OPS]; decks.len()];
        for (span, _) in workload.timeline.spans() {
            let due = due[usize::from(span.phase)].iter_mut().zip(BlockOp::ALL);
            due.for_each(|(due, op)| *due = due.saturating_add(span.load(op).count));
        }
        let (mut cards, sizes) = (Vec::new(), Sizes::of(workload));
        let mut add = |deck: &mut Deck, (cell, count): (Cell, u64)| {
            deck.copies.push((cards.len() as CardId, count));
            deck.total += count;
            cards.push(Card::new(workload, &sizes, cell));
        };
        let mut stand_ins: [Option<Matrix>; OPS] = Default::default();
        for ((matrix, decks), due) in workload.phases.iter().zip(&mut decks).zip(due) {
            for ((deck, due), op) in decks.iter_mut().zip(due).zip(BlockOp::ALL) {
                matrix.cells().filter(|(cell, _)| cell.op() == op).for_each(|cell| add(deck, cell));
                if deck.total == 0 && due > 0 {
                    let stand_in =
                        stand_ins[op as usize].get_or_insert_with(|| of_all_phases(workload, op));
                    stand_in.cells().for_each(|cell| add(deck, cell));
                }
                let mut shares = Apportion::new(due, std::mem::replace(&mut deck.total, due));
                deck.copies.iter_mut().for_each(|(_, count)| *count = shares.part(*count));
            }
        }
        Self { cards, decks }
    }

    /// Each card with the number of times that it will be dealt.
    pub(super) fn copies(&self) -> impl Iterator<Item = (&Card, u64)> + Clone {
        let copies = self.decks.iter().flatten().flat_map(|deck| &deck.copies);
        copies.map(|&(id, count)| (&self.cards[id as usize], count))
    }

    /// Takes an even cross-section of what is left of a deck.
    pub(super) fn deal(
        &mut self,
        (phase, op): (u16, BlockOp),
        count: u64,
        random: &mut Rng,
        hand: &mut Vec<CardId>,
    ) {
        let deck = &mut self.decks[usize::from(phase)][op as usize];
        if count == 0 {
            return;
        }
        let mut shares = Apportion::starting_at(count, deck.total, random.u64(..));
        deck.total -= count;
        for (id, left) in &mut deck.copies {
            let dealt = shares.part(*left);
            *left -= dealt;
            hand.extend(std::iter::repeat_n(*id, dealt as usize));
        }
    }
}

/// For a phase that lacks the operation, as one may once windows have been joined.
fn of_all_phases(workload: &BlockWorkload, op: BlockOp) -> Matrix {
    let mut matrix: Matrix = workload.cells().filter(|(cell, _)| cell.op() == op).collect();
    Thinner::default().thin(&mut matrix, 128);
    let bare = (Cell::default().with_code(Dimension::Op, op as u8), 1);
    matrix.extend((matrix.requests() == 0).then_some(bare));
    matrix
}
