use std::{
    ffi::OsString,
    num::NonZero,
    path::PathBuf,
    sync::mpsc::{self, RecvTimeoutError},
    thread,
    time::Duration,
};

use anyhow::{Result, ensure};
use clap::builder::{PossibleValue, PossibleValuesParser, TypedValueParser};
use indicatif::{ProgressBar, ProgressStyle};
use iomold_replay::{Control, Engine, Fit, Mode, Options, Stage, Workload};
use iomold_units::printable;
use signal_hook::consts::SIGHUP;

use crate::{
    input::{TraceArguments, rereadable::Rereadable},
    output::ensure_distinct,
    signals::stop_signals,
    terminal, values,
};

const MODES: [(Mode, &str); 5] = [
    (Mode::Timed, "Each request at its recorded time, whatever the target does"),
    (Mode::FlatOut, "As fast as --depth allows"),
    (Mode::Dependency, "After the request that it waited for, and its think time"),
    (
        Mode::Completion,
        "After all that had completed before it; with think times only if --speed is given",
    ),
    (Mode::BlockingReads, "With the recorded gaps, counted from the completions of reads"),
];

#[derive(clap::Args)]
#[expect(clippy::struct_excessive_bools, reason = "they are flags")]
pub(crate) struct Replay {
    /// A model, a plan from `pick`, or traces to merge by time; - is stdin
    #[arg(required = true, value_name = "INPUT")]
    inputs: Vec<PathBuf>,

    /// A device or a file for block requests; a folder or an nfs:// URL for file operations
    ///
    /// Several block streams lie side by side on one target. To give each its own, repeat this as
    /// STREAM=PATH. A file that does not exist is made. File operations run in a new folder inside
    /// the target. A URL is as in `nfs://HOST[:PORT]/EXPORT[?mountport=PORT]`.
    #[arg(long, required = true, value_name = "PATH|URL")]
    target: Vec<OsString>,

    /// When each request is issued
    #[arg(long, default_value = "timed", value_parser = one_of(MODES.map(|(mode, help)| (mode, mode.name(), help))))]
    mode: Mode,

    /// Shorten the gaps and think times by this factor, such as 2 or 0.5
    #[arg(long, value_name = "X", value_parser = speed)]
    speed: Option<f64>,

    /// The most requests in flight [default: 32 for flat-out; else 1024, 256 with threads, 64 for files]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..=4096))]
    depth: Option<u16>,

    /// Allow writing to an existing device or file, which destroys its data
    #[arg(long)]
    overwrite: bool,

    /// Issue only the reads of a block workload. This may run on a device that is in use
    #[arg(long, conflicts_with = "overwrite")]
    read_only: bool,

    /// Make every check and say what would be done, but do nothing
    #[arg(long)]
    dry_run: bool,

    /// Print the results as JSON, with every window
    #[arg(long)]
    json: bool,

    /// The length of a window of the results over time
    #[arg(long, value_name = "DURATION", default_value = "1s", value_parser = values::duration)]
    window: Duration,

    /// For a model: the same seed gives the same requests
    #[arg(long, value_name = "N", default_value_t = 0)]
    seed: u64,

    /// For file operations: leave the files behind
    #[arg(long)]
    keep: bool,

    /// How a stream is fitted to a smaller target
    #[arg(long, help_heading = "Block targets", default_value = "wrap", value_parser = one_of([
        (Fit::Wrap, Fit::Wrap.name(), "Offsets start again from zero, which keeps runs and short seeks"),
        (Fit::Scale, Fit::Scale.name(), "Each MiB moves in proportion, which keeps long seeks"),
    ]))]
    fit: Fit,

    /// Use only so much of each target; or the size of a new file [default: what the workload spans]
    #[arg(long, help_heading = "Block targets", value_parser = values::size)]
    size: Option<u64>,

    /// Go through the page cache, for a file system that has no direct I/O
    #[arg(long, help_heading = "Block targets")]
    buffered: bool,

    /// How requests reach the kernel [default: the first that it allows]
    #[arg(long, help_heading = "Block targets", value_parser = one_of([
        (Engine::Uring, Engine::Uring.name(), "All from one thread"),
        (Engine::Threads, Engine::Threads.name(), "As blocking calls"),
    ]))]
    engine: Option<Engine>,

    /// Before each interval, run flat out the requests that touch so many different bytes: the size of the target's cache
    #[arg(long, help_heading = "Plans", value_name = "SIZE", default_value = "256MiB", value_parser = values::size)]
    warm_up: u64,

    /// The plan's trace, if it has moved; may be repeated
    #[arg(long, help_heading = "Plans", value_name = "FILE")]
    trace: Vec<PathBuf>,

    #[command(flatten)]
    reading: TraceArguments,
}

impl Replay {
    pub(crate) fn run(self) -> Result<()> {
        ensure!(
            self.mode != Mode::FlatOut || self.speed.is_none(),
            "flat-out has no --speed; it has a --depth"
        );
        let input = Rereadable::open(&self.inputs, &self.reading, &self.trace)?;
        let read: Vec<_> = self.inputs.iter().cloned().chain(input.files()).collect();
        for target in self.target.iter().map(|target| target.to_string_lossy()) {
            // Any of these may be the path after a stream's name.
            let paths =
                target.match_indices('=').map(|(at, _)| &target[at + 1..]).chain([&*target]);
            for path in paths {
                ensure_distinct(path.as_ref(), &read)?;
            }
        }
        let open = || input.open_trace();
        let workload = match (&input.model, &input.plan) {
            (Some(model), _) => Workload::Model(model, self.seed),
            (_, Some(plan)) => Workload::Plan(plan, &open, self.warm_up),
            _ => Workload::Trace(&open),
        };

        let control = Control::default();
        for signal in stop_signals() {
            // The first signal ends the replay in order, and a second at once. A terminal that
            // closes may hang up twice, through the kernel and through the shell.
            if signal != SIGHUP {
                signal_hook::flag::register_conditional_default(signal, control.stop_flag())?;
            }
            signal_hook::flag::register(signal, control.stop_flag())?;
        }
        let report = with_progress(&control, || {
            iomold_replay::replay(&workload, &self.options(), &control)
        })?;
        terminal::report(&report, self.json)?;
        for warning in report.warnings() {
            tracing::warn!("{}", printable(warning));
        }
        ensure!(report.is_success(), "the replay was cut short, or some of its requests failed");
        Ok(())
    }

    fn options(&self) -> Options {
        let mut options = Options::default();
        options.targets.clone_from(&self.target);
        (options.mode, options.speed, options.depth) =
            (self.mode, self.speed, self.depth.and_then(NonZero::new));
        (options.engine, options.fit, options.size, options.window) =
            (self.engine, self.fit, self.size, self.window);
        (options.overwrites, options.is_read_only) = (self.overwrite, self.read_only);
        (options.is_dry_run, options.is_buffered, options.keeps_files) =
            (self.dry_run, self.buffered, self.keep);
        options
    }
}

fn with_progress<T>(control: &Control, work: impl FnOnce() -> T) -> T {
    let (working, waiting) = mpsc::channel::<()>();
    thread::scope(|scope| {
        scope.spawn(move || {
            let (bar, mut shown) = (terminal::show(ProgressBar::no_length()), None);
            while waiting.recv_timeout(Duration::from_millis(250)) == Err(RecvTimeoutError::Timeout)
            {
                let (stage, done) = control.progress();
                if shown.replace(stage) != Some(stage) {
                    let (length, template) = match stage {
                        Stage::Preparing(bytes) => (
                            bytes,
                            "making files {wide_bar} {binary_bytes} of {binary_total_bytes}",
                        ),
                        Stage::Running(requests) => (
                            requests,
                            "{elapsed_precise} {wide_bar} {human_pos} of {human_len} requests",
                        ),
                        Stage::Tidying => (0, "{spinner} removing the files"),
                        _ => (0, "{spinner} {human_pos} requests read"),
                    };
                    bar.reset();
                    bar.set_length(length);
                    bar.set_style(
                        ProgressStyle::with_template(template).expect("the templates are valid"),
                    );
                }
                bar.set_position(done);
            }
            bar.finish_and_clear();
        });
        let _working = working;
        work()
    })
}

/// Each choice comes with its name and its help.
fn one_of<T: Copy + Send + Sync + 'static, const N: usize>(
    choices: [(T, &'static str, &'static str); N],
) -> impl TypedValueParser<Value = T> {
    let names = PossibleValuesParser::new(
        choices.map(|(_, name, help)| PossibleValue::new(name).help(help)),
    );
    names.try_map(move |given| {
        choices.iter().find(|choice| choice.1 == given).map(|choice| choice.0).ok_or("unknown")
    })
}

fn speed(text: &str) -> Result<f64, String> {
    let speed = text.trim_end_matches(['x', 'X', '×']).parse().ok();
    speed
        .filter(|speed| (1e-6..=1e9).contains(speed))
        .ok_or_else(|| "write a positive factor, such as 2 or 0.5".to_owned())
}
