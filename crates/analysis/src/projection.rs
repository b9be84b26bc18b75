//! A matrix summed over all but a few dimensions.

use std::{
    collections::BTreeMap,
    fmt::{self, Formatter},
    ops::RangeInclusive,
};

use iomold_doubts::Doubts;
use iomold_events::{Flags, Layer};
use iomold_model::{Axis, BlockWorkload, Cell, Dimension, Model, StreamModel};
use iomold_units::{count, counted, percent, printable, table};
use serde::Serialize;

use crate::{fit::Fit, label::Label};

/// Which requests to count, and by what.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Query {
    /// The dimensions to keep.
    pub by: Vec<Dimension>,
    /// Only requests that meet all of these.
    pub conditions: Vec<Condition>,
    /// Only the requests of this phase, counting from 1.
    pub phase: Option<usize>,
}

/// Something that a request's bucket must meet.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Condition {
    /// It holds this value, or has none.
    Holds(Dimension, Option<u64>),
    /// It starts among these values.
    StartsIn(Dimension, RangeInclusive<u64>),
    /// It has all of these flags, and perhaps more.
    Flagged(Flags),
}

/// Why a model cannot answer a query.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum QueryError {
    /// It was built without a dimension.
    #[error("the model has no dimension {0}; build it with --dimensions +{0}")]
    NoDimension(&'static str),
    /// It has no block stream.
    #[error("only the block layer has a matrix")]
    NoMatrix,
    /// No stream has that many phases.
    #[error("there is no phase {asked}; they are numbered from 1 to {most}")]
    NoPhase {
        /// Its number.
        asked: usize,
        /// The highest number.
        most: usize,
    },
}

/// The answer to a [`Query`]. It displays as text for people and serialises for programs.
#[derive(Debug, Serialize)]
pub struct Projection {
    dimensions: Vec<&'static str>,
    streams: Vec<Stream>,
    doubts: Doubts,
}

#[derive(Debug, Serialize)]
struct Stream {
    name: String,
    count: u64,
    /// Of all the stream's requests.
    share: f64,
    cells: Vec<Row>,
    #[serde(skip_serializing_if = "Option::is_none")]
    fit: Option<Fit>,
}

#[derive(Debug, Serialize)]
struct Row {
    buckets: Vec<Label>,
    count: u64,
    share: f64,
}

impl Query {
    /// Every dimension that it names.
    pub fn dimensions(&self) -> impl Iterator<Item = Dimension> {
        self.by.iter().copied().chain(self.conditions.iter().map(Condition::dimension))
    }

    /// Answers for every stream of `model`.
    pub fn project(&self, model: &Model) -> Result<Projection, QueryError> {
        let blocks = model.streams.iter().filter_map(|stream| Some((stream, stream.block()?)));
        let phases = blocks.clone().map(|(_, workload)| workload.phases.len());
        if blocks.clone().count() == 0 && !model.streams.is_empty() {
            return Err(QueryError::NoMatrix);
        }
        let most = phases.max().unwrap_or(0);
        if let Some(asked) = self.phase.filter(|asked| !(1..=most).contains(asked)) {
            return Err(QueryError::NoPhase { asked, most });
        }
        let mut doubts = Doubts::of_model(model);
        doubts.keep_layers(|layer| layer == Layer::Block);
        Ok(Projection {
            doubts,
            dimensions: self.by.iter().map(|dimension| dimension.name()).collect(),
            streams: blocks
                .map(|(stream, workload)| self.stream(stream, workload))
                .collect::<Result<_, _>>()?,
        })
    }

    fn stream(&self, stream: &StreamModel, workload: &BlockWorkload) -> Result<Stream, QueryError> {
        let axis = |dimension: Dimension| {
            workload.axis(dimension).ok_or(QueryError::NoDimension(dimension.name()))
        };
        let axes: Vec<&Axis> = self.dimensions().map(axis).collect::<Result<_, _>>()?;
        let (kept, tested) = axes.split_at(self.by.len());

        let phases = workload.phases.iter().zip(1..);
        let phases = phases.filter(|(_, number)| self.phase.is_none_or(|asked| asked == *number));
        let mut counts = BTreeMap::<Vec<u16>, u64>::new();
        for (cell, count) in phases.flat_map(|(matrix, _)| matrix.cells()) {
            if self
                .conditions
                .iter()
                .zip(tested)
                .all(|(condition, axis)| condition.holds(axis, cell))
            {
                let buckets = kept.iter().map(|axis| cell.bucket(axis.dimension));
                *counts.entry(buckets.collect()).or_default() += count;
            }
        }
        let selected: u64 = counts.values().sum();
        let row = |(buckets, &count): (&Vec<u16>, &u64)| Row {
            buckets: kept
                .iter()
                .zip(buckets)
                .map(|(axis, b)| Label::of(workload, axis, *b))
                .collect(),
            count,
            share: count as f64 / selected as f64,
        };
        let fit = <[_; 1]>::try_from(kept).ok().and_then(|[axis]: [&Axis; 1]| {
            Fit::of(
                axis.dimension,
                counts.iter().map(|(b, count)| (axis.buckets.range(b[0]), *count)),
            )
        });
        let all: u64 = workload.cells().map(|(_, count)| count).sum();
        Ok(Stream {
            name: stream.name.clone(),
            count: selected,
            share: selected as f64 / all.max(1) as f64,
            cells: counts.iter().map(row).collect(),
            fit,
        })
    }
}

impl Condition {
    fn dimension(&self) -> Dimension {
        match self {
            Self::Holds(dimension, _) | Self::StartsIn(dimension, _) => *dimension,
            Self::Flagged(_) => Dimension::Flags,
        }
    }

    fn holds(&self, axis: &Axis, cell: Cell) -> bool {
        let start = axis.range(cell).map(|range| *range.start());
        match self {
            Self::Holds(dimension, value) => axis.buckets.bucket(*value) == cell.bucket(*dimension),
            Self::StartsIn(_, values) => start.is_some_and(|start| values.contains(&start)),
            Self::Flagged(flags) => {
                start.is_some_and(|bits| Flags::from_bits_truncate(bits as u8).contains(*flags))
            }
        }
    }
}

impl fmt::Display for Projection {
    fn fmt(&self, out: &mut Formatter<'_>) -> fmt::Result {
        const BAR: f64 = 24.0;
        let header = [&self.dimensions[..], &["requests", "share", ""]].concat();
        for (index, stream) in self.streams.iter().enumerate() {
            let (name, requests) =
                (printable(&stream.name), counted(stream.count, "request", "requests"));
            let blank = if index > 0 { "\n" } else { "" };
            writeln!(out, "{blank}{name}: {requests}, {} of all", percent(stream.share))?;
            let largest = stream.cells.iter().map(|row| row.share).fold(0.0, f64::max);
            let row = |row: &Row| {
                let bar = "#".repeat((BAR * row.share / largest).round() as usize);
                let figures = [count(row.count), percent(row.share), format!("{bar:<24}")];
                row.buckets.iter().map(Label::to_string).chain(figures).collect::<Vec<_>>()
            };
            let rows: Vec<_> = stream.cells.iter().map(row).collect();
            table(out, &header, self.dimensions.len(), &rows)?;
            if let Some(fit) = &stream.fit {
                writeln!(out, "\n  fit: {fit}")?;
            }
        }
        write!(out, "{}", self.doubts)
    }
}
