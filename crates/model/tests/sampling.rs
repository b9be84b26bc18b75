//! What Bloom-filter sampling keeps exact, and what it keeps close.

mod support;

use iomold_events::{Batch, BlockOp, BlockRequest, Flags, Tally, Timebase};
use iomold_model::{BlockWorkload, Builder, Dimension, Model, Options, Sampling, SamplingMode};
use support::*;

fn sampled(
    requests: impl Iterator<Item = BlockRequest>,
    discard: f64,
    mode: SamplingMode,
) -> Model {
    let mut options = Options::default();
    options.sampling = Some(Sampling { discard, mode });
    model_of(requests, options)
}

fn discarded(model: &Model) -> f64 {
    model.streams[0].omissions.sampled_out as f64 / model.requests() as f64
}

fn distance(a: &BlockWorkload, b: &BlockWorkload, dimension: Dimension) -> f64 {
    let (total, theirs) = (a.total().count as f64, b.marginal(dimension));
    let missing = a.marginal(dimension).into_iter().map(|(range, count)| {
        count.saturating_sub(
            theirs.iter().find(|(other, _)| *other == range).map_or(0, |found| found.1),
        )
    });
    missing.sum::<u64>() as f64 / total
}

#[test]
fn counts_and_reuse_stay_exact_and_every_marginal_close() {
    for (name, make) in WORKLOADS {
        let whole = model_of(make(60_000), Options::default());
        for mode in [SamplingMode::Conservative, SamplingMode::Progressive] {
            let sampled = sampled(make(60_000), 0.6, mode);
            let (whole, sampled) = (block(&whole), block(&sampled));
            assert!(sampled.ops == whole.ops && sampled.locality == whole.locality, "{name}");
            assert_eq!(sampled.timeline.windows(), whole.timeline.windows());
            for dimension in Dimension::all() {
                let distance = distance(whole, sampled, dimension);
                assert!(distance < 0.02, "{name}, {mode:?}, {dimension:?}: {distance}");
            }
        }
    }
}

#[test]
fn conservative_sampling_keeps_what_is_new_and_progressive_reaches_its_rate() {
    assert!(discarded(&sampled(interleaved(300_000), 0.9, SamplingMode::Conservative)) < 0.03);
    let of_loop = discarded(&sampled(fixed_loop(100_000), 0.6, SamplingMode::Conservative));
    assert!((of_loop - 0.95 * 0.6).abs() < 0.005);
    for make in [interleaved, zipf] {
        assert!(
            (discarded(&sampled(make(100_000), 0.6, SamplingMode::Progressive)) - 0.6).abs()
                < 0.025
        );
    }
}

#[test]
fn a_rare_size_among_familiar_requests_is_kept() {
    let rare = |(index, mut request): (usize, BlockRequest)| {
        request.size =
            if index % 5000 == 4999 { index as u32 / 5000 * 512 + 512 } else { request.size };
        request
    };
    let mut options = Options::default();
    options.sampling = Some(Sampling { discard: 0.99, mode: SamplingMode::Conservative });
    options.cells = 100_000.try_into().ok();
    let model = model_of(fixed_loop(100_000).enumerate().map(rare), options);
    let sizes = block(&model).marginal(Dimension::Size);
    assert_eq!(sizes.iter().filter(|(_, count)| *count == 1).count(), 20);
}

#[test]
fn sampling_engages_while_the_source_is_backed_up_and_says_so() {
    let omissions = |samples_under_load: bool| {
        let mut options = Options::default();
        options.samples_under_load = samples_under_load;
        let (mut builder, mut batch) =
            (Builder::new(Timebase::default(), options), Batch::default());
        let mut requests = fixed_loop(100_000);
        for number in 0..1000 {
            batch.requests = requests.by_ref().take(100).collect();
            batch.until_ns = batch.requests[99].issued_ns;
            batch.is_backed_up = (200..400).contains(&number);
            builder.push(&batch);
        }
        let model = builder.seal(batch.until_ns);
        assert_eq!(model.requests(), 100_000);
        model.streams[0].omissions
    };
    let engaged = omissions(true);
    assert!((17_000..19_000).contains(&engaged.sampled_out), "{engaged:?}");
    assert_eq!(engaged.sampled_out_under_load, engaged.sampled_out);
    assert_eq!(omissions(false).sampled_out, 0);
}

#[test]
fn tallies_keep_every_window_exact_and_the_slices_between_speak_for_them() {
    const SLICE: usize = 500;
    let requests: Vec<_> = fixed_loop(100_000).collect();
    let end_ns = requests[99_999].issued_ns + 1;
    let mut options = Options::default();
    options.window =
        std::time::Duration::from_nanos(requests[4000].issued_ns - requests[0].issued_ns);
    let whole = model_of(requests.iter().copied(), options.clone());

    let mut batch = Batch::default();
    for (number, slice) in requests.chunks(SLICE).enumerate() {
        // Nothing at all is seen of the last windows.
        if number % 4 == 0 && number < 180 {
            batch.requests.extend(slice);
            continue;
        }
        batch.tallies.extend(slice.chunk_by(|a, b| (a.op, a.flags) == (b.op, b.flags)).map(
            |run| Tally {
                stream: run[0].stream,
                time_ns: run[0].issued_ns,
                op: run[0].op,
                flags: run[0].flags,
                requests: run.len() as u64,
                bytes: run.iter().map(|request| u64::from(request.size)).sum(),
            },
        ));
    }
    let discard = Tally {
        op: BlockOp::Discard,
        requests: 2,
        bytes: 2 << 20,
        time_ns: u64::MAX,
        ..batch.tallies[0]
    };
    batch.tallies.push(discard);
    batch.until_ns = end_ns;
    let mut builder = Builder::new(Timebase::default(), options);
    builder.push(&batch);
    let model = builder.seal(end_ns);

    let (ours, theirs) = (model.streams[0].block().unwrap(), whole.streams[0].block().unwrap());
    assert_eq!(model.streams[0].omissions.sampled_out_in_kernel, 100_002 - 45 * SLICE as u64);
    for (op, totals) in &theirs.ops {
        assert_eq!(
            (ours.ops[op].load, ours.ops[op].flagged(Flags::SYNC)),
            (totals.load, totals.flagged(Flags::SYNC))
        );
    }
    let windows = ours.timeline.windows().iter().zip(theirs.timeline.windows());
    assert!(
        windows
            .into_iter()
            .all(|(a, b)| a.index == b.index && a.requests.abs_diff(b.requests) <= SLICE as u64)
    );
    assert_eq!(ours.phases.iter().map(iomold_model::Matrix::requests).sum::<u64>(), 100_002);
    for dimension in [Dimension::Op, Dimension::Size, Dimension::Gap] {
        assert!(distance(theirs, ours, dimension) < 0.02, "{dimension:?}");
    }
    assert!(!ours.locality.as_ref().unwrap().is_exact);
}
