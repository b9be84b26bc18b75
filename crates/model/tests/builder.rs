//! The builder, on workloads whose right model is known.

use iomold_events::{
    Batch, BlockOp, BlockRequest, Flags, LateCompletion, Loss, ProcessName, Setting, Stream,
    StreamId,
};
use iomold_model::{BlockWorkload, Builder, Dimension, Load, Model, Options, Window};

const DISK: StreamId = StreamId(0);
const SECOND: u64 = 1_000_000_000;
const PAGE: u64 = 4096;

fn read(time_ns: u64, page: u64) -> BlockRequest {
    BlockRequest::new(DISK, time_ns, BlockOp::Read, page * PAGE, 4096)
}

fn random(seed: u64) -> u64 {
    let product =
        u128::from(seed ^ 0x2d35_8dcc_aa6c_78a5) * u128::from(seed ^ 0x8bb8_4b93_962e_acc9);
    (product as u64 ^ (product >> 64) as u64).wrapping_mul(0x4b33_a62e_d433_d4a3) >> 20
}

fn batch(requests: impl IntoIterator<Item = BlockRequest>) -> Batch {
    let mut batch = Batch::default();
    batch.streams.push(Stream::new(DISK, "disk".to_owned(), Setting::default()));
    batch.requests.extend(requests);
    batch.until_ns = batch.requests.last().map_or(0, |last| last.issued_ns + 1);
    batch
}

fn model(batch: &Batch) -> Model {
    let mut builder = Builder::new(<_>::default(), Options::frugal());
    builder.push(batch);
    builder.seal(batch.until_ns)
}

fn block(model: &Model) -> BlockWorkload {
    model.streams[0].block().expect("it has block requests").clone()
}

fn workload(requests: impl IntoIterator<Item = BlockRequest>) -> BlockWorkload {
    block(&model(&batch(requests)))
}

/// The share of requests in the bucket that holds `value`.
fn share(workload: &BlockWorkload, dimension: Dimension, value: Option<u64>) -> f64 {
    let marginal = workload.marginal(dimension);
    let found = marginal.iter().find(|(range, _)| match (range, value) {
        (Some(range), Some(value)) => range.contains(&value),
        (range, value) => range.is_none() && value.is_none(),
    });
    found.map_or(0.0, |(_, count)| *count as f64)
        / marginal.iter().map(|(_, n)| *n as f64).sum::<f64>()
}

#[test]
fn a_request_lands_in_the_cell_that_describes_it() {
    let mut second = BlockRequest::new(DISK, 5000, BlockOp::Write, 65_536, 1536);
    second.flags = Flags::SYNC | Flags::FUA;
    second.in_flight = 5.try_into().ok();
    let workload = workload([read(0, 16), read(0, 900), second]);

    let (cell, count) = workload.phases[0].cells().last().unwrap();
    let ranges = workload.axes.iter().map(|axis| (axis.dimension, axis.range(cell)));
    assert_eq!(count, 1);
    assert_eq!(
        ranges.collect::<Vec<_>>(),
        [
            (Dimension::Op, Some(1..=1)),
            (Dimension::Flags, Some(3..=3)),
            (Dimension::Size, Some(1536..=2047)),
            (Dimension::Jump, Some(1..=131_072)),
            (Dimension::Reuse, Some(4096..=8191)),
            (Dimension::Run, Some(1..=1)),
            (Dimension::Lag, None),
            (Dimension::Alignment, Some(65_536..=1_048_575)),
            (Dimension::Gap, Some(4000..=7999)),
            (Dimension::Depth, Some(4..=7)),
            (Dimension::Think, None),
        ]
    );
}

#[test]
fn interleaved_streams_are_sequential() {
    let workload = workload((0..16_000).map(|i| read(i, i % 16 * 1_000_000 + i / 16)));
    assert!(share(&workload, Dimension::Jump, Some(0)) > 0.998);
    assert!(share(&workload, Dimension::Reuse, None) > 0.9999);
    assert!(share(&workload, Dimension::Lag, Some(16)) > 0.998);
    assert!((share(&workload, Dimension::Run, Some(500)) - 0.744).abs() < 1e-9);
}

#[test]
fn a_small_loop_has_exact_reuse() {
    let workload = workload((0..10_000).map(|i| read(i, i % 1000)));
    let locality = workload.locality.unwrap();
    assert_eq!((locality.working_set_bytes, locality.is_exact), (1000 * PAGE, true));
    assert_eq!((locality.cold_pages, locality.offsets), (1000, 0..1000 * PAGE));
    let reuse = locality.reuse_pages.unwrap();
    assert_eq!((reuse.min, reuse.max, reuse.count()), (999, 999, 9000));
}

#[test]
fn a_loop_too_large_to_follow_is_sampled_closely() {
    let workload = workload((0..1_800_000).map(|i| read(i, i % 600_000)));
    let locality = workload.locality.as_ref().unwrap();
    assert!(!locality.is_exact);
    assert!((locality.working_set_bytes as f64 / (600_000 * PAGE) as f64 - 1.0).abs() < 0.02);
    assert!((share(&workload, Dimension::Reuse, None) - 1.0 / 3.0).abs() < 0.01);
    assert!((share(&workload, Dimension::Reuse, Some(600_000 * PAGE)) - 2.0 / 3.0).abs() < 0.01);
}

#[test]
fn hot_pages_keep_their_share_whether_or_not_the_sample_has_them() {
    // Every other request goes to one page, and the rest scan far more than can be followed.
    let scanned = 1 << 30;
    for hot in 0..4 {
        let page = |i: u64| if i.is_multiple_of(2) { hot } else { scanned + i };
        let workload = workload((0..600_000).map(|i| read(i, page(i))));
        let locality = workload.locality.as_ref().unwrap();
        assert!(!locality.is_exact);
        let reuse = locality.reuse_pages.as_ref().unwrap();
        assert!((reuse.count() as f64 / 300_000.0 - 1.0).abs() < 0.01, "{}", reuse.count());
        assert!(reuse.max <= 8, "{}", reuse.max);
        assert!((share(&workload, Dimension::Reuse, None) - 0.5).abs() < 0.01);
    }
}

#[test]
fn similar_windows_share_a_phase_even_when_apart() {
    let requests = (0..12_000).map(|i| match i / 2000 % 2 {
        0 => read(i * SECOND / 200, i),
        _ => BlockRequest::new(DISK, i * SECOND / 200, BlockOp::Write, random(i) * PAGE, 8192),
    });
    let workload = workload(requests);
    let spans: Vec<_> = workload.timeline.spans().map(|(span, _)| span).collect();
    assert_eq!(spans.iter().map(|span| span.phase).collect::<Vec<_>>(), [0, 1, 0, 1, 0, 1]);
    assert_eq!(spans[3].load(BlockOp::Write), Load { count: 2000, bytes: 2000 * 8192 });
}

#[test]
fn a_busy_window_is_not_pooled_with_the_trickle_before_it() {
    let trickle = (0..50).map(|i| BlockRequest::new(DISK, i * SECOND, BlockOp::Write, 0, 512));
    let timeline = workload(trickle.chain((0..5000).map(|i| read(50 * SECOND + i, i)))).timeline;
    let spans =
        timeline.spans().map(|(span, windows)| (span.load(BlockOp::Read).count, windows.len()));
    assert_eq!(spans.collect::<Vec<_>>(), [(0, 5), (5000, 1)]);
}

#[test]
fn sparsify_windows_are_pooled_and_idle_ones_cost_nothing() {
    let sized =
        |i: u64| BlockRequest::new(DISK, i * 3600 * SECOND, BlockOp::Read, 0, 512 << (i % 8));
    let workload = workload((0..500).map(sized));
    assert_eq!(workload.phases.len(), 1);
    assert_eq!(workload.timeline.windows().len(), 500);
    assert_eq!(workload.timeline.windows()[499].index, 499 * 360);
}

#[test]
fn phases_and_cells_are_bounded_and_still_add_up() {
    let requests = (0..400_000).map(|i| {
        let size = (i / 10_000 * 2 + 1 + random(i) % 2) as u32 * 512;
        let mut request = BlockRequest::new(
            DISK,
            i * SECOND / 1000,
            BlockOp::Read,
            random(i) % 99_999 * 512,
            size,
        );
        request.in_flight = (1 << (random(!i) % 12)).try_into().ok();
        request.flags = Flags::from_bits_truncate(random(i * 3) as u8);
        request
    });
    let workload = workload(requests);
    assert_eq!(workload.phases.len(), 16);
    for (phase, matrix) in (0..).zip(&workload.phases) {
        let spans = workload.timeline.spans().filter(|(span, _)| span.phase == phase);
        assert!(matrix.cells().len() <= 4096);
        assert_eq!(
            matrix.cells().map(|(_, n)| n).sum::<u64>(),
            spans.map(|(span, _)| span.requests()).sum()
        );
    }
}

#[test]
fn a_long_timeline_gets_longer_windows_and_stays_exact() {
    let model = model(&batch((0..300_000).map(|i| read(i * 5 * SECOND, i))));
    let timeline = block(&model).timeline;
    assert_eq!((timeline.window_ns, timeline.windows().len()), (40 * SECOND, 37_500));
    assert!(timeline.windows().iter().all(|window| window.requests == 8));
    assert_eq!(Model::read(model.to_bytes().unwrap().as_slice()).unwrap(), model);
}

#[test]
fn unknown_latency_is_left_out_and_late_latency_is_not() {
    let mut batch = batch([read(0, 0), read(1, 1), read(2, 2)]);
    assert_eq!(block(&model(&batch)).ops[&BlockOp::Read].latency_ns, None);

    batch.requests[0].latency_ns = Some(100);
    let error = 5.try_into().ok();
    let late = LateCompletion {
        stream: DISK,
        issued_ns: 1,
        op: BlockOp::Read,
        latency_ns: 9 * SECOND,
        error,
    };
    batch.late_completions.push(late);
    let reads = &block(&model(&batch)).ops[&BlockOp::Read];
    let latency = reads.latency_ns.as_ref().unwrap();
    assert_eq!((reads.load.count, reads.errors), (3, 1));
    assert_eq!((latency.count(), latency.min, latency.max), (2, 100, 9 * SECOND));
}

#[test]
fn losses_are_kept_with_their_time() {
    let mut batch = batch([read(0, 0)]);
    batch.until_ns = 60 * SECOND;
    batch.losses.push(Loss { stream: DISK, time_ns: 35 * SECOND, requests: 7, details: 9 });
    batch.skipped_probe_runs = 2;
    let model = model(&batch);
    assert_eq!(
        (
            model.streams[0].omissions.lost,
            model.streams[0].omissions.lost_details,
            model.skipped_probe_runs
        ),
        (7, 9, 2)
    );
    assert_eq!(block(&model).timeline.losses, [Window { index: 3, requests: 7 }]);
}

#[test]
fn a_model_after_a_seal_is_of_its_own_requests_alone() {
    let mut builder = Builder::new(iomold_events::Timebase::at(Some(1000)), Options::frugal());
    builder.push(&batch((0..100).map(|i| read(i, i))));
    builder.seal(60 * SECOND);
    builder.push(&batch((0..10).map(|i| read(60 * SECOND + i, i))));
    let model = builder.seal(90 * SECOND);

    assert_eq!((model.start_unix_ns, model.duration_ns), (Some(60_000_001_000), 30 * SECOND));
    let workload = block(&model);
    assert_eq!(
        (workload.ops[&BlockOp::Read].load.count, workload.timeline.windows()[0].index),
        (10, 0)
    );
    let locality = workload.locality.unwrap();
    assert_eq!((locality.working_set_bytes, locality.cold_pages), (10 * PAGE, 10));
    assert_eq!(builder.seal(120 * SECOND).streams, []);
}

#[test]
fn a_busy_process_is_found_among_thousands() {
    let workload = workload((0..20_000).map(|i| {
        let mut request = read(i, i);
        let name = if i % 4 == 0 { "busy".to_owned() } else { format!("job-{i}") };
        request.submitter.name = ProcessName::new(name.as_bytes());
        request
    }));
    assert_eq!(
        (workload.processes[0].name.as_str(), workload.processes[0].load.count),
        ("busy", 5000)
    );
}

#[test]
fn the_same_events_give_the_same_bytes_however_they_are_batched() {
    let mut whole =
        batch((0..200_000).map(|i| read(i * 200_000 + random(i) % 1000, random(i) % 150_000)));
    let expected = model(&whole).to_bytes().unwrap();
    let rest = whole.split_off(17 * SECOND);
    let mut builder = Builder::new(<_>::default(), Options::frugal());
    builder.push(&whole);
    builder.push(&rest);
    assert!(builder.seal(rest.until_ns).to_bytes().unwrap() == expected);
}

#[test]
fn sampling_recovers_after_a_large_scan() {
    let mut builder = Builder::new(<_>::default(), Options::frugal());
    builder
        .push(&batch((0..40).map(|i| BlockRequest::new(DISK, i, BlockOp::Read, i << 30, 1 << 30))));
    assert!(!block(&builder.seal(SECOND)).locality.unwrap().is_exact);
    let localities = [1, 2].map(|second| {
        builder.push(&batch((0..1000).map(|i| read(second * SECOND + i, i % 100))));
        block(&builder.seal((second + 1) * SECOND)).locality.unwrap()
    });
    assert_eq!((localities[1].is_exact, localities[1].working_set_bytes), (true, 100 * PAGE));
}
