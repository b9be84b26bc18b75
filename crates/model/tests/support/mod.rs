//! Workloads whose nature is known, and a judge of fidelity that shares no code with the model.

#![allow(dead_code, unused_imports, reason = "each test and benchmark uses a part")]

pub(crate) mod files;
mod measures;
mod workloads;

use iomold_events::{Batch, BlockRequest, Setting, Stream, StreamId, Timebase};
use iomold_model::{BlockWorkload, Builder, Model, Options, Synthesizer};

pub(crate) use self::{measures::*, workloads::*};

pub(crate) fn model_of(requests: impl Iterator<Item = BlockRequest>, options: Options) -> Model {
    let (mut builder, mut batch) = (Builder::new(Timebase::default(), options), Batch::default());
    batch.streams.push(Stream::new(StreamId(0), "disk".to_owned(), Setting::default()));
    let mut requests = requests.peekable();
    while requests.peek().is_some() {
        batch.requests.extend(requests.by_ref().take(4096));
        batch.until_ns = batch.requests.last().map_or(0, |last| last.issued_ns + 1);
        builder.push(&batch);
        batch.clear();
    }
    builder.seal(batch.until_ns)
}

pub(crate) fn synthesise(model: &Model, seed: u64) -> impl Iterator<Item = BlockRequest> {
    let mut synthesizer = Synthesizer::new(model, seed);
    let next_batch = move || {
        let mut batch = Batch::default();
        synthesizer.read(&mut batch).then_some(batch.requests)
    };
    std::iter::from_fn(next_batch).flatten()
}

pub(crate) fn block(model: &Model) -> &BlockWorkload {
    model.streams[0].block().expect("it has block requests")
}
