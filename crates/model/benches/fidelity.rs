//! How close a synthetic trace comes to its original, and what sampling costs and saves.
//!
//! Arguments are any of `workloads`, `long` and `sampling`, or trace files of one stream.

#[path = "../tests/support/mod.rs"]
mod support;

use std::{error::Error, path::Path, time::Instant};

use iomold_events::{Batch, BlockRequest};
use iomold_model::{Options, Sampling, SamplingMode, Synthesizer};
use iomold_trace::{Input, ReadOptions, Trace};
use support::{Errors, Measures, WORKLOADS, model_of, synthesise};

type Outcome<T> = Result<T, Box<dyn Error>>;

fn main() -> Outcome<()> {
    let mut tasks: Vec<String> =
        std::env::args().skip(1).filter(|word| word != "--bench").collect();
    if tasks.is_empty() {
        tasks = ["workloads", "long", "sampling"].map(str::to_owned).into();
    }
    println!(
        "| Workload | Requests | Model | Miss ratio, mean | worst | Footprint | Pattern | Sizes | Gaps | Runs | Joint | Drawn a second |"
    );
    for task in &tasks {
        match task.as_str() {
            "workloads" => {
                WORKLOADS.iter().try_for_each(|(name, make)| row(name, || make(100_000)))?;
            }
            "long" => row("Zipf", || support::zipf(100_000_000))?,
            "sampling" => sampling(),
            path => {
                let requests = read(Path::new(path))?;
                row(path.rsplit('/').next().unwrap_or(path), || requests.iter().copied())?;
            }
        }
    }
    Ok(())
}

fn read(path: &Path) -> Outcome<Vec<BlockRequest>> {
    let mut trace = Trace::open(Input::open(path)?, &ReadOptions::default())?;
    let (mut batch, mut requests) = (Batch::default(), Vec::new());
    while trace.read(&mut batch)? {
        requests.append(&mut batch.requests);
    }
    Ok(requests)
}

fn row<I: Iterator<Item = BlockRequest>>(name: &str, original: impl Fn() -> I) -> Outcome<()> {
    let model = model_of(original(), Options::default());
    let (mut synthesizer, mut seconds) = (Synthesizer::new(&model, 1), 0.0);
    let next_batch = || {
        let (mut batch, started) = (Batch::default(), Instant::now());
        let has_more = synthesizer.read(&mut batch);
        seconds += started.elapsed().as_secs_f64();
        has_more.then_some(batch.requests)
    };
    let synthetic = Measures::of(std::iter::from_fn(next_batch).flatten());
    let (requests, errors) = (synthetic.requests, Measures::of(original()).errors_of(&synthetic));
    let millions = requests as f64 / seconds / 1e6;
    let kibibytes = model.to_bytes()?.len() as f64 / 1024.0;
    println!("| {name} | {requests} | {kibibytes:.1} KiB | {} | {millions:.2} M |", cells(&errors));
    Ok(())
}

fn cells(errors: &Errors) -> String {
    let Errors { miss_ratio_mean, miss_ratio_max, footprint, pattern, sizes, gaps, runs, joint } =
        *errors;
    let shares = [miss_ratio_mean, miss_ratio_max, footprint, pattern, sizes, gaps, runs, joint];
    shares.map(|share| format!("{:.1}", 100.0 * share)).join(" | ")
}

/// The worst errors over all workloads, and the builder's speed over its speed without sampling.
fn sampling() {
    const REQUESTS: u64 = 400_000;
    let traces = WORKLOADS.map(|(_, make)| make(REQUESTS).collect::<Vec<_>>());
    let originals = traces.each_ref().map(|trace| Measures::of(trace.iter().copied()));
    let build = |trace: &[BlockRequest], sampling: Option<Sampling>| {
        let mut options = Options::default();
        options.sampling = sampling;
        let started = Instant::now();
        (model_of(trace.iter().copied(), options), started.elapsed().as_secs_f64())
    };
    println!(
        "\n| Mode | Rate | Discarded | Speed | Miss ratio, mean | worst | Footprint | Pattern | Sizes | Gaps | Runs | Joint |"
    );
    let modes = [SamplingMode::Conservative, SamplingMode::Progressive];
    let rates = modes.into_iter().flat_map(|mode| [0.3, 0.6, 0.9].map(|discard| (mode, discard)));
    for (mode, discard) in [(SamplingMode::Conservative, 0.0)].into_iter().chain(rates) {
        let (mut discarded, mut seconds, mut worst) = (0, [0.0; 2], None::<Errors>);
        for (trace, original) in traces.iter().zip(&originals) {
            let sampling = Some(Sampling { discard, mode });
            let rounds = (0..5).map(|_| [None, sampling].map(|sampling| build(trace, sampling).1));
            let best = rounds.fold([f64::MAX; 2], |best, new| [0, 1].map(|i| new[i].min(best[i])));
            seconds = [0, 1].map(|i| seconds[i] + best[i]);
            let model = build(trace, sampling).0;
            discarded += model.streams[0].omissions.sampled_out;
            let errors = original.errors_of(&Measures::of(synthesise(&model, 1)));
            worst = Some(worst.map_or(errors, |worst| worst.or_worse(errors)));
        }
        let discarded = 100.0 * discarded as f64 / (REQUESTS as f64 * traces.len() as f64);
        let (speed, cells) =
            (seconds[0] / seconds[1], worst.as_ref().map(cells).unwrap_or_default());
        println!("| {mode:?} | {:.0}% | {discarded:.0}% | {speed:.2} | {cells} |", 100.0 * discard);
    }
}
