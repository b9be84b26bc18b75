//! Makes events on one thread and uses them on another, with a progress bar.

use std::{
    cell::OnceCell,
    sync::mpsc,
    thread,
    time::{Duration, Instant},
};

use anyhow::Result;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use iomold_doubts::Doubts;
use iomold_events::{Batch, Timebase};
use iomold_model::{Builder, Model, Options, Synthesizer};
use iomold_trace::Progress;

use crate::terminal;

/// Work that ends sooner than this shows no bar.
const BAR_DELAY: Duration = Duration::from_millis(500);

/// Fills a batch, or returns false at the end.
type Read<'a> = Box<dyn FnMut(&mut Batch) -> Result<bool> + Send + 'a>;

pub(crate) struct Pipeline<'a> {
    timebase: Timebase,
    read: Read<'a>,
    extent: Extent,
    /// Copies of those that were logged.
    pub(crate) warnings: Option<mpsc::Receiver<String>>,
}

/// What progress is measured against.
pub(crate) enum Extent {
    Bytes(Progress),
    Requests(u64),
}

impl<'a> Pipeline<'a> {
    pub(crate) fn new(
        timebase: Timebase,
        extent: Extent,
        read: impl FnMut(&mut Batch) -> Result<bool> + Send + 'a,
    ) -> Self {
        Self { timebase, read: Box::new(read), extent, warnings: None }
    }

    /// The events that are drawn from `model`. Its doubts become their notes.
    pub(crate) fn drawn_from(model: &'a Model, seed: u64) -> Self {
        let mut synthesizer = Synthesizer::new(model, seed);
        let (timebase, extent) = (synthesizer.timebase(), Extent::Requests(model.requests()));
        let mut notes = inherited_notes(model);
        Self::new(timebase, extent, move |batch| {
            let has_more = synthesizer.read(batch);
            batch.notes.append(&mut notes);
            Ok(has_more)
        })
    }

    pub(crate) fn timebase(&self) -> Timebase {
        self.timebase
    }

    pub(crate) fn into_model(self, options: Options) -> Result<Model> {
        self.into_model_with(options, |_| ())
    }

    /// `watch` sees each batch too.
    pub(crate) fn into_model_with(
        self,
        options: Options,
        mut watch: impl FnMut(&Batch),
    ) -> Result<Model> {
        let (mut builder, mut end_ns) = (Builder::new(self.timebase, options), 0);
        self.for_each(|batch| {
            builder.push(batch);
            watch(batch);
            end_ns = batch.until_ns;
            Ok(())
        })?;
        Ok(builder.seal(end_ns))
    }

    /// `consume` runs on this thread. Returns the number of requests.
    pub(crate) fn for_each(self, mut consume: impl FnMut(&Batch) -> Result<()>) -> Result<u64> {
        let Self { mut read, extent, warnings, .. } = self;
        drop(warnings);
        let (bar, started, mut requests) = (OnceCell::new(), Instant::now(), 0);
        thread::scope(|scope| {
            let (filled, arriving) = mpsc::sync_channel(8);
            let (emptied, returning) = mpsc::channel();
            let reader = scope.spawn(move || {
                loop {
                    let mut batch: Batch = returning.try_recv().unwrap_or_default();
                    if !read(&mut batch)? || filled.send(batch).is_err() {
                        return Ok(());
                    }
                }
            });
            for batch in arriving {
                consume(&batch)?;
                requests += batch.events() as u64;
                let _ = emptied.send(batch);
                if started.elapsed() > BAR_DELAY {
                    bar.get_or_init(|| extent.bar()).set_position(match &extent {
                        Extent::Bytes(progress) => progress.done(),
                        Extent::Requests(_) => requests,
                    });
                }
            }
            let outcome = reader.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic));
            outcome.map(|()| requests)
        })
    }
}

/// What qualifies events that are drawn from `model`, which have no losses or tallies of their own.
pub(crate) fn inherited_notes(model: &Model) -> Vec<String> {
    let doubts = Doubts::of_model(model);
    doubts.texts().map(|text| format!("drawn from a model ({text})")).collect()
}

impl Extent {
    fn bar(&self) -> ProgressBar {
        let (length, template) = match self {
            Self::Requests(total) => {
                (Some(*total), "{wide_bar} {human_pos} of {human_len} requests, {eta} left")
            }
            Self::Bytes(progress) if progress.total().is_some() => {
                (progress.total(), "{wide_bar} {binary_bytes} of {binary_total_bytes}, {eta} left")
            }
            Self::Bytes(_) => (None, "{spinner} {binary_bytes} read"),
        };
        let bar = length.map_or_else(ProgressBar::no_length, ProgressBar::new);
        let style = ProgressStyle::with_template(template).expect("the templates are valid");
        terminal::show(bar).with_style(style).with_finish(ProgressFinish::AndClear)
    }
}
