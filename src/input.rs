//! What the commands that read files share: the flags, and reading with a progress bar.

use std::{path::PathBuf, sync::mpsc, thread, time::Duration};

use anyhow::{Context, Result, ensure};
use clap::builder::{PossibleValuesParser, TypedValueParser};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use iomold_analysis::units::printable;
use iomold_model::{Builder, Model};
use iomold_trace::{
    Batch, ColumnMap, Format, Input, OpMap, Progress, ReadOptions, Timebase, Trace,
};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use crate::terminal;

/// Work that ends sooner than this shows no bar.
const BAR_DELAY: Duration = Duration::from_millis(500);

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

impl TraceArguments {
    pub(crate) fn open(&self, paths: &[PathBuf]) -> Result<Reading> {
        self.start(open_inputs(paths)?)
    }

    /// Reads a model, or builds one from traces.
    pub(crate) fn load(&self, paths: &[PathBuf]) -> Result<Model> {
        let mut inputs = open_inputs(paths)?;
        match &mut inputs[..] {
            [input] if Model::is_file_start(input.head()) => {
                ensure!(
                    self.since.is_none() && self.until.is_none() && self.stream.is_empty(),
                    "{} is a model; --stream, --since and --until need a trace",
                    input.name()
                );
                let model = Model::read(&mut *input);
                model.with_context(|| format!("cannot read {}", input.name()))
            }
            _ => self.start(inputs)?.into_model(),
        }
    }

    fn start(&self, inputs: Vec<Input>) -> Result<Reading> {
        ensure!(
            self.since < self.until || self.until.is_none(),
            "--until must be later than --since"
        );
        let mut options = ReadOptions::default();
        (options.format, options.skip_bad) = (self.format, self.skip_bad);
        (options.since, options.until) = (self.since, self.until);
        options.merge_requeues = self.merge_requeues;
        options.columns.clone_from(&self.columns);
        options.ops = self.ops.clone().unwrap_or_default();
        options.streams.clone_from(&self.stream);
        Ok(Reading { progress: Progress::of(&inputs), trace: Trace::open(inputs, &options)? })
    }
}

fn open_inputs(paths: &[PathBuf]) -> Result<Vec<Input>> {
    ensure!(
        paths.iter().filter(|path| path.as_os_str() == "-").count() < 2,
        "stdin can be read only once"
    );
    // blktrace makes a file for each device and CPU, and all are open at once.
    let limit = getrlimit(Resource::Nofile);
    let _ = setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit });
    let mut inputs = Vec::new();
    for path in paths {
        inputs.append(&mut Input::open(path)?);
    }
    Ok(inputs)
}

/// Traces that have been opened.
pub(crate) struct Reading {
    trace: Trace,
    progress: Progress,
}

impl Reading {
    pub(crate) fn timebase(&self) -> Timebase {
        self.trace.timebase()
    }

    pub(crate) fn into_model(self) -> Result<Model> {
        let (mut builder, mut end_ns) = (Builder::new(self.timebase()), 0);
        self.for_each(|batch| {
            builder.push(batch);
            end_ns = batch.until_ns;
            Ok(())
        })?;
        Ok(builder.seal(end_ns))
    }

    /// Parses on one thread while `consume` runs on this one.
    pub(crate) fn for_each(self, mut consume: impl FnMut(&Batch) -> Result<()>) -> Result<()> {
        let Self { mut trace, progress } = self;
        let (bar, started) = (std::cell::OnceCell::new(), std::time::Instant::now());
        thread::scope(|scope| {
            let ((filled, arriving), (emptied, returning)) =
                (mpsc::sync_channel(8), mpsc::channel());
            let reader = scope.spawn(move || {
                loop {
                    let mut batch: Batch = returning.try_recv().unwrap_or_default();
                    let outcome = trace.read(&mut batch);
                    for warning in trace.take_warnings() {
                        tracing::warn!("{}", printable(&warning));
                    }
                    if !outcome? || filled.send(batch).is_err() {
                        return Ok(());
                    }
                }
            });
            for batch in arriving {
                consume(&batch)?;
                let _ = emptied.send(batch);
                if started.elapsed() > BAR_DELAY {
                    bar.get_or_init(|| new_bar(progress.total())).set_position(progress.done());
                }
            }
            reader.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
        })
    }
}

fn new_bar(total_bytes: Option<u64>) -> ProgressBar {
    let (bar, template) = match total_bytes {
        Some(total) => (
            ProgressBar::new(total),
            "{wide_bar} {binary_bytes} of {binary_total_bytes}, {eta} left",
        ),
        None => (ProgressBar::no_length(), "{spinner} {binary_bytes} read"),
    };
    let style = ProgressStyle::with_template(template).expect("the templates are valid");
    terminal::show(bar).with_style(style).with_finish(ProgressFinish::AndClear)
}
