//! How close a synthetic file trace comes to its original, and the memory that many files take.
//!
//! Arguments are any of `workloads` and `memory`, or trace files. Of a trace, the busiest stream counts.

#[path = "../tests/support/mod.rs"]
mod support;

use std::{collections::HashMap, error::Error, path::Path, time::Instant};

use iomold_events::{Batch, FileEvent, FileId, FileOp, Layer, StreamId};
use iomold_model::{Options, Sampling, SamplingMode};
use iomold_trace::{Input, ReadOptions, Trace};
use support::files::{
    Event, IMITATIONS, MEASURED, Measures, events_of, files, first_impossibility, model_of,
    synthesise,
};

type Outcome<T> = Result<T, Box<dyn Error>>;

fn main() -> Outcome<()> {
    let mut tasks: Vec<String> =
        std::env::args().skip(1).filter(|word| word != "--bench").collect();
    if tasks.is_empty() {
        tasks = ["memory", "workloads"].map(str::to_owned).into();
    }
    println!("| Workload | Events | Discarded | Model | {} | Valid |", MEASURED.join(" | "));
    for task in &tasks {
        match task.as_str() {
            "memory" => memory()?,
            "workloads" => IMITATIONS
                .iter()
                .try_for_each(|(name, layer, make)| rows(name, *layer, &make(20_000)))?,
            path => {
                let (layer, events) = read(Path::new(path))?;
                rows(path.rsplit('/').next().unwrap_or(path), layer, &events)?;
            }
        }
    }
    Ok(())
}

fn read(path: &Path) -> Outcome<(Layer, Vec<Event>)> {
    let mut trace = Trace::open(Input::open(path)?, &ReadOptions::default())?;
    let (mut batch, mut streams) =
        (Batch::default(), HashMap::<StreamId, (Layer, Vec<Event>)>::new());
    while trace.read(&mut batch)? {
        for stream in &batch.streams {
            streams.entry(stream.id).or_default().0 = stream.layer;
        }
        for found in events_of(&batch) {
            streams.entry(found.event.stream).or_default().1.push(found);
        }
    }
    Ok(streams
        .into_values()
        .max_by_key(|(_, events)| events.len())
        .ok_or("it has no file events")?)
}

fn rows(name: &str, layer: Layer, events: &[Event]) -> Outcome<()> {
    for discard in [0.0, 0.6] {
        let mut options = Options::default();
        options.sampling = Some(Sampling { discard, mode: SamplingMode::Progressive });
        let model = model_of(layer, events.iter().cloned(), options);
        let (synthetic, window_ns) = (synthesise(&model, 1), files(&model).window_ns);
        let errors =
            Measures::of(events, window_ns).errors_of(&Measures::of(&synthetic, window_ns));
        println!(
            "| {name} | {} | {:.0}% | {:.1} KiB | {} | {} |",
            events.len(),
            100.0 * model.streams[0].omissions.sampled_out as f64 / events.len() as f64,
            model.to_bytes()?.len() as f64 / 1024.0,
            errors.map(|error| format!("{error:.1}")).join(" | "),
            first_impossibility(&synthetic).unwrap_or_else(|| "yes".to_owned()),
        );
    }
    Ok(())
}

/// A scan of ten million files, a million in each interval.
fn memory() -> Outcome<()> {
    const FILES: u64 = 10_000_000;
    let open = |number: u64| {
        let mut event = FileEvent::new(StreamId(0), number * 10_000, FileOp::Open);
        (event.file, event.file_size) =
            (Some(FileId { device: 1, inode: number, generation: 0 }), Some(number % 99_999));
        Event {
            event,
            paths: [
                format!("/data/{}/{}/{number}", number / 100_000, number / 100).into(),
                Vec::new(),
            ],
        }
    };
    let started = Instant::now();
    let model = model_of(Layer::Syscall, (0..FILES).map(open), Options::default());
    let status = std::fs::read_to_string("/proc/self/status")?;
    let peak_kib: f64 = status
        .lines()
        .find_map(|line| line.strip_prefix("VmHWM:")?.split_whitespace().next())
        .ok_or("no peak")?
        .parse()?;
    println!(
        "{FILES} files: peak memory {:.0} MiB, {:.1} s; the model counts {} in {:.1} KiB",
        peak_kib / 1024.0,
        started.elapsed().as_secs_f64(),
        files(&model).files,
        model.to_bytes()?.len() as f64 / 1024.0
    );
    Ok(())
}
