//! Reading traces and models, and the flags for that.

pub(crate) mod rereadable;

use std::{
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::{Context, Result, bail, ensure};
use clap::{
    Args, Command, CommandFactory,
    builder::{PossibleValuesParser, TypedValueParser},
    parser::ValueSource,
};
use iomold_model::{Model, Options};
use iomold_trace::{ColumnMap, Format, Input, OpMap, Progress, ReadOptions, Trace};
use iomold_units::printable;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use crate::pipeline::{Extent, Pipeline};

/// For the commands that take only models.
#[derive(clap::Args)]
pub(crate) struct ModelInput {
    /// Only this stream; may be repeated
    #[arg(long, value_name = "NAME")]
    stream: Vec<String>,
}

/// An input that may be either.
pub(crate) enum Opened {
    Model(Model),
    Traces(Pipeline<'static>),
}

#[derive(clap::Args)]
#[command(next_help_heading = "Reading traces")]
pub(crate) struct TraceArguments {
    /// The traces' format [default: told from their content]
    #[arg(long, value_parser = PossibleValuesParser::new(Format::names()).try_map(|name| name.parse::<Format>()))]
    format: Option<Format>,

    /// Read any other table, such as time=ts:us,op=3,offset=lba:sectors,size=len
    ///
    /// Each item is FIELD=COLUMN[:UNIT]. The fields are time, op, offset and size, and optionally
    /// latency, stream, process, pid and flags. A column is a name in the header, or a number from 1.
    /// Times need a unit: ns, us, ms or s. Offsets and sizes are in bytes, unless they have one of
    /// sectors, KiB or MiB. A unit may have a multiple, as in 100ns or 4KiB.
    #[arg(long, value_name = "MAP", conflicts_with = "format")]
    columns: Option<ColumnMap>,

    /// A table's own words for operations, such as 28=read,2a=write
    #[arg(long, value_name = "MAP")]
    ops: Option<OpMap>,

    /// Count and report bad lines or records instead of stopping at the first
    #[arg(long)]
    skip_bad: bool,

    /// In blktrace's formats, count a requeued request once and not for each of its D events
    #[arg(long)]
    merge_requeues: bool,

    /// In a packet capture, hash every 4 KiB that is read or written, to measure duplicates
    #[arg(long)]
    content_hash: bool,

    /// Only this stream; may be repeated
    #[arg(long, value_name = "NAME")]
    stream: Vec<String>,

    /// Only from this long after the trace's start, such as 90s or 2h
    #[arg(long, value_name = "DURATION", value_parser = humantime::parse_duration)]
    since: Option<Duration>,

    /// Only up to this long after the trace's start
    #[arg(long, value_name = "DURATION", value_parser = humantime::parse_duration)]
    until: Option<Duration>,
}

impl ModelInput {
    pub(crate) fn read(&self, path: &Path) -> Result<Model> {
        match &mut Input::open(path)?[..] {
            [input] if Model::is_file_start(input.head()) => read_model(input, &self.stream),
            _ => bail!("{} is not a model; `iomold model` builds one from a trace", path.display()),
        }
    }
}

fn read_model(input: &mut Input, streams: &[String]) -> Result<Model> {
    let mut model =
        Model::read(&mut *input).with_context(|| format!("cannot read {}", input.name()))?;
    let names = || model.streams.iter().map(|stream| &stream.name);
    if let Some(missing) = streams.iter().find(|wanted| names().all(|name| name != *wanted)) {
        let names: Vec<_> = names().map(|name| printable(name)).collect();
        bail!("{} has no stream {missing:?}; it has {}", input.name(), names.join(", "));
    }
    model.streams.retain(|stream| streams.is_empty() || streams.contains(&stream.name));
    Ok(model)
}

impl Opened {
    /// `options` apply only if it is not a model already.
    pub(crate) fn into_model(self, options: Options) -> Result<Model> {
        match self {
            Self::Model(model) => Ok(model),
            Self::Traces(traces) => traces.into_model(options),
        }
    }
}

impl TraceArguments {
    pub(crate) fn open(&self, paths: &[PathBuf]) -> Result<Pipeline<'static>> {
        self.start(open_inputs(paths)?)
    }

    pub(crate) fn open_either(&self, paths: &[PathBuf]) -> Result<Opened> {
        let mut inputs = open_inputs(paths)?;
        match &mut inputs[..] {
            [input] if Model::is_file_start(input.head()) => {
                self.read_model(input).map(Opened::Model)
            }
            _ => self.start(inputs).map(Opened::Traces),
        }
    }

    /// Those of these flags that the command line has, for a plan to keep.
    pub(crate) fn as_given() -> Vec<String> {
        let matches = crate::Arguments::command().get_matches();
        let Some((_, given)) = matches.subcommand() else { return Vec::new() };
        let mut words = Vec::new();
        for flag in Self::augment_args(Command::new("flags")).get_arguments() {
            let (id, long) = (flag.get_id().as_str(), flag.get_long().unwrap_or_default());
            if given.value_source(id) == Some(ValueSource::CommandLine) {
                let has_value = flag.get_action().takes_values();
                let spell = |value: &std::ffi::OsStr| {
                    if has_value {
                        format!("--{long}={}", value.display())
                    } else {
                        format!("--{long}")
                    }
                };
                words.extend(given.get_raw(id).into_iter().flatten().map(spell));
            }
        }
        words
    }

    fn read_model(&self, input: &mut Input) -> Result<Model> {
        ensure!(
            self.since.is_none() && self.until.is_none(),
            "{} is a model; --since and --until need a trace",
            input.name()
        );
        read_model(input, &self.stream)
    }

    fn options(&self) -> Result<ReadOptions> {
        ensure!(
            self.since < self.until || self.until.is_none(),
            "--until must be later than --since"
        );
        let mut options = ReadOptions::default();
        (options.format, options.skip_bad) = (self.format, self.skip_bad);
        (options.since, options.until) = (self.since, self.until);
        (options.merge_requeues, options.hashes_payloads) =
            (self.merge_requeues, self.content_hash);
        options.columns.clone_from(&self.columns);
        options.ops = self.ops.clone().unwrap_or_default();
        options.streams.clone_from(&self.stream);
        Ok(options)
    }

    fn start(&self, inputs: Vec<Input>) -> Result<Pipeline<'static>> {
        let extent = Extent::Bytes(Progress::of(&inputs));
        let mut trace = Trace::open(inputs, &self.options()?)?;
        let (warn, warnings) = std::sync::mpsc::channel();
        let mut events = Pipeline::new(trace.timebase(), extent, move |batch| {
            let outcome = trace.read(batch);
            for warning in trace.take_warnings() {
                tracing::warn!("{}", printable(&warning));
                let _ = warn.send(warning);
            }
            Ok(outcome?)
        });
        events.warnings = Some(warnings);
        Ok(events)
    }
}

/// If that fails, so will the opening of one too many, with the reason.
pub(crate) fn allow_many_descriptors() {
    let limit = getrlimit(Resource::Nofile);
    let _ = setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit });
}

fn open_inputs(paths: &[PathBuf]) -> Result<Vec<Input>> {
    ensure!(
        paths.iter().filter(|path| path.as_os_str() == "-").count() < 2,
        "stdin can be read only once"
    );
    // blktrace makes a file for each device and CPU, and all are open at once.
    allow_many_descriptors();
    let mut inputs = Vec::new();
    for path in paths {
        inputs.append(&mut Input::open(path)?);
    }
    Ok(inputs)
}
