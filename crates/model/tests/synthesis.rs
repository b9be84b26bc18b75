//! Synthetic traces, judged against their originals.

mod support;

use iomold_events::{Batch, BlockOp, BlockRequest, Flags, ProcessName, StreamId, Timebase};
use iomold_model::{Buckets, Builder, Dimension, Model, Options};
use proptest::{collection::vec, prelude::*, sample::subsequence, test_runner::RngSeed};
use support::*;

fn windows_of(requests: impl Iterator<Item = BlockRequest>) -> Vec<u64> {
    requests.map(|request| request.issued_ns / 10_000_000_000).collect()
}

#[test]
fn every_kind_of_workload_keeps_its_nature() {
    for (name, make) in WORKLOADS {
        let model = model_of(make(100_000), Options::default());
        let errors = Measures::of(make(100_000)).errors_of(&Measures::of(synthesise(&model, 1)));
        let is_close = errors.miss_ratio_mean < 0.015
            && errors.miss_ratio_max < 0.04
            && errors.footprint < 0.02
            && errors.pattern < 0.05
            && errors.sizes < 0.01
            && errors.gaps < 0.02
            && errors.runs < 0.2
            && errors.joint < 0.08;
        assert!(is_close, "{name}: {errors:?}");
        assert!(windows_of(synthesise(&model, 1)) == windows_of(make(100_000)), "{name}");
    }
}

#[test]
fn a_seed_decides_the_trace() {
    let model = model_of(log_and_reads(5000), Options::default());
    assert!(synthesise(&model, 1).eq(synthesise(&model, 1)));
    assert!(synthesise(&model, 1).ne(synthesise(&model, 2)));
}

#[test]
fn interleaved_streams_stay_interleaved() {
    let model = model_of(interleaved(50_000), Options::default());
    let requests: Vec<_> = synthesise(&model, 3).collect();
    let continues = |pair: &&[BlockRequest]| pair[0].offset + 65_536 == pair[16].offset;
    assert!(requests.windows(17).filter(continues).count() > 45_000);
}

#[test]
fn a_burst_is_not_spread_over_its_window() {
    let request = |i: u64| {
        let time_ns = i / 30_000 * 10_000_000_000 + i % 30_000 * 10_000;
        BlockRequest::new(StreamId(0), time_ns, BlockOp::Write, i * 4096, 4096)
    };
    let model = model_of((0..90_000).map(request), Options::default());
    let times: Vec<u64> = synthesise(&model, 0).map(|request| request.issued_ns).collect();
    for burst in times.chunks(30_000) {
        assert!(burst[29_999] - burst[0] < 500_000_000);
    }
}

#[test]
fn chosen_dimensions_are_followed() {
    let request = |i: u64| {
        let is_backup = i.is_multiple_of(4);
        let offset = (i * 7919 % 100_000 + if is_backup { 9 << 18 } else { 0 }) * 4096;
        let mut request = BlockRequest::new(StreamId(0), i * 100_000, BlockOp::Read, offset, 4096);
        request.submitter.name = ProcessName::new(if is_backup { b"backup" } else { b"db" });
        request
    };
    let mut options = Options::default();
    options.include(Dimension::Region, Some(Buckets::even((1 << 30).try_into().unwrap())));
    options.include(Dimension::Process, None);
    let in_place = |request: &BlockRequest| match &*request.submitter.name.to_str() {
        "backup" => request.offset >> 30 == 9,
        name => name == "db" && request.offset >> 30 == 0,
    };
    let model = model_of((0..20_000).map(request), options);
    assert!(synthesise(&model, 0).filter(in_place).count() > 19_500);
}

#[test]
fn a_model_of_operations_alone_keeps_bytes_and_the_miss_ratio_curve() {
    let mut options = Options::default();
    for dimension in Dimension::all() {
        options.exclude(dimension);
    }
    let original = Measures::of(zipf(40_000));
    let synthetic = Measures::of(synthesise(&model_of(zipf(40_000), options), 0));
    assert_eq!(synthetic.bytes, original.bytes);
    assert!(original.errors_of(&synthetic).miss_ratio_mean < 0.01);
}

#[test]
fn a_later_model_of_a_run_has_its_own_working_set() {
    let (mut builder, mut batch) =
        (Builder::new(Timebase::default(), Options::default()), Batch::default());
    let [_, later] = [0, 20_000].map(|skipped| {
        batch.requests = fixed_loop(40_000).skip(skipped).take(20_000).collect();
        builder.push(&batch);
        builder.seal(batch.requests[19_999].issued_ns)
    });
    assert_eq!(block(&later).locality.as_ref().unwrap().cold_pages, 8000);
    assert_eq!(Measures::of(synthesise(&later, 0)).footprint(), 8000);
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 300,
        rng_seed: RngSeed::Fixed(4),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn any_model_gives_its_exact_counts_in_order_and_in_range(
        steps in vec((0..40u32, 0..6usize, 0..64u8, prop_oneof![0..64u64, 0..1u64 << 53], 0..18u32), 1..300),
        dimensions in subsequence(Dimension::all().collect::<Vec<_>>(), 0..13),
        seed: u64,
    ) {
        let mut time_ns = 0;
        let original: Vec<_> = steps.into_iter().map(|(gap, op, flags, sector, size)| {
            time_ns += (1 << gap) - 1;
            let size = (1 << size) / 512 * 512;
            let mut request = BlockRequest::new(StreamId(0), time_ns, BlockOp::ALL[op], sector * 512, size);
            request.flags = Flags::from_bits_truncate(flags);
            request
        }).collect();
        let mut options = Options::default();
        for dimension in Dimension::all() {
            if dimensions.contains(&dimension) { options.include(dimension, None) } else { options.exclude(dimension) }
        }
        let model = Model::read(model_of(original.iter().copied(), options).to_bytes()?.as_slice())?;
        let synthetic: Vec<_> = synthesise(&model, seed).collect();

        prop_assert!(synthetic.is_sorted_by_key(|request| request.issued_ns));
        prop_assert_eq!(windows_of(synthetic.iter().copied()), windows_of(original.iter().copied()));
        let ops = |requests: &[BlockRequest]| BlockOp::ALL.map(|op| requests.iter().filter(|r| r.op == op).count());
        prop_assert_eq!(ops(&synthetic), ops(&original));
        if let Some(locality) = block(&model).locality.as_ref().filter(|_| dimensions.contains(&Dimension::Size)) {
            let is_inside = |r: &BlockRequest| locality.offsets.start <= r.offset && r.offset + u64::from(r.size) <= locality.offsets.end;
            prop_assert!(synthetic.iter().filter(|r| r.op.moves_data()).all(is_inside));
        }
    }
}
