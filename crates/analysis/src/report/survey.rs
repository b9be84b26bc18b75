//! What a trace shows and a model does not keep: where each request fell, and when exactly.

use std::collections::BTreeMap;

use foldhash::HashMap;
use iomold_events::{Batch, BlockOp, FileOp, Layer, StreamId, Timebase};
use iomold_model::{PAGE, StreamModel};

use super::{
    load::{Load, Tally},
    places::{Places, ROWS},
};

const COLUMNS: u64 = 512;
const FINEST_NS: u64 = 1_000_000;

/// Counts a trace's requests on a grid of time and address, whose cells double whenever one falls outside.
#[derive(Debug)]
pub struct Survey {
    start_ns: u64,
    streams: BTreeMap<StreamId, (String, Layer, Grid)>,
}

#[derive(Debug, Default)]
pub(super) struct Grid {
    /// How often the columns and the rows have doubled.
    time_shift: u32,
    row_shift: u32,
    /// The lowest and the highest.
    pages: Option<(u64, u64)>,
    tallies: HashMap<(u64, &'static str), Tally>,
    /// Reads and writes, by column and row.
    places: HashMap<(u64, u64), [u64; 2]>,
}

impl Survey {
    /// Before any event.
    pub fn new(timebase: Timebase) -> Self {
        Self { start_ns: timebase.start_ns, streams: BTreeMap::new() }
    }

    /// Adds the next batch.
    pub fn push(&mut self, batch: &Batch) {
        for stream in &batch.streams {
            let met = || (stream.name.clone(), stream.layer, Grid::default());
            self.streams.entry(stream.id).or_insert_with(met);
        }
        for request in &batch.requests {
            let Some((.., grid)) = self.streams.get_mut(&request.stream) else { continue };
            let moves_data = request.op.moves_data();
            let tally =
                Tally::of(if moves_data { request.size.into() } else { 0 }, request.latency_ns);
            let place = moves_data.then_some((request.offset, request.op == BlockOp::Write));
            grid.add(
                request.issued_ns.saturating_sub(self.start_ns),
                request.op.name(),
                tally,
                place,
            );
        }
        for late in &batch.late_completions {
            let Some((.., grid)) = self.streams.get_mut(&late.stream) else { continue };
            let time_ns = late.issued_ns.saturating_sub(self.start_ns);
            grid.add(time_ns, late.op.name(), Tally::of_latency(late.latency_ns), None);
        }
        for event in &batch.file_events {
            let Some((.., grid)) = self.streams.get_mut(&event.stream) else { continue };
            let moves_data = event.op.moves_data();
            let moved = event.transferred.filter(|_| moves_data);
            let tally = Tally::of(moved.unwrap_or(0), event.latency_ns);
            let place = event.offset.filter(|_| moves_data).zip(Some(event.op == FileOp::Write));
            grid.add(event.issued_ns.saturating_sub(self.start_ns), event.op.name(), tally, place);
        }
    }

    pub(super) fn of(&self, stream: &StreamModel) -> Option<&Grid> {
        let mut grids = self.streams.values();
        grids
            .find(|(name, layer, _)| *name == stream.name && *layer == stream.layer())
            .map(|found| &found.2)
    }
}

impl Grid {
    fn add(&mut self, time_ns: u64, op: &'static str, tally: Tally, place: Option<(u64, bool)>) {
        while (time_ns / FINEST_NS) >> self.time_shift >= COLUMNS {
            self.double(1, 0);
        }
        let column = (time_ns / FINEST_NS) >> self.time_shift;
        *self.tallies.entry((column, op)).or_default() += tally;

        let Some((offset, is_write)) = place else { return };
        let page = offset / PAGE;
        let (low, high) =
            self.pages.map_or((page, page), |(low, high)| (low.min(page), high.max(page)));
        self.pages = Some((low, high));
        while (high >> self.row_shift) - (low >> self.row_shift) >= ROWS {
            self.double(0, 1);
        }
        self.places.entry((column, page >> self.row_shift)).or_default()[usize::from(is_write)] +=
            1;
    }

    #[cold]
    fn double(&mut self, columns: u32, rows: u32) {
        (self.time_shift, self.row_shift) = (self.time_shift + columns, self.row_shift + rows);
        for ((column, op), tally) in std::mem::take(&mut self.tallies) {
            *self.tallies.entry((column >> columns, op)).or_default() += tally;
        }
        for ((column, row), [reads, writes]) in std::mem::take(&mut self.places) {
            let counts = self.places.entry((column >> columns, row >> rows)).or_default();
            *counts = [counts[0] + reads, counts[1] + writes];
        }
    }

    /// Of one column.
    pub(super) fn step_ns(&self) -> u64 {
        FINEST_NS << self.time_shift
    }

    pub(super) fn add_to_load(&self, load: &mut Load) {
        for (&(column, op), tally) in &self.tallies {
            load.add(column * self.step_ns(), op, *tally);
        }
    }

    pub(super) fn places(
        &self,
        title: &'static str,
        duration_ns: u64,
        columns: usize,
    ) -> Option<Places> {
        let (low, high) =
            self.pages.map(|(low, high)| (low >> self.row_shift, high >> self.row_shift))?;
        let columns = super::load::Columns::new(self.step_ns(), duration_ns, columns);
        let mut places = Places::linear(title, columns, low..=high, PAGE << self.row_shift);
        for (&(column, row), counts) in &self.places {
            let column = columns.of(column * self.step_ns());
            places.add(column, (row - low) as usize, counts.map(|count| count as f64));
        }
        Some(places)
    }
}
