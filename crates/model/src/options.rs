//! What users can choose about a model.

use std::{num::NonZero, time::Duration};

use crate::{Axis, Buckets, Dimension, Unit};

/// How a model is built.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Options {
    /// In order, and the operation is always the first.
    axes: Vec<Axis>,
    /// The length of a window, unless there would be too many.
    pub window: Duration,
    /// Windows share a phase if, on every axis, at most this share of requests would have to move.
    pub similarity: f32,
    /// About how many cells a stream keeps. If absent, that depends on its number of requests.
    pub cells: Option<NonZero<usize>>,
    /// How many pages a stream follows before it samples them, at up to 64 bytes each.
    pub(crate) pages: usize,
    /// How many files a stream follows before it samples them, at up to 300 bytes each.
    pub(crate) files: usize,
    /// A pattern of file operations ends when its thread or client has been idle for longer.
    pub idle: Duration,
    /// Whether a file workload's tree has the names of its folders and files.
    pub keeps_names: bool,
    /// Leaves familiar requests out of the matrix.
    pub sampling: Option<Sampling>,
    /// Whether to sample, or sample harder, while the source says that it is backed up.
    pub samples_under_load: bool,
    /// Whether the models are made to be joined. They then keep a larger sample of their pages and
    /// files, which takes up to about 25 kB for each stream.
    pub makes_segments: bool,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            axes: Dimension::all().filter(|d| d.is_default()).map(Axis::from).collect(),
            window: Duration::from_secs(10),
            similarity: 0.15,
            cells: None,
            pages: 1 << 20,
            files: 1 << 19,
            idle: Duration::from_millis(50),
            keeps_names: false,
            sampling: None,
            samples_under_load: true,
            makes_segments: false,
        }
    }
}

impl Options {
    /// For a host in production: it follows fewer pages and files, in a tenth of the memory.
    pub fn frugal() -> Self {
        Self { pages: 1 << 16, files: 1 << 16, ..Self::default() }
    }

    /// The dimensions of the matrix, in order.
    pub fn axes(&self) -> &[Axis] {
        &self.axes
    }

    /// Adds a dimension, or cuts it anew. One whose values are codes keeps a bucket for each.
    pub fn include(&mut self, dimension: Dimension, buckets: Option<Buckets>) {
        let place = self.axes.binary_search_by_key(&dimension, |axis| axis.dimension);
        let place = place.unwrap_or_else(|place| {
            self.axes.insert(place, dimension.into());
            place
        });
        if let Some(buckets) = buckets.filter(|_| dimension.unit() != Unit::Code) {
            self.axes[place].buckets = buckets;
        }
    }

    /// Takes out a dimension other than the operation.
    pub fn exclude(&mut self, dimension: Dimension) {
        self.axes.retain(|axis| axis.dimension != dimension || dimension == Dimension::Op);
    }
}

/// How many requests are left out of the matrix. All still count in totals and reuse distances.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Sampling {
    /// From 0 to 0.99.
    pub discard: f64,
    /// What that is a share of.
    pub mode: SamplingMode,
}

/// What to do when too many requests are new.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SamplingMode {
    /// Keep them all: only the share of the familiar ones is discarded.
    Conservative,
    /// Discard the share of all requests: more of the familiar, and new ones if that is not enough.
    Progressive,
}
