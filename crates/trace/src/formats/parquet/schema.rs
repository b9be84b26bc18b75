//! What the reader and the writer agree on.

use iomold_events::Layer;

/// The key in the file's metadata for the wall-clock time of time zero.
pub(super) const ORIGIN_KEY: &str = "iomold.origin_unix_ns";

/// How many of the first columns every row must fill.
pub(super) fn required_columns(layer: Layer) -> usize {
    if layer == Layer::Block { 4 } else { 2 }
}
