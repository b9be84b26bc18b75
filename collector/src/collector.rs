//! Cuts one source's events into consecutive models.

use std::time::Duration;

use iomold_model::Builder;
use iomold_trace::Batch;

use crate::{Sealed, Store, StoreError, archiver::Archiver};

/// When models are sealed.
#[derive(Clone, Copy, Debug)]
pub struct Schedule {
    every_ns: u64,
    end_ns: u64,
}

impl Schedule {
    /// A seal after each `interval`, for a source that runs for `duration` if that is known. The
    /// last model takes in any overrun, which would otherwise make a sliver of its own.
    pub fn new(interval: Duration, duration: Option<Duration>) -> Self {
        let nanoseconds = |span: Duration| u64::try_from(span.as_nanos()).unwrap_or(u64::MAX);
        Self {
            every_ns: nanoseconds(interval).max(1),
            end_ns: duration.map_or(u64::MAX, nanoseconds),
        }
    }

    fn first_after(self, time_ns: u64) -> u64 {
        let next_ns = (time_ns / self.every_ns + 1).saturating_mul(self.every_ns);
        if next_ns < self.end_ns { next_ns } else { u64::MAX }
    }
}

/// Builds models from one source and stores them.
#[derive(Debug)]
pub struct Collector {
    builder: Builder,
    archiver: Archiver,
    schedule: Schedule,
    next_seal_ns: u64,
    until_ns: u64,
}

impl Collector {
    /// Starts collecting for `host`, whose times count from zero.
    pub fn start(store: Store, host: &str, builder: Builder, schedule: Schedule) -> Self {
        Self {
            builder,
            archiver: Archiver::start(store, host.to_owned()),
            schedule,
            next_seal_ns: schedule.first_after(0),
            until_ns: 0,
        }
    }

    /// Adds the next batch, and may take requests out of it. This never waits for the store.
    pub fn push(&mut self, batch: &mut Batch) {
        self.until_ns = batch.until_ns;
        if batch.until_ns < self.next_seal_ns {
            return self.builder.push(batch);
        }
        let seal_ns =
            std::mem::replace(&mut self.next_seal_ns, self.schedule.first_after(batch.until_ns));
        let rest = batch.split_off(seal_ns);
        self.builder.push(batch);
        // While the store is behind, the open model simply gets longer: bounded, and nothing lost.
        if !self.archiver.is_busy() {
            self.archiver.submit(self.builder.seal(seal_ns));
        }
        self.builder.push(&rest);
    }

    /// Seals the open model and waits until all are stored.
    pub fn finish(mut self) -> Result<Sealed, StoreError> {
        self.archiver.finish(self.builder.seal(self.until_ns))
    }
}

#[cfg(test)]
mod tests {
    use std::fs::{self, File};

    use iomold_model::{Model, Options};
    use iomold_trace::{BlockOp, BlockRequest, StreamId, Timebase};

    use super::*;

    const SECOND: u64 = 1_000_000_000;

    /// Feeds a request a second, in batches of 7, for 63 s of a run that was to last 60.
    fn collect(root: &std::path::Path, between_batches: impl Fn(&Collector)) -> Collector {
        let schedule = Schedule::new(Duration::from_secs(20), Some(Duration::from_mins(1)));
        let store = Store::open(root.to_str().unwrap()).unwrap();
        let builder = Builder::new(Timebase::at(Some(0)), Options::default());
        let mut collector = Collector::start(store, "db1", builder, schedule);
        for first in (0..63).step_by(7) {
            let mut batch = Batch::default();
            let request = |second: u64| {
                BlockRequest::new(StreamId(0), second * SECOND, BlockOp::Read, 0, 512)
            };
            batch.requests.extend((first..first + 7).map(request));
            batch.until_ns = (first + 7) * SECOND;
            collector.push(&mut batch);
            between_batches(&collector);
        }
        collector
    }

    /// Each stored model's start and length in seconds, and its requests.
    fn stored(last: &Sealed) -> Vec<(u64, u64, u64)> {
        let summarise = |entry: std::io::Result<fs::DirEntry>| {
            let model = Model::read(File::open(entry.unwrap().path()).unwrap()).unwrap();
            let block = model.streams[0].block().unwrap();
            let start = model.start_unix_ns.unwrap() as u64 / SECOND;
            (start, model.duration_ns / SECOND, block.ops[&BlockOp::Read].load.count)
        };
        let mut models: Vec<_> =
            fs::read_dir(last.path.parent().unwrap()).unwrap().map(summarise).collect();
        models.sort_unstable();
        assert_eq!(models.len() as u64, last.earlier + 1);
        models
    }

    #[test]
    fn models_adjoin_exactly_and_the_overrun_makes_no_sliver() {
        let root = tempfile::tempdir().unwrap();
        let collector = collect(root.path(), |collector| {
            while collector.archiver.is_busy() {
                std::thread::yield_now();
            }
        });
        assert_eq!(stored(&collector.finish().unwrap()), [(0, 20, 20), (20, 20, 20), (40, 23, 23)]);
    }

    #[test]
    fn a_failing_store_makes_a_longer_model_and_loses_nothing() {
        let root = tempfile::tempdir().unwrap();
        let obstacle = root.path().join("models");
        fs::write(&obstacle, "").unwrap();
        let collector = collect(root.path(), |_| {});
        fs::remove_file(&obstacle).unwrap();
        assert_eq!(stored(&collector.finish().unwrap()), [(0, 20, 20), (20, 43, 43)]);
    }

    #[test]
    fn a_store_that_fails_to_the_end_is_an_error() {
        let root = tempfile::tempdir().unwrap();
        fs::write(root.path().join("models"), "").unwrap();
        let error = collect(root.path(), |_| {}).finish().unwrap_err();
        assert!(error.to_string().contains("host=db1"), "{error}");
    }
}
