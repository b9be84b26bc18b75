//! iomold's CSV columns, as Parquet.

mod read;
mod write;

pub(crate) use self::{read::ParquetReader, write::ParquetEncoder};

/// The columns, in order, and their types in a schema. The first four are required.
const COLUMNS: [(&str, Kind); 18] = [
    ("time_ns", Kind::Number),
    ("op", Kind::Text),
    ("offset", Kind::Number),
    ("size", Kind::Number),
    ("latency_ns", Kind::Number),
    ("flags", Kind::Text),
    ("stream", Kind::Text),
    ("process", Kind::Text),
    ("pid", Kind::Number),
    ("tid", Kind::Number),
    ("cgroup", Kind::Number),
    ("queue_ns", Kind::Number),
    ("in_flight", Kind::Number),
    ("error", Kind::Number),
    ("hashes", Kind::Text),
    ("waits_for_ns", Kind::Number),
    ("think_ns", Kind::Number),
    ("cause", Kind::Text),
];
const REQUIRED_COLUMNS: usize = 4;

/// The key in the file's metadata for the wall-clock time of time zero.
const ORIGIN_KEY: &str = "iomold.origin_unix_ns";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Kind {
    Number,
    Text,
}
