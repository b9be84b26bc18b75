//! File workloads whose nature is known, and judges that share no code with the model.

mod measures;
mod validity;
mod workloads;

use iomold_events::{Batch, FileDetails, FileEvent, Layer, Setting, Stream, StreamId, Timebase};
use iomold_model::{Builder, FileWorkload, Model, Options, Synthesizer};

pub(crate) use self::{measures::*, validity::*, workloads::*};

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Event {
    pub(crate) event: FileEvent,
    pub(crate) paths: [Vec<u8>; 2],
}

pub(crate) fn events_of(batch: &Batch) -> impl Iterator<Item = Event> {
    batch.file_events.iter().map(|event| {
        let FileDetails { path, other_path, .. } = batch.details_of(event);
        Event { event: *event, paths: [path.to_vec(), other_path.to_vec()] }
    })
}

pub(crate) fn model_of(
    layer: Layer,
    events: impl IntoIterator<Item = Event>,
    options: Options,
) -> Model {
    let (mut builder, mut batch) = (Builder::new(Timebase::default(), options), Batch::default());
    batch.streams.push(Stream::new(StreamId(0), "files".to_owned(), Setting::default()).at(layer));
    for Event { mut event, paths: [path, other_path] } in events {
        (event.stream, batch.until_ns) = (StreamId(0), event.issued_ns + 1);
        batch.push_file(event, FileDetails { path: &path, other_path: &other_path, hashes: &[] });
        if batch.events() == 4096 {
            builder.push(&batch);
            batch.clear();
        }
    }
    builder.push(&batch);
    builder.seal(batch.until_ns)
}

pub(crate) fn synthesise(model: &Model, seed: u64) -> Vec<Event> {
    let (mut synthesizer, mut batch, mut events) =
        (Synthesizer::new(model, seed), Batch::default(), Vec::new());
    while synthesizer.read(&mut batch) {
        events.extend(events_of(&batch));
    }
    events
}

pub(crate) fn files(model: &Model) -> &FileWorkload {
    model.streams[0].files().expect("it has files")
}
