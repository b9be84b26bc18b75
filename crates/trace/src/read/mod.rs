//! Reads trace files as one stream of events: sorted, merged and selected.

mod depth;
mod sorted;

use std::{cmp::Reverse, collections::BinaryHeap, fmt, ops::Range, time::Duration};

use foldhash::HashMap;
use iomold_events::{
    Batch, BlockRequest, FileDetails, Layer, MAX_STREAMS, Setting, Stream, StreamId, Timebase,
    Waits,
};

use self::{depth::Depths, sorted::Source};
use crate::{
    options::ReadOptions,
    source::{
        Input, Location, ReadError, Record, Sink,
        limits::{self, MAX_VALUE},
        selects, too_many_streams,
    },
};

const BATCH_REQUESTS: usize = 2048;
const BATCH_HASHES: usize = 1 << 17;

/// Trace files, being read as one source of events.
pub struct Trace {
    sources: Vec<Source>,
    /// The sources that have more, by the time of their next request.
    order: BinaryHeap<Reverse<(u64, usize)>>,
    timebase: Timebase,
    /// When the inputs begin, whatever part of them is chosen.
    source_start_ns: u64,
    range_ns: Range<u64>,
    latest_ns: u64,
    requests: u64,
    tallied: u64,
    is_finished: bool,
    wanted: Vec<String>,
    stream_ids: HashMap<String, (StreamId, Layer)>,
    depths: Depths,
    waits: Waits,
    warnings: Vec<String>,
}

impl Trace {
    /// Works out what each input is, and reads far enough to know where it starts.
    pub fn open(inputs: Vec<Input>, options: &ReadOptions) -> Result<Self, ReadError> {
        let (mut sources, mut warnings) = (Source::open_all(inputs, options)?, Vec::new());
        let whole = sorted::align(&mut sources, &mut warnings)?;
        let after_start = |span: Duration| {
            (u128::from(whole.start_ns) + span.as_nanos()).min(MAX_VALUE.into()) as u64
        };
        let range_ns = after_start(options.since.unwrap_or_default())
            ..options.until.map_or(u64::MAX, after_start);
        let mut order = BinaryHeap::new();
        for (index, source) in sources.iter_mut().enumerate() {
            order.extend(source.peek_ns()?.map(|time_ns| Reverse((time_ns, index))));
        }
        Ok(Self {
            sources,
            order,
            timebase: Timebase { start_ns: range_ns.start, ..whole },
            source_start_ns: whole.start_ns,
            latest_ns: range_ns.start,
            range_ns,
            requests: 0,
            tallied: 0,
            is_finished: false,
            wanted: options.streams.clone(),
            stream_ids: HashMap::default(),
            depths: Depths::default(),
            waits: Waits::default(),
            warnings,
        })
    }

    /// How the events' times count.
    pub fn timebase(&self) -> Timebase {
        self.timebase
    }

    /// Replaces the content of `batch` with the next events. Returns false once there are no
    /// more; the `until_ns` of the batch before that is the trace's end.
    pub fn read(&mut self, batch: &mut Batch) -> Result<bool, ReadError> {
        batch.clear();
        if self.is_finished {
            return Ok(false);
        }
        self.take_extras(batch)?;
        let has_more = self.take_requests(batch)?;
        self.requests += batch.events() as u64;
        if !has_more {
            self.take_extras(batch)?;
            self.finish()?;
            if self.tallied > 0 {
                self.warnings.push(format!(
                    "the trace is a sample: {} more requests were only counted, to keep to --max-cpu; \
                     a model and a .iot take them in, and nothing else does",
                    self.tallied
                ));
            }
        }
        batch.until_ns = self.latest_ns;
        Ok(true)
    }

    /// What the user should know, of all that has been read since the last call.
    pub fn take_warnings(&mut self) -> Vec<String> {
        let of_sources = self.sources.iter_mut().flat_map(|source| source.sink.warnings.drain(..));
        of_sources.chain(self.warnings.drain(..)).collect()
    }

    fn take_requests(&mut self, batch: &mut Batch) -> Result<bool, ReadError> {
        // Requests before the range count too, so that long skips still show progress.
        for _ in 0..BATCH_REQUESTS {
            let Some(&Reverse((time_ns, index))) = self.order.peek() else { return Ok(false) };
            if time_ns >= self.range_ns.end {
                self.latest_ns = self.latest_ns.max(self.range_ns.end);
                return Ok(false);
            }
            if let Some(Record { mut request, hashes, file_event }) = self.sources[index].pop()
                && time_ns >= self.range_ns.start
            {
                (request.issued_ns, self.latest_ns) = (time_ns, time_ns);
                request.stream = self.stream_id(index, request.stream, batch)?;
                if let Some((mut event, [path, other_path])) = file_event.map(|boxed| *boxed) {
                    (event.issued_ns, event.stream) = (time_ns, request.stream);
                    batch.push_file(
                        event,
                        FileDetails { path: &path, other_path: &other_path, hashes: &hashes },
                    );
                } else {
                    self.complete(&mut request, index);
                    batch.push(request, &hashes);
                }
            }
            match (self.sources[index].peek_ns()?, self.order.peek_mut()) {
                (Some(next_ns), Some(mut first)) => *first = Reverse((next_ns, index)),
                (_, first) => _ = first.map(std::collections::binary_heap::PeekMut::pop),
            }
            if batch.hash_count() >= BATCH_HASHES {
                break;
            }
        }
        Ok(true)
    }

    /// Works out what the request's source does not say.
    #[inline]
    fn complete(&mut self, request: &mut BlockRequest, source: usize) {
        let Sink { has_depths, has_waits, .. } = self.sources[source].sink;
        if !has_depths {
            request.in_flight = self.depths.of(request);
        }
        if !has_waits {
            request.wait = self.waits.of_block(request);
        }
    }

    fn take_extras(&mut self, batch: &mut Batch) -> Result<(), ReadError> {
        for index in 0..self.sources.len() {
            let extras = std::mem::take(&mut self.sources[index].sink.extras);
            for mut stream in extras.streams {
                stream.id = self.stream_id(index, stream.id, batch)?;
                batch.streams.retain(|earlier| earlier.id != stream.id);
                batch.streams.push(stream);
            }
            for mut late in extras.late_completions {
                late.issued_ns = self.sources[index].shifted(late.issued_ns);
                // A stall may have begun in an earlier file, and is no less worth knowing for that.
                if self.range_ns.contains(&late.issued_ns.max(self.source_start_ns)) {
                    late.stream = self.stream_id(index, late.stream, batch)?;
                    batch.late_completions.push(late);
                }
            }
            for mut loss in extras.losses {
                loss.time_ns = self.sources[index].shifted(loss.time_ns);
                if self.range_ns.contains(&loss.time_ns) {
                    loss.stream = self.stream_id(index, loss.stream, batch)?;
                    batch.losses.push(loss);
                }
            }
            for mut tally in extras.tallies {
                tally.time_ns = self.sources[index].shifted(tally.time_ns);
                if self.range_ns.contains(&tally.time_ns) {
                    tally.stream = self.stream_id(index, tally.stream, batch)?;
                    self.tallied = self.tallied.saturating_add(tally.requests);
                    batch.tallies.push(tally);
                }
            }
            batch.notes.extend(extras.notes);
            batch.skipped_probe_runs =
                batch.skipped_probe_runs.saturating_add(extras.skipped_probe_runs);
            batch.skipped_records = batch.skipped_records.saturating_add(extras.skipped_records);
        }
        Ok(())
    }

    /// Streams of one name are one stream, whichever input they are in.
    #[inline]
    fn stream_id(
        &mut self,
        index: usize,
        local: StreamId,
        batch: &mut Batch,
    ) -> Result<StreamId, ReadError> {
        match self.sources[index].stream_ids.get(local.index()) {
            Some(Some(id)) => Ok(*id),
            _ => self.add_stream(index, local, batch),
        }
    }

    #[cold]
    fn add_stream(
        &mut self,
        index: usize,
        local: StreamId,
        batch: &mut Batch,
    ) -> Result<StreamId, ReadError> {
        let source = &mut self.sources[index];
        let (name, layer) = (&source.sink.names[local.index()], source.sink.layers[local.index()]);
        let id = match self.stream_ids.get(name) {
            Some(&(id, known)) if known == layer => id,
            Some(_) => return Err(source.sink.error(Location::Whole, limits::two_layers(name))),
            None if self.stream_ids.len() == MAX_STREAMS => {
                return Err(source.sink.error(Location::Whole, too_many_streams()));
            }
            None => {
                let id = StreamId(self.stream_ids.len() as u16);
                self.stream_ids.insert(name.clone(), (id, layer));
                batch.streams.push(Stream::new(id, name.clone(), Setting::default()).at(layer));
                id
            }
        };
        source.stream_ids.resize(source.sink.names.len(), None);
        source.stream_ids[local.index()] = Some(id);
        Ok(id)
    }

    fn finish(&mut self) -> Result<(), ReadError> {
        self.is_finished = true;
        let declared_ns =
            self.sources.iter().filter_map(Source::declared_end_ns).max().unwrap_or(0);
        self.latest_ns = self.latest_ns.max(declared_ns.min(self.range_ns.end));

        let sinks = || self.sources.iter().map(|source| &source.sink);
        let is_present = |wanted: &&String| {
            sinks().flat_map(|sink| &sink.names).any(|name| selects(wanted, name))
        };
        if let (Some(absent), Some(first)) =
            (self.wanted.iter().find(|wanted| !is_present(wanted)), sinks().next())
        {
            let names: Vec<_> = sinks()
                .flat_map(|sink| sink.unselected.iter().chain(&sink.names))
                .take(8)
                .collect();
            return Err(first.error(
                Location::Whole,
                format!("there is no stream {absent:?}; among the streams are {names:?}"),
            ));
        }
        for sink in sinks().filter(|sink| sink.bad_records > 0) {
            self.warnings
                .push(format!("{}: bad records skipped: {}", sink.input, sink.bad_records));
        }
        if self.requests == 0 {
            self.warnings.push("no request was found".to_owned());
        }
        Ok(())
    }
}

impl fmt::Debug for Trace {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Trace").field("timebase", &self.timebase).finish_non_exhaustive()
    }
}
