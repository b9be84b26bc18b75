//! Makes everything that is stored of a segment, from one source's batches.

mod excerpts;
mod stalls;
mod windows;

use std::{collections::HashMap, io, ops::RangeInclusive, time::Duration};

use iomold_events::{Batch, Timebase};
use iomold_model::{Builder, Model, Options, PAGE, PageHistory};
use iomold_rpc::{
    HostName,
    v1::{SegmentStart, Window},
};

pub(crate) use self::excerpts::Excerpt;
use self::{excerpts::Excerpts, windows::Windows};
use crate::store::{Name, ObjectKind};

/// What is made of the events.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Modelling {
    /// How models are built.
    pub options: Options,
    /// Which raw events are archived too.
    pub traces: Option<Traces>,
}

impl Modelling {
    /// With these fields.
    pub fn new(options: Options, traces: Option<Traces>) -> Self {
        Self { options, traces }
    }
}

/// Which raw events are archived.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Traces {
    /// All.
    Always,
    /// Those around a slow request.
    Around {
        /// A request is slow if it takes this long.
        latency: Duration,
        /// How much is kept before it and after it.
        margin: Duration,
    },
}

#[derive(Debug)]
pub(crate) struct Segment {
    pub(crate) host: HostName,
    pub(crate) name: Name,
    pub(crate) model: Model,
    /// For each block stream that moved data, the bytes that no earlier segment had touched.
    pub(crate) new_bytes: HashMap<String, u64>,
    pub(crate) windows: Vec<Window>,
    pub(crate) excerpts: Vec<Excerpt>,
}

#[derive(Debug)]
pub(crate) struct Modeller {
    host: HostName,
    start: SegmentStart,
    until_ns: u64,
    builder: Builder,
    /// By stream.
    histories: HashMap<String, PageHistory>,
    windows: Windows,
    excerpts: Option<Excerpts>,
}

impl Modeller {
    pub(crate) fn new(
        host: HostName,
        start: SegmentStart,
        modelling: &Modelling,
    ) -> io::Result<Self> {
        let Modelling { mut options, traces } = modelling.clone();
        options.makes_segments = true;
        let timebase = Timebase { origin_unix_ns: None, start_ns: start.start_ns };
        Ok(Self {
            windows: Windows::new(&host, options.window, start),
            builder: Builder::new(timebase, options),
            histories: HashMap::new(),
            excerpts: traces.map(|traces| Excerpts::new(traces, start.start_ns)).transpose()?,
            host,
            start,
            until_ns: start.start_ns,
        })
    }

    pub(crate) fn until_ns(&self) -> u64 {
        self.until_ns
    }

    pub(crate) fn until_unix_ns(&self) -> i64 {
        self.start.start_unix_ns.saturating_add_unsigned(self.until_ns - self.start.start_ns)
    }

    /// Whether so much of a trace is in memory that the segment had better end.
    pub(crate) fn is_full(&self) -> bool {
        self.excerpts.as_ref().is_some_and(Excerpts::is_full)
    }

    /// Starts the next segment, where the last one was sealed.
    pub(crate) fn begin(&mut self, start: SegmentStart) {
        self.start = start;
        self.windows.begin(start);
    }

    /// Returns the windows that it closes.
    pub(crate) fn push(&mut self, batch: &Batch) -> &[Window] {
        self.until_ns = self.until_ns.max(batch.until_ns);
        self.builder.push(batch);
        if let Some(excerpts) = &mut self.excerpts {
            excerpts.push(batch, &self.host);
        }
        self.windows.push(batch)
    }

    /// Ends the open window early, and returns its figures.
    pub(crate) fn close_window(&mut self) -> &[Window] {
        self.windows.close(self.until_ns)
    }

    pub(crate) fn seal(
        &mut self,
        run: u64,
        kind: ObjectKind,
        batches: RangeInclusive<u64>,
    ) -> Segment {
        self.close_window();
        let mut model = self.builder.seal(self.until_ns);
        model.start_unix_ns = Some(self.start.start_unix_ns);
        let origin_unix_ns = self.start.start_unix_ns.saturating_sub_unsigned(self.start.start_ns);
        let excerpts =
            self.excerpts.as_mut().map(|excerpts| excerpts.take(origin_unix_ns, &self.host));
        Segment {
            host: self.host.clone(),
            name: Name {
                start_unix_ns: self.start.start_unix_ns,
                duration_ns: model.duration_ns,
                run,
                kind,
                segment: self.start.number,
                first_batch: *batches.start(),
                last_batch: *batches.end(),
            },
            new_bytes: self.new_bytes(&model),
            model,
            windows: self.windows.take(),
            excerpts: excerpts.unwrap_or_default(),
        }
    }

    fn new_bytes(&mut self, model: &Model) -> HashMap<String, u64> {
        let mut new_bytes = HashMap::new();
        for stream in &model.streams {
            if let Some(locality) = stream.block().and_then(|block| block.locality.as_ref()) {
                let pages = self.histories.entry(stream.name.clone()).or_default().add(locality);
                new_bytes.insert(stream.name.clone(), pages.saturating_mul(PAGE));
            }
        }
        new_bytes
    }
}
