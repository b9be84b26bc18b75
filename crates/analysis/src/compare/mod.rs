//! How far apart two workloads are. Every distance is from 0, for the same, to 1.

mod files;

use std::{
    collections::BTreeMap,
    fmt::{self, Formatter},
};

use iomold_doubts::Doubts;
use iomold_model::{BlockWorkload, Cell, Dimension, Locality, Model, StreamModel};
use iomold_units::{printable, table};
use serde::Serialize;

/// Measures besides the dimensions.
const MEASURES: [&str; 8] =
    ["joint", "miss_ratio", "working_set", "requests", "bytes", "duration", "load", "duplicates"];
const CACHE_SIZES: i32 = 20;

/// The distances between two models. It displays as text for people and serialises for programs.
#[derive(Debug, Serialize)]
pub struct Comparison {
    distance: f64,
    streams: Vec<Pair>,
    /// Streams that only one has.
    unmatched: Vec<String>,
    doubts: Doubts,
}

#[derive(Debug, Serialize)]
struct Pair {
    names: [String; 2],
    distance: f64,
    #[serde(serialize_with = "crate::summary::in_order")]
    dimensions: Vec<(&'static str, f64)>,
}

impl Comparison {
    /// The names of all that is measured.
    pub fn measures() -> impl Iterator<Item = &'static str> {
        Dimension::all().map(Dimension::name).chain(MEASURES).chain(files::MEASURES)
    }

    /// Pairs streams by name, or the only two. Measures that are `ignored` are left out.
    pub fn of(a: &Model, b: &Model, ignored: &[String]) -> Self {
        let is_only = a.streams.len() == 1 && b.streams.len() == 1;
        let partner = |model: &Model, stream: &StreamModel| {
            model.streams.iter().position(|other| is_only || other.name == stream.name)
        };
        let pair = |ours: &StreamModel| {
            let theirs = &b.streams[partner(b, ours)?];
            let mut dimensions = distances([ours, theirs], [a.duration_ns, b.duration_ns]);
            dimensions.retain(|(name, _)| ignored.iter().all(|ignored| ignored != name));
            let distance = dimensions.iter().map(|(_, distance)| *distance).fold(0.0, f64::max);
            Some(Pair { names: [ours.name.clone(), theirs.name.clone()], distance, dimensions })
        };
        let streams: Vec<Pair> = a.streams.iter().filter_map(pair).collect();
        let lonely = [(a, b), (b, a)].into_iter().flat_map(|(own, other)| {
            own.streams.iter().filter(move |stream| partner(other, stream).is_none())
        });
        let unmatched: Vec<String> = lonely.map(|stream| stream.name.clone()).collect();
        let least = if unmatched.is_empty() { 0.0 } else { 1.0 };
        Self {
            distance: streams.iter().map(|pair| pair.distance).fold(least, f64::max),
            streams,
            unmatched,
            doubts: Doubts::of_both(Doubts::of_model(a), Doubts::of_model(b)),
        }
    }

    /// Forgets the streams that fail `keep`, by their name in the first model.
    pub(crate) fn keep_only(&mut self, keep: impl Fn(&str) -> bool) {
        self.streams.retain(|pair| keep(&pair.names[0]));
        self.unmatched.retain(|name| keep(name));
    }

    /// The largest of all the distances.
    pub fn distance(&self) -> f64 {
        self.distance
    }
}

fn distances(streams: [&StreamModel; 2], durations_ns: [u64; 2]) -> Vec<(&'static str, f64)> {
    match (streams.map(StreamModel::block), streams.map(StreamModel::files)) {
        ([Some(a), Some(b)], _) => between_blocks(a.clone(), b.clone(), durations_ns),
        (_, [Some(a), Some(b)]) => files::between([a, b], durations_ns),
        _ => vec![("op", 1.0)],
    }
}

fn between_blocks(
    mut a: BlockWorkload,
    mut b: BlockWorkload,
    durations_ns: [u64; 2],
) -> Vec<(&'static str, f64)> {
    let mut axes = BlockWorkload::common_axes(&[&a, &b]);
    // A source that knows no value at all along a dimension says nothing about it.
    let knows = |workload: &BlockWorkload, dimension: Dimension| {
        let may_be_unknown =
            matches!(dimension, Dimension::Depth | Dimension::Think | Dimension::Process);
        !may_be_unknown || workload.cells().any(|(cell, _)| cell.bucket(dimension) > 0)
    };
    axes.retain(|axis| knows(&a, axis.dimension) && knows(&b, axis.dimension));
    a.conform_to(&axes);
    b.conform_to(&axes);

    let along = |dimension: Dimension| {
        (dimension.name(), over_cells([&a, &b], |cell| cell.bucket(dimension)))
    };
    let joint = over_cells([&a, &b], |cell| {
        let size =
            a.axis(Dimension::Size).and_then(|axis| axis.range(cell)?.start().checked_ilog2());
        let is_cold = cell.bucket(Dimension::Reuse) == 0;
        (cell.bucket(Dimension::Op), size, cell.bucket(Dimension::Jump), is_cold)
    });
    let localities = a.locality.as_ref().zip(b.locality.as_ref());
    let others = [
        Some(joint),
        localities.map(|(a, b)| miss_ratio(a, b)),
        localities.map(|(a, b)| relative(a.working_set_bytes, b.working_set_bytes)),
        Some(relative(a.total().count, b.total().count)),
        Some(relative(a.total().bytes, b.total().bytes)),
        Some(relative(durations_ns[0], durations_ns[1])),
        Some(load([&a, &b], durations_ns)),
        a.content
            .as_ref()
            .zip(b.content.as_ref())
            .map(|(a, b)| (a.duplicate_ratio() - b.duplicate_ratio()).abs()),
    ];
    let others = MEASURES.into_iter().zip(others).filter_map(|(name, found)| Some((name, found?)));
    axes.iter().map(|axis| along(axis.dimension)).chain(others).collect()
}

fn over_cells<K: Ord>(workloads: [&BlockWorkload; 2], class: impl Fn(Cell) -> K) -> f64 {
    variation(workloads.map(|workload| workload.cells().map(|(cell, count)| (class(cell), count))))
}

/// The share of requests that would have to change class.
fn variation<K: Ord>(sides: [impl Iterator<Item = (K, u64)>; 2]) -> f64 {
    let (mut counts, mut totals) = (BTreeMap::<K, [u64; 2]>::new(), [0_u64; 2]);
    for (side, classes) in sides.into_iter().enumerate() {
        for (class, count) in classes {
            for sum in [&mut counts.entry(class).or_default()[side], &mut totals[side]] {
                *sum = sum.saturating_add(count);
            }
        }
    }
    let share = |counts: &[u64; 2], side: usize| counts[side] as f64 / totals[side].max(1) as f64;
    let excess = |side: usize| {
        counts
            .values()
            .map(|n| (share(n, side) - share(n, 1 - side)).max(0.0))
            .fold(0.0, |a, b| a + b)
    };
    excess(0).max(excess(1)).min(1.0)
}

fn relative(a: u64, b: u64) -> f64 {
    a.abs_diff(b) as f64 / a.max(b).max(1) as f64
}

/// The mean difference, over LRU caches from a thousandth of the larger working set to all of it.
fn miss_ratio(a: &Locality, b: &Locality) -> f64 {
    let largest = a.working_set_bytes.max(b.working_set_bytes) as f64;
    let difference = |step: i32| {
        let bytes = (largest * 1000f64.powf(-f64::from(step) / f64::from(CACHE_SIZES - 1))) as u64;
        (a.miss_ratio(bytes) - b.miss_ratio(bytes)).abs()
    };
    (0..CACHE_SIZES).map(difference).sum::<f64>() / f64::from(CACHE_SIZES)
}

/// The mean difference in the share of requests that are out, at each share of the duration.
fn load(workloads: [&BlockWorkload; 2], durations_ns: [u64; 2]) -> f64 {
    const MOMENTS: u32 = 1000;
    let progress = |side: usize| {
        let (timeline, duration_ns) = (&workloads[side].timeline, durations_ns[side] as f64);
        let (total, window_ns) =
            (workloads[side].total().count.max(1) as f64, timeline.window_ns as f64);
        let (mut windows, mut done) = (timeline.windows().iter().peekable(), 0.0);
        (0..MOMENTS).map(move |moment| {
            let now = duration_ns * (f64::from(moment) + 0.5) / f64::from(MOMENTS) / window_ns;
            while let Some(window) = windows.next_if(|window| window.index as f64 + 1.0 <= now) {
                done += window.requests as f64;
            }
            let under_way = windows.peek().map_or(0.0, |window| {
                let length = (duration_ns / window_ns - window.index as f64).clamp(1e-12, 1.0);
                window.requests as f64 * ((now - window.index as f64) / length).clamp(0.0, 1.0)
            });
            (done + under_way) / total
        })
    };
    progress(0).zip(progress(1)).map(|(a, b)| (a - b).abs()).sum::<f64>() / f64::from(MOMENTS)
}

impl fmt::Display for Comparison {
    fn fmt(&self, out: &mut Formatter<'_>) -> fmt::Result {
        let figure = |distance: f64| format!("{:.1}%", 100.0 * distance);
        for Pair { names: [a, b], dimensions, .. } in &self.streams {
            let (a, b) = (printable(a), printable(b));
            writeln!(out, "{}", if a == b { a } else { format!("{a} and {b}") })?;
            let row = |&(name, distance): &(&str, f64)| {
                let bar = "#".repeat((24.0 * distance.sqrt()).round() as usize);
                [name.to_owned(), figure(distance), format!("{bar:<24}")]
            };
            table(out, &["", "distance", ""], 1, &dimensions.iter().map(row).collect::<Vec<_>>())?;
            writeln!(out)?;
        }
        if !self.unmatched.is_empty() {
            writeln!(out, "Only one of them has {}.", printable(&self.unmatched.join(", ")))?;
        }
        let all = self
            .streams
            .iter()
            .flat_map(|pair| pair.dimensions.iter().map(move |found| (pair, found)));
        let farthest = all.max_by(|(_, a), (_, b)| a.1.total_cmp(&b.1));
        match farthest.filter(|_| self.distance > 0.0 && self.unmatched.is_empty()) {
            Some((pair, (name, _))) => {
                let (distance, stream) = (figure(self.distance), printable(&pair.names[0]));
                writeln!(out, "Overall {distance}: the largest, along {name} in {stream}.")?;
            }
            None => writeln!(out, "Overall {}.", figure(self.distance))?,
        }
        write!(out, "{}", self.doubts)
    }
}
