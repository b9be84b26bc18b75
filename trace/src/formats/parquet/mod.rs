//! iomold's CSV columns, as Parquet.

mod read;
mod write;

pub(crate) use self::{read::ParquetReader, write::ParquetEncoder};
use crate::Layer;

/// The key in the file's metadata for the wall-clock time of time zero.
const ORIGIN_KEY: &str = "iomold.origin_unix_ns";

/// How many of the first columns every row must fill.
fn required_columns(layer: Layer) -> usize {
    if layer == Layer::Block { 4 } else { 2 }
}
