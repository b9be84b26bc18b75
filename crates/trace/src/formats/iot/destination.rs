//! Where decoded events go, and the streams that they may name.

use std::num::NonZero;

use foldhash::HashMap;
use iomold_events::{Batch, BlockRequest, FileDetails, FileEvent, Layer, Setting, StreamId};

/// Where decoded events go.
pub(super) trait Destination {
    /// Returns the stream's id here, unless it is not wanted.
    fn declare(
        &mut self,
        name: &str,
        setting: Setting,
        layer: Layer,
    ) -> Result<Option<StreamId>, String>;
    fn push(&mut self, request: BlockRequest, hashes: &[u64]) -> Result<(), String>;
    fn push_file(&mut self, event: &FileEvent, details: FileDetails<'_>) -> Result<(), String>;
    /// For everything else.
    fn extras(&mut self) -> &mut Batch;
}

/// The reader's id for each stream that the file has declared, unless it is not selected.
#[derive(Debug, Default)]
pub(super) struct Streams(pub(super) HashMap<u32, Option<StreamId>>);

impl Streams {
    #[inline]
    pub(super) fn get(&self, id: u32) -> Result<Option<StreamId>, String> {
        self.0.get(&id).copied().ok_or_else(|| format!("stream {id} was never declared"))
    }
}

pub(super) fn errno(number: u32) -> Result<Option<NonZero<u16>>, &'static str> {
    u16::try_from(number).map(NonZero::new).or(Err("an error number is too large"))
}
