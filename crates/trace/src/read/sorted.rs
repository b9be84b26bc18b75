//! One input as a sorted sequence of requests, and how several are laid on one clock.

use std::path::Path;

use iomold_events::{StreamId, Timebase};

use crate::{
    formats,
    options::{Format, ReadOptions},
    source::{Input, MAX_VALUE, ReadError, Reader, Record, Sink},
};

/// Shared among the inputs: how far back a request may be, in records.
const SORTING_WINDOW: usize = 1 << 18;
/// Content hashes can make records large, so these are bounded too.
const MAX_HELD_HASHES: usize = 4 << 20;

pub(super) struct Source {
    reader: Option<Box<dyn Reader>>,
    pub(super) sink: Sink,
    pub(super) format: Format,
    /// Added to its times, to give the trace's.
    shift_ns: i128,
    /// The trace's id for each of its streams.
    pub(super) stream_ids: Vec<Option<StreamId>>,
}

impl Source {
    /// The per-CPU files of blktrace make one source together; any other input is one by itself.
    pub(super) fn open_all(
        inputs: Vec<Input>,
        options: &ReadOptions,
    ) -> Result<Vec<Self>, ReadError> {
        let (cpu_files, others): (Vec<_>, Vec<_>) =
            inputs.into_iter().partition(|input| formats::blk::claims(input, options));
        let count = others.len() + usize::from(!cpu_files.is_empty());
        let window = (SORTING_WINDOW / count.max(4)).max(1024);
        let source = |format: Format, reader: Box<dyn Reader>, sink: Sink| Self {
            reader: Some(reader),
            sink,
            format,
            shift_ns: 0,
            stream_ids: Vec::new(),
        };

        let mut sources = Vec::new();
        if let Some(name) = formats::blk::name_of_set(&cpu_files) {
            let mut sink = Sink::new(&name, "", options, window);
            let reader = formats::blk::BinaryReader::open(cpu_files, &mut sink)?;
            sources.push(source(Format::Blktrace, Box::new(reader), sink));
        }
        let names = stream_names(&others, count);
        for (input, name) in others.into_iter().zip(names) {
            let mut sink = Sink::new(input.name(), &name, options, window);
            let (format, reader) = formats::open(input, options, &mut sink)?;
            sources.push(source(format, reader, sink));
        }
        Ok(sources)
    }

    /// The time of the next request, on the trace's clock.
    #[inline]
    pub(super) fn peek_ns(&mut self) -> Result<Option<u64>, ReadError> {
        while !self.sink.records.is_full()
            && self.sink.held_hashes < MAX_HELD_HASHES
            && let Some(reader) = &mut self.reader
        {
            if !reader.read(&mut self.sink)? {
                self.reader = None;
            }
        }
        Ok(self.sink.records.earliest_ns().map(|time_ns| self.shifted(time_ns)))
    }

    #[inline]
    pub(super) fn pop(&mut self) -> Option<Record> {
        let record = self.sink.records.pop()?;
        self.sink.held_hashes -= record.bulk();
        Some(record)
    }

    #[inline]
    pub(super) fn shifted(&self, time_ns: u64) -> u64 {
        (i128::from(time_ns) + self.shift_ns).clamp(0, MAX_VALUE.into()) as u64
    }

    /// Where it says that it has got to, on the trace's clock.
    pub(super) fn declared_end_ns(&self) -> Option<u64> {
        self.sink.clock.span_ns.map(|(_, end_ns)| self.shifted(end_ns))
    }

    fn own_start_ns(&self) -> Option<i128> {
        let declared_ns = self.sink.clock.span_ns.map(|(start_ns, _)| start_ns);
        declared_ns.into_iter().chain(self.sink.records.earliest_ns()).min().map(i128::from)
    }
}

/// What to call the streams of files that name none. One file gives the same result whatever it is
/// called; several are told apart by their stems, or else by their paths.
fn stream_names(inputs: &[Input], sources: usize) -> Vec<String> {
    let stems: Vec<&str> = inputs
        .iter()
        .map(|input| {
            Path::new(input.name()).file_prefix().and_then(|stem| stem.to_str()).unwrap_or_default()
        })
        .collect();
    let name = |(input, stem): (&Input, &&str)| match stems
        .iter()
        .filter(|other| *other == stem)
        .count()
    {
        _ if sources == 1 => "disk".to_owned(),
        1 => (*stem).to_owned(),
        _ => input.name().to_owned(),
    };
    inputs.iter().zip(&stems).map(name).collect()
}

/// Lays the sources on one clock, which starts at zero unless they are all iomold's own.
pub(super) fn align(
    sources: &mut [Source],
    warnings: &mut Vec<String>,
) -> Result<Timebase, ReadError> {
    for source in sources.iter_mut() {
        source.peek_ns().map(drop)?;
    }
    let mut begun: Vec<(i128, &mut Source)> =
        sources.iter_mut().filter_map(|source| Some((source.own_start_ns()?, source))).collect();
    let Some(format) = begun.first().map(|(_, source)| source.format) else {
        return Ok(Timebase::default());
    };
    let dated =
        begun.iter().filter(|(_, source)| source.sink.clock.origin_unix_ns.is_some()).count();
    let all_own = begun.iter().all(|(_, source)| source.format.is_own());
    let same_kind = all_own || begun.iter().all(|(_, source)| source.format == format);
    let (all_dated, share_a_clock) = (dated == begun.len(), dated == 0 && same_kind);
    if !all_dated && !share_a_clock {
        warnings.push(
            "the inputs have no clock in common, so they are made to start together".to_owned(),
        );
    }

    for (start_ns, source) in &mut begun {
        let origin_ns = source.sink.clock.origin_unix_ns.unwrap_or(0).into();
        source.shift_ns = if all_dated || share_a_clock { origin_ns } else { -*start_ns };
    }
    let starts =
        begun.iter().map(|(start_ns, source)| (start_ns + source.shift_ns, source.shift_ns));
    let (start_ns, first_shift_ns) = starts.min().unwrap_or_default();
    let zero_ns = if all_own && (all_dated || share_a_clock) { first_shift_ns } else { start_ns };
    for (_, source) in begun {
        source.shift_ns -= zero_ns;
    }
    let origin_unix_ns = i64::try_from(zero_ns).ok().filter(|_| all_dated);
    Ok(Timebase { origin_unix_ns, start_ns: (start_ns - zero_ns).min(MAX_VALUE.into()) as u64 })
}
