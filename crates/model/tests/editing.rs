//! Scaled, joined and consolidated models, judged by the traces that they give.

#![expect(clippy::unwrap_used, reason = "a test's helpers fail by panicking too")]

mod support;

use iomold_events::{Batch, BlockOp, BlockRequest, Timebase};
use iomold_model::{
    Buckets, Builder, Consolidation, Dimension, EditError, Model, Options, Scaling,
};
use support::*;

const REQUESTS: u64 = 40_000;

/// The model and its trace, once it has been through a file.
fn scaled(make: Generator, change: impl Fn(&mut Scaling)) -> (Model, Vec<BlockRequest>) {
    let mut scaling = Scaling::default();
    change(&mut scaling);
    let model = model_of(make(REQUESTS), Options::default()).scale(scaling).unwrap();
    assert_eq!(Model::read(model.to_bytes().unwrap().as_slice()).unwrap(), model);
    let trace = synthesise(&model, 0).collect();
    (model, trace)
}

fn measured(trace: &[BlockRequest]) -> Measures {
    Measures::of(trace.iter().copied())
}

#[track_caller]
fn assert_near(found: u64, expected: f64, tolerance: f64) {
    assert!((found as f64 / expected - 1.0).abs() <= tolerance, "{found} is not about {expected}");
}

#[test]
fn a_higher_rate_has_shorter_gaps_and_nothing_else_new() {
    let (model, trace) = scaled(zipf, |scaling| scaling.rate = 4.0);
    assert_eq!(model.edits, ["rate times 4"]);
    assert_eq!(trace.len() as u64, 4 * REQUESTS);
    assert_near(trace.last().unwrap().issued_ns, REQUESTS as f64 * 1e6, 0.02);
    let (original, found) = (Measures::of(zipf(REQUESTS)), measured(&trace));
    let errors = original.errors_of(&found);
    assert!(
        errors.miss_ratio_max < 0.01 && errors.pattern < 0.03 && errors.sizes < 0.001,
        "{errors:?}"
    );
    let hurried = |request: BlockRequest| {
        let mut hurried = request;
        hurried.issued_ns /= 4;
        hurried
    };
    assert!(Measures::of(zipf(REQUESTS).map(hurried)).errors_of(&found).gaps < 0.01);
}

#[test]
fn a_shorter_duration_keeps_the_rates_and_every_phase() {
    let (model, trace) = scaled(phases, |scaling| scaling.duration = 0.25);
    assert!((trace.len() as u64).abs_diff(REQUESTS / 4) <= 1);
    assert_near(model.duration_ns, phases(REQUESTS).last().unwrap().issued_ns as f64 / 4.0, 0.001);
    let errors = Measures::of(phases(REQUESTS)).errors_of(&measured(&trace));
    assert!(errors.sizes < 0.01 && errors.gaps < 0.02 && errors.pattern < 0.06, "{errors:?}");
}

#[test]
fn another_address_space_moves_the_miss_ratio_curve_along() {
    let original = Measures::of(uniform(REQUESTS));
    for factor in [0.25, 2.0] {
        let (_, trace) = scaled(uniform, |scaling| scaling.address_space = factor);
        let found = measured(&trace);
        assert_near(
            trace.iter().map(|r| r.offset).max().unwrap(),
            factor * 10_000.0 * 4096.0,
            0.01,
        );
        assert_near(found.footprint() as u64, factor * original.footprint() as f64, 0.02);
        let hits = |measures: &Measures, share: usize| {
            1.0 - measures.miss_ratio(measures.footprint() / share)
        };
        let shape = |measures: &Measures| hits(measures, 4) / hits(measures, 1);
        assert!((shape(&found) - shape(&original)).abs() < 0.08, "{factor}");
        assert_eq!(found.bytes, original.bytes);
    }
}

#[test]
fn a_new_read_share_keeps_sizes_and_drops_flags_that_reads_cannot_have() {
    let original = Measures::of(log_and_reads(REQUESTS));
    for share in [0.0, 0.3, 0.9, 1.0] {
        let (_, trace) = scaled(log_and_reads, |scaling| scaling.read_share = Some(share));
        let count = |op: BlockOp| trace.iter().filter(|request| request.op == op).count() as f64;
        let reads = count(BlockOp::Read);
        assert!((reads / (reads + count(BlockOp::Write)) - share).abs() < 0.0001);
        assert!(
            trace
                .iter()
                .all(|r| r.op != BlockOp::Read || !r.flags.contains(iomold_events::Flags::FUA))
        );
        assert_eq!(trace.len() as u64, REQUESTS);
        assert_near(measured(&trace).bytes, original.bytes as f64, 0.01);
    }
}

#[test]
fn other_sizes_are_exact_multiples() {
    for (factor, size) in [(2.0, 128 << 10), (0.25, 16 << 10), (0.0001, 512)] {
        let (model, trace) = scaled(interleaved, |scaling| scaling.size = factor);
        assert!(trace.iter().all(|request| request.size == size));
        assert_eq!(block(&model).total().bytes, REQUESTS * u64::from(size));
    }
}

#[test]
fn scaling_past_a_limit_is_refused() {
    let model = model_of(interleaved(100), Options::default());
    let mut scaling = Scaling::default();
    scaling.size = 1e5;
    assert!(matches!(model.clone().scale(scaling), Err(EditError::TooLarge { .. })));
    (scaling.size, scaling.address_space) = (1.0, 1e-6);
    assert!(matches!(model.clone().scale(scaling), Err(EditError::OutOfRange(_))));
    (scaling.rate, scaling.address_space) = (0.001, 1.0);
    let refusal = model.clone().scale(scaling).unwrap_err().to_string();
    assert!(refusal.contains("no request would be left"), "{refusal}");
    (scaling.rate, scaling.size) = (1.0, f64::NAN);
    assert!(matches!(model.scale(scaling), Err(EditError::OutOfRange(_))));
}

/// Consecutive models of 20 s each, as the agent makes them.
fn segments(make: Generator) -> Vec<Model> {
    const LENGTH_NS: u64 = 20_000_000_000;
    let mut builder = Builder::new(Timebase::at(Some(1_000_000)), Options::default());
    let requests: Vec<_> = make(2 * REQUESTS).collect();
    let parts = requests.chunk_by(|a, b| a.issued_ns / LENGTH_NS == b.issued_ns / LENGTH_NS);
    let seal = |part: &[BlockRequest]| {
        let mut batch = Batch::default();
        batch.requests.extend(part.iter().copied().map(|mut request| {
            request.latency_ns = Some(request.offset % 9973);
            request
        }));
        builder.push(&batch);
        let next_ns = (part[0].issued_ns / LENGTH_NS + 1) * LENGTH_NS;
        builder.seal(next_ns.min(requests.last().unwrap().issued_ns + 1))
    };
    parts.map(seal).collect()
}

#[test]
fn joined_segments_are_as_good_as_one_model_whatever_their_order() {
    let mut parts = segments(phases);
    parts.reverse();
    let joined = Model::join(parts, false).unwrap();
    let whole = model_of(phases(2 * REQUESTS), Options::default());
    assert_eq!((joined.start_unix_ns, joined.duration_ns), (Some(1_000_000), whole.duration_ns));
    assert_eq!(block(&joined).timeline.windows(), block(&whole).timeline.windows());
    assert_eq!(block(&joined).total(), block(&whole).total());
    let reads = &block(&joined).ops[&BlockOp::Read];
    assert_eq!(reads.latency_ns.as_ref().unwrap().count(), reads.load.count);
    let errors =
        Measures::of(phases(2 * REQUESTS)).errors_of(&Measures::of(synthesise(&joined, 0)));
    assert!(
        errors.miss_ratio_mean < 0.015 && errors.footprint < 0.02 && errors.pattern < 0.03,
        "{errors:?}"
    );
}

#[test]
fn a_missing_segment_leaves_a_pause_and_an_overlap_is_refused() {
    let parts = segments(zipf);
    let apart = vec![parts[0].clone(), parts[2].clone()];
    let indexes =
        |model: Model| block(&model).timeline.windows().iter().map(|w| w.index).collect::<Vec<_>>();
    assert_eq!(indexes(Model::join(apart.clone(), false).unwrap()), [0, 1, 4, 5]);
    assert_eq!(indexes(Model::join(apart, true).unwrap()), [0, 1, 2, 3]);
    assert!(matches!(Model::join(vec![parts[0].clone(); 2], false), Err(EditError::Overlap(_))));
}

#[test]
fn models_that_were_built_differently_join_on_what_they_share() {
    let mut options = Options::default();
    options.exclude(Dimension::Gap);
    options.include(Dimension::Size, Buckets::starting_at(vec![8192]));
    options.window = std::time::Duration::from_secs(3);
    let models = vec![model_of(zipf(9000), Options::default()), model_of(uniform(7000), options)];
    let joined = Model::join(models, false).unwrap();
    assert_eq!(Model::read(joined.to_bytes().unwrap().as_slice()).unwrap(), joined);
    assert_eq!(block(&joined).axis(Dimension::Gap), None);
    assert_eq!(
        block(&joined).marginal(Dimension::Size),
        [(Some(0..=8191), 7000), (Some(8192..=u64::MAX), 9000)]
    );
}

#[test]
fn consolidated_copies_add_up_and_share_no_page() {
    let [a, b] = [zipf, fixed_loop].map(|make| model_of(make(10_000), Options::default()));
    let mut events = Consolidation::new(&[(&a, 5), (&b, 2)], 0).unwrap();
    let (mut batch, mut trace) = (Batch::default(), Vec::new());
    while events.read(&mut batch) {
        trace.append(&mut batch.requests);
    }
    assert!(trace.is_sorted_by_key(|request| request.issued_ns));
    let ([a, b], found) =
        ([zipf, fixed_loop].map(|make| Measures::of(make(10_000))), measured(&trace));
    assert_eq!((found.requests, found.bytes), (70_000, 5 * a.bytes + 2 * b.bytes));
    assert_near(found.footprint() as u64, (5 * a.footprint() + 2 * b.footprint()) as f64, 0.01);
}

#[test]
fn longer_windows_lose_no_phase() {
    let sized = |period: u64| {
        (0..60_000).map(move |i: u64| {
            let size = if (i / period).is_multiple_of(2) { 4096 } else { 65_536 };
            BlockRequest::new(
                iomold_events::StreamId(0),
                i * 1_000_000,
                BlockOp::Read,
                i << 20,
                size,
            )
        })
    };
    let windowed = |requests, seconds: u64| {
        let mut options = Options::default();
        options.window = std::time::Duration::from_secs(seconds);
        model_of(requests, options)
    };
    for period in [30_000, 1000] {
        let models = vec![windowed(sized(period).take(60_000), 1), windowed(sized(1).take(1), 4)];
        let joined = Model::join(models, true).unwrap();
        let large = synthesise(&joined, 0).filter(|request| request.size == 65_536).count();
        assert_near(large as u64, 30_000.0, 0.07);
    }
}

#[test]
fn sizes_in_a_wide_bucket_are_scaled_too() {
    let mut options = Options::default();
    options.include(Dimension::Size, Buckets::starting_at(vec![8192, 1 << 20]));
    let mut scaling = Scaling::default();
    scaling.size = 4.0;
    let model = model_of(uniform(5000), options).scale(scaling).unwrap();
    assert!(synthesise(&model, 0).all(|request| request.size == 16_384));
}

#[test]
fn quiet_neighbours_do_not_spoil_a_footprint() {
    let [busy, quiet] = [60_000, 1].map(|requests| model_of(zipf(requests), Options::default()));
    let mut events = Consolidation::new(&[(&busy, 1), (&quiet, 999)], 0).unwrap();
    let (mut batch, mut trace) = (Batch::default(), Vec::new());
    while events.read(&mut batch) {
        trace.append(&mut batch.requests);
    }
    let expected = Measures::of(zipf(60_000)).footprint() + 2 * 999;
    assert_near(measured(&trace).footprint() as u64, expected as f64, 0.01);
}
