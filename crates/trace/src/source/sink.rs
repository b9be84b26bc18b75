//! What a format's reader hands its findings to.

use std::fmt::Display;

use foldhash::HashMap;
use iomold_events::{
    Batch, BlockOp, BlockRequest, FileDetails, FileEvent, Layer, Loss, MAX_STREAMS, Setting,
    Stream, StreamId,
};

use super::{
    Location, ReadError, Sorter, Timed,
    limits::{check_file_event, check_name, check_request, two_layers},
};
use crate::options::ReadOptions;

const BAD_RECORDS_SHOWN: u64 = 5;
const OTHER_STREAMS_SHOWN: usize = 8;

/// One file format.
pub(crate) trait Reader: Send {
    /// Reads a little more into `sink`. Returns false once there is no more.
    fn read(&mut self, sink: &mut Sink) -> Result<bool, ReadError>;
}

#[derive(Debug)]
pub(crate) struct Record {
    /// For a file event, only its stream and time count.
    pub(crate) request: BlockRequest,
    pub(crate) hashes: Box<[u64]>,
    pub(crate) file_event: Option<Box<(FileEvent, Paths)>>,
}

type Paths = [Box<[u8]>; 2];

impl Record {
    /// What it holds besides its fixed size, in words.
    pub(crate) fn bulk(&self) -> usize {
        self.hashes.len()
            + self.file_event.as_ref().map_or(0, |found| (found.1[0].len() + found.1[1].len()) / 8)
    }
}

impl Timed for Record {
    #[inline]
    fn time_ns(&self) -> u64 {
        self.request.issued_ns
    }
}

/// What an input says of its own times.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Clock {
    /// Wall-clock time of its time zero.
    pub(crate) origin_unix_ns: Option<i64>,
    /// Where it began and how far it has got, if that is not just its first and last request.
    pub(crate) span_ns: Option<(u64, u64)>,
}

#[derive(Debug)]
pub(crate) struct Sink {
    pub(crate) input: String,
    pub(crate) clock: Clock,
    /// Whether requests come with their depth, as far as it can be known.
    pub(crate) has_depths: bool,
    /// Likewise with what they waited for.
    pub(crate) has_waits: bool,
    /// Everything but requests. Its streams are those declared outright, used or not.
    pub(crate) extras: Batch,
    pub(crate) records: Sorter<Record>,
    pub(crate) held_hashes: usize,
    pub(crate) names: Vec<String>,
    pub(crate) layers: Vec<Layer>,
    pub(crate) warnings: Vec<String>,
    pub(crate) unselected: Vec<String>,
    pub(crate) bad_records: u64,
    pub(crate) options: ReadOptions,
    /// For a format that names no streams.
    default_name: String,
    ids: HashMap<Box<[u8]>, Option<StreamId>>,
    last_stream: Option<(Vec<u8>, Option<StreamId>)>,
}

impl Sink {
    pub(crate) fn new(
        input: &str,
        default_name: &str,
        options: &ReadOptions,
        window: usize,
    ) -> Self {
        Self {
            input: input.to_owned(),
            clock: Clock::default(),
            has_depths: false,
            has_waits: false,
            extras: Batch::default(),
            records: Sorter::new(window),
            held_hashes: 0,
            names: Vec::new(),
            layers: Vec::new(),
            warnings: Vec::new(),
            unselected: Vec::new(),
            bad_records: 0,
            options: options.clone(),
            default_name: default_name.to_owned(),
            ids: HashMap::default(),
            last_stream: None,
        }
    }

    /// The stream of this name, unless it is not selected. An empty name is the input's own stream.
    #[inline]
    pub(crate) fn stream(&mut self, name: &[u8]) -> Result<Option<StreamId>, String> {
        // Compared by hand: glibc's `memcmp` is very slow on the dangling pointer of an empty name.
        if let Some((last, id)) = &self.last_stream
            && last.iter().eq(name)
        {
            return Ok(*id);
        }
        let id = self.ids.get(name).copied().map_or_else(|| self.add_stream(name), Ok)?;
        let (last, last_id) = self.last_stream.get_or_insert_default();
        name.clone_into(last);
        *last_id = id;
        Ok(id)
    }

    pub(crate) fn stream_in(
        &mut self,
        name: &[u8],
        layer: Layer,
    ) -> Result<Option<StreamId>, String> {
        let known = self.names.len();
        let id = self.stream(name)?;
        match id.map(StreamId::index) {
            Some(index) if index >= known => self.layers[index] = layer,
            Some(index) if self.layers[index] != layer => {
                return Err(two_layers(&self.names[index]));
            }
            _ => {}
        }
        Ok(id)
    }

    /// Introduces a stream even if it has no requests.
    pub(crate) fn declare(
        &mut self,
        name: &str,
        setting: Setting,
        layer: Layer,
    ) -> Result<Option<StreamId>, String> {
        let id = self.stream_in(name.as_bytes(), layer)?;
        self.extras.streams.extend(
            id.map(|id| Stream::new(id, self.names[id.index()].clone(), setting).at(layer)),
        );
        Ok(id)
    }

    #[inline]
    pub(crate) fn push(&mut self, request: BlockRequest, hashes: &[u64]) -> Result<(), String> {
        check_request(&request, hashes)?;
        self.hold(Record { request, hashes: hashes.into(), file_event: None })
    }

    pub(crate) fn push_file(
        &mut self,
        event: &FileEvent,
        details: FileDetails<'_>,
    ) -> Result<(), String> {
        check_file_event(event, details)?;
        let request = BlockRequest::new(event.stream, event.issued_ns, BlockOp::Other, 0, 0);
        let file_event = Some(Box::new((*event, [details.path.into(), details.other_path.into()])));
        self.hold(Record { request, hashes: details.hashes.into(), file_event })
    }

    #[inline]
    fn hold(&mut self, record: Record) -> Result<(), String> {
        let stream = record.request.stream.index();
        if (self.layers[stream] == Layer::Block) != record.file_event.is_none() {
            return Err(two_layers(&self.names[stream]));
        }
        let bulk = record.bulk();
        self.records.push(record)?;
        self.held_hashes += bulk;
        Ok(())
    }

    /// No record may be earlier than this any more.
    pub(crate) fn floor_ns(&self) -> u64 {
        self.records.released_ns
    }

    /// Adds to its stream's last loss, so that losses without records between them take no room.
    pub(crate) fn lose(&mut self, loss: Loss) {
        match self.extras.losses.iter_mut().rfind(|earlier| earlier.stream == loss.stream) {
            Some(earlier) => {
                earlier.requests += loss.requests;
                earlier.details += loss.details;
            }
            None => self.extras.losses.push(loss),
        }
    }

    pub(crate) fn error(&self, place: Location, cause: impl Display) -> ReadError {
        ReadError::new(&self.input, place, cause)
    }

    pub(crate) fn warn(&mut self, place: Location, text: impl Display) {
        self.warn_of(&self.error(place, text));
    }

    pub(crate) fn warn_of(&mut self, problem: &ReadError) {
        self.warnings.push(problem.to_string());
    }

    /// Fails, unless bad records are to be skipped.
    pub(crate) fn bad(&mut self, place: Location, cause: impl Display) -> Result<(), ReadError> {
        self.skip(self.error(place, cause), 1)
    }

    /// The same for several records, or for one in another of the input's files.
    pub(crate) fn skip(&mut self, error: ReadError, records: u64) -> Result<(), ReadError> {
        if !self.options.skip_bad {
            return Err(error.with_cure("--skip-bad passes over it"));
        }
        if self.bad_records < BAD_RECORDS_SHOWN {
            self.warnings.push(format!("{error}; skipped"));
        }
        self.bad_records += records;
        self.extras.skipped_records = self.extras.skipped_records.saturating_add(records);
        Ok(())
    }

    #[cold]
    fn add_stream(&mut self, key: &[u8]) -> Result<Option<StreamId>, String> {
        let name = match str::from_utf8(key) {
            Ok("") => self.default_name.clone(),
            Ok(name) => name.to_owned(),
            Err(_) => key.escape_ascii().to_string(),
        };
        check_name(&name)?;
        let id = if self.options.streams.is_empty()
            || self.options.streams.iter().any(|wanted| selects(wanted, &name))
        {
            if self.names.len() == MAX_STREAMS {
                return Err(too_many_streams());
            }
            self.names.push(name);
            self.layers.push(Layer::Block);
            Some(StreamId(self.names.len() as u16 - 1))
        } else {
            if self.unselected.len() < OTHER_STREAMS_SHOWN {
                self.unselected.push(name);
            }
            None
        };
        // Remembering the unselected only saves time, so it can stop.
        if id.is_some() || self.ids.len() < 8 * MAX_STREAMS {
            self.ids.insert(key.into(), id);
        }
        Ok(id)
    }
}

pub(crate) fn too_many_streams() -> String {
    format!("there are more than {MAX_STREAMS} streams; choose some with --stream")
}

/// `sda` selects `db1/sda`, and `8,0`, as blkparse writes it, selects `8:0`.
pub(crate) fn selects(wanted: &str, name: &str) -> bool {
    name.strip_suffix(wanted).is_some_and(|rest| rest.is_empty() || rest.ends_with('/'))
        || wanted.replace(',', ":") == name
}
