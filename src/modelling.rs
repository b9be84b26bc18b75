//! The flags that say how a model is built.

use std::{num::NonZero, time::Duration};

use iomold_model::{Buckets, Dimension, Options, Sampling, SamplingMode, StreamModel, Unit};

use crate::{input::Opened, values};

#[derive(clap::Args)]
#[command(next_help_heading = "Modelling")]
pub(crate) struct ModelArguments {
    /// The matrix's dimensions, such as size,jump,reuse; or changes, such as +region,-depth
    ///
    /// The default ones are op, flags, size, jump, reuse, run, lag, alignment, gap, depth and think. There
    /// are also region and process. The matrix always has op.
    #[arg(long, value_name = "LIST", value_delimiter = ',', allow_hyphen_values = true, value_parser = choice)]
    dimensions: Vec<Choice>,

    /// How to cut a dimension, such as region=1GiB, gap=4/octave or size=8KiB:64KiB:1MiB
    ///
    /// That is one width for all buckets, a number of buckets to each doubling, or the values at
    /// which buckets start. It adds the dimension if need be, and may be repeated.
    #[arg(long, value_name = "DIMENSION=RULE", value_delimiter = ',', value_parser = cut)]
    buckets: Vec<(Dimension, Buckets)>,

    /// The length of the timeline's windows
    #[arg(long, value_name = "DURATION", default_value = "10s", value_parser = window)]
    window: Duration,

    /// How far apart windows may be, along any dimension, and still share a phase
    #[arg(long, value_name = "SHARE", default_value = "15%", value_parser = values::share)]
    similarity: f64,

    /// Cells to keep for each stream [default: one for every 64 requests, at least 1536]
    #[arg(long, value_name = "N")]
    cells: Option<NonZero<usize>>,

    /// For syscalls and NFS: the idle time that ends a pattern of operations
    #[arg(long, value_name = "DURATION", default_value = "50ms", value_parser = values::duration)]
    idle: Duration,

    /// For syscalls and NFS: keep the names of folders and files in the model
    #[arg(long)]
    keep_names: bool,

    /// Leave this share of familiar requests out of the matrix, such as 60%; or `off`
    ///
    /// Counts, bytes, latencies and reuse distances still take in every request. Unless this is
    /// `off`, live capture also samples by itself while it is falling behind.
    #[arg(long, value_name = "RATE", value_parser = rate)]
    sample: Option<Rate>,

    /// What --sample does when too many requests are new
    #[arg(long, value_name = "MODE", default_value = "conservative", requires = "sample")]
    sample_mode: Mode,
}

#[derive(Clone, Copy)]
enum Choice {
    Only(Dimension),
    Add(Dimension),
    Remove(Dimension),
}

#[derive(Clone, Copy, PartialEq)]
enum Rate {
    Off,
    Discard(f64),
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Mode {
    /// Keep every new request, and so discard less than the rate
    Conservative,
    /// Reach the rate, by sampling new requests too if need be
    Progressive,
}

impl ModelArguments {
    pub(crate) fn options(&self) -> Options {
        self.applied_to(Options::default())
    }

    /// A model that has been built cannot be built another way.
    pub(crate) fn warn_unless_needed(&self, inputs: &[&Opened]) {
        let has_traces = inputs.iter().any(|input| matches!(input, Opened::Traces(_)));
        if !has_traces && self.options() != Options::default() {
            tracing::warn!("the modelling flags are ignored: no model is being built from events");
        }
    }

    /// A trace is measured as the model beside it was, and in all the detail that it has.
    pub(crate) fn to_compare(&self, inputs: &[&Opened]) -> Options {
        self.warn_unless_needed(inputs);
        let mut options = Options::default();
        options.cells = Some(NonZero::<usize>::MAX);
        for input in inputs {
            let Opened::Model(model) = input else { continue };
            let block = model.streams.iter().find_map(StreamModel::block);
            for axis in block.iter().flat_map(|block| &block.axes) {
                options.include(axis.dimension, Some(axis.buckets.clone()));
            }
            if let Some(workload) = model.streams.iter().find_map(StreamModel::files) {
                [options.window, options.idle] =
                    [workload.window_ns, workload.patterns.idle_ns].map(Duration::from_nanos);
            }
        }
        self.applied_to(options)
    }

    pub(crate) fn applied_to(&self, mut options: Options) -> Options {
        if self.dimensions.iter().any(|choice| matches!(choice, Choice::Only(_))) {
            for dimension in Dimension::all() {
                options.exclude(dimension);
            }
        }
        for choice in &self.dimensions {
            match *choice {
                Choice::Only(dimension) | Choice::Add(dimension) => {
                    options.include(dimension, None);
                }
                Choice::Remove(dimension) => options.exclude(dimension),
            }
        }
        for (dimension, buckets) in &self.buckets {
            options.include(*dimension, Some(buckets.clone()));
        }
        (options.window, options.cells) = (self.window, self.cells.or(options.cells));
        (options.idle, options.keeps_names) = (self.idle, self.keep_names);
        options.similarity = self.similarity as f32;
        options.samples_under_load = self.sample != Some(Rate::Off);
        if let Some(Rate::Discard(discard)) = self.sample {
            let mode = match self.sample_mode {
                Mode::Conservative => SamplingMode::Conservative,
                Mode::Progressive => SamplingMode::Progressive,
            };
            options.sampling = Some(Sampling { discard, mode });
        }
        options
    }
}

fn choice(text: &str) -> Result<Choice, String> {
    match text.split_at_checked(1) {
        Some(("+", name)) => values::dimension(name).map(Choice::Add),
        Some(("-", name)) => match values::dimension(name)? {
            Dimension::Op => Err("the matrix always has op".to_owned()),
            dimension => Ok(Choice::Remove(dimension)),
        },
        _ => values::dimension(text).map(Choice::Only),
    }
}

fn cut(text: &str) -> Result<(Dimension, Buckets), String> {
    let (name, rule) = text.split_once('=').ok_or("write DIMENSION=RULE, such as region=1GiB")?;
    let dimension = values::dimension(name)?;
    let unit = match (dimension, dimension.unit()) {
        (_, Unit::Code) => return Err(format!("{name} always has one bucket for each value")),
        (Dimension::Reuse, _) => iomold_model::PAGE,
        (_, Unit::Bytes) => 512,
        (_, Unit::Nanoseconds) => 1000,
        (_, Unit::Count) => 1,
    };
    let buckets = if let Some(count) = rule.strip_suffix("/octave") {
        let count = count.parse().ok().zip(NonZero::new(unit));
        let buckets = count.and_then(|(count, unit)| Buckets::per_octave(count, unit));
        buckets.ok_or("the buckets to an octave must be a power of two, such as 1, 2 or 4")
    } else if rule.contains(':') {
        let starts = rule.split_terminator(':').map(|start| values::quantity(dimension, start));
        let mut starts: Vec<u64> = starts.collect::<Result<_, _>>()?;
        starts.retain(|start| *start > 0);
        Buckets::starting_at(starts).ok_or("buckets must start at 1 to 256 rising values")
    } else {
        let width = NonZero::new(values::quantity(dimension, rule)?);
        width.map(Buckets::even).ok_or("a bucket's width must be more than zero")
    };
    Ok((dimension, buckets?))
}

fn window(text: &str) -> Result<Duration, String> {
    let window = values::duration(text)?;
    let is_sane = (Duration::from_millis(1)..=Duration::from_hours(24)).contains(&window);
    is_sane.then_some(window).ok_or_else(|| "it must be from 1ms to 24h".to_owned())
}

fn rate(text: &str) -> Result<Rate, String> {
    if text.eq_ignore_ascii_case("off") {
        return Ok(Rate::Off);
    }
    let discard = values::share(text)?;
    (discard <= 0.99).then_some(Rate::Discard(discard)).ok_or_else(|| "the most is 99%".to_owned())
}
