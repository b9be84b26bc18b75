//! A trace that is cut into segments anywhere, and joined again, gives the model of the whole.

#![expect(clippy::unwrap_used, reason = "a test's helpers fail by panicking too")]

mod support;

use iomold_events::{
    Batch, BlockOp, BlockRequest, FileDetails, FileEvent, FileId, FileOp, Layer, Setting, Stream,
    StreamId, Timebase,
};
use iomold_model::{Builder, Dimension, Locality, Model, Options, PAGE, PageHistory, Scaling};
use proptest::{collection::vec, prelude::*, test_runner::RngSeed};
use support::*;

fn segment_builder(start_ns: u64) -> Builder {
    let mut options = Options::frugal();
    options.makes_segments = true;
    Builder::new(Timebase { origin_unix_ns: Some(0), start_ns }, options)
}

/// Each cut is a share of the trace's time. Where its flag is set, the agent also restarts.
fn segments(requests: &[BlockRequest], cuts: &[(f64, bool)]) -> Vec<Model> {
    let end_ns = requests.last().unwrap().issued_ns + 1;
    let mut ends: Vec<(u64, bool)> =
        cuts.iter().map(|(share, restarts)| ((end_ns as f64 * share) as u64, *restarts)).collect();
    ends.push((end_ns, false));
    ends.sort_unstable();
    let (mut builder, mut rest, mut models) = (segment_builder(0), requests, Vec::new());
    for (end_ns, restarts) in ends {
        let own = rest.split_off(..rest.partition_point(|r| r.issued_ns < end_ns)).unwrap();
        let mut batch = Batch::default();
        if !own.is_empty() {
            batch.streams.push(Stream::new(StreamId(0), "disk".to_owned(), Setting::default()));
        }
        batch.requests.extend(own);
        builder.push(&batch);
        let stored = builder.seal(end_ns).to_bytes().unwrap();
        models.push(Model::read(&stored[..]).unwrap());
        if restarts {
            builder = segment_builder(end_ns);
        }
    }
    models
}

/// In groups first, as compaction does.
fn joined(segments: &[Model], group: usize) -> Model {
    let groups = segments.chunks(group).map(|some| Model::join(some.to_vec(), false).unwrap());
    let whole = Model::join(groups.collect(), false).unwrap();
    assert_eq!(Model::read(&whole.to_bytes().unwrap()[..]).unwrap(), whole);
    whole
}

fn locality(model: &Model) -> &Locality {
    block(model).locality.as_ref().unwrap()
}

fn cold_share(model: &Model) -> f64 {
    let by_reuse = block(model).marginal(Dimension::Reuse);
    let cold = by_reuse.iter().find(|(range, _)| range.is_none()).map_or(0, |(_, count)| *count);
    cold as f64 / model.requests() as f64
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 36,
        rng_seed: RngSeed::Fixed(14),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn a_small_working_set_joins_exactly(
        accesses in vec((0..1500u64, 1..4u32, any::<bool>()), 1..3000),
        cuts in vec((0.0..1.0, any::<bool>()), 0..80),
        group in 1..13usize,
    ) {
        let request = |(&(page, pages, is_write), index): (&(u64, u32, bool), u64)| {
            let op = if is_write { BlockOp::Write } else { BlockOp::Read };
            BlockRequest::new(StreamId(0), index * 1000, op, page * PAGE, pages * 4096)
        };
        let requests: Vec<_> = accesses.iter().zip(0..).map(request).collect();
        let (whole, joined) = (joined(&segments(&requests, &[]), 1), joined(&segments(&requests, &cuts), group));
        let [whole, joined] = [&whole, &joined].map(locality);
        prop_assert!(joined.is_exact);
        prop_assert_eq!(joined.working_set_bytes, whole.working_set_bytes);
        prop_assert_eq!((joined.cold_pages, joined.accesses()), (whole.cold_pages, whole.accesses()));
        for pages in [1, 7, 60, 500, 1400] {
            prop_assert!((joined.miss_ratio(pages * PAGE) - whole.miss_ratio(pages * PAGE)).abs() < 1e-9);
        }
    }

    #[test]
    fn a_large_working_set_joins_within_the_error_of_its_sample(
        workload in 0..WORKLOADS.len(),
        cuts in vec((0.0..1.0, any::<bool>()), 1..80),
        group in 1..13usize,
    ) {
        let (name, make) = WORKLOADS[workload];
        let requests: Vec<_> = make(30_000).collect();
        let whole = model_of(requests.iter().copied(), Options::default());
        let joined = joined(&segments(&requests, &cuts), group);
        prop_assert_eq!(block(&joined).total(), block(&whole).total());
        prop_assert_eq!(&joined.edits, &[""; 0]);
        let cold_error = (cold_share(&joined) - cold_share(&whole)).abs();
        prop_assert!(cold_error < 0.04, "{name}: cold requests are {cold_error} off");

        let [whole, joined] = [&whole, &joined].map(locality);
        let size_error = joined.working_set_bytes as f64 / whole.working_set_bytes as f64 - 1.0;
        prop_assert!(size_error.abs() < 0.04, "{name}: the working set is {size_error} off");
        // A loop's curve is a cliff at its working set, so no size is tried right there.
        for share in [0.01, 0.1, 0.3, 0.6, 0.85, 1.15] {
            let bytes = (whole.working_set_bytes as f64 * share) as u64;
            let error = (joined.miss_ratio(bytes) - whole.miss_ratio(bytes)).abs();
            prop_assert!(error < 0.02, "{name}: the miss ratio at {share} is {error} off");
        }
    }
}

#[test]
fn a_range_of_a_warm_run_equals_a_recording_of_that_range() {
    let requests: Vec<_> = fixed_loop(20_000).collect();
    let cuts: Vec<_> = (1..40).map(|cut| (f64::from(cut) / 40.0, false)).collect();
    let pulled = joined(&segments(&requests, &cuts)[30..34], 4);
    let start_ns = pulled.start_unix_ns.unwrap().cast_unsigned();
    let range = start_ns..start_ns + pulled.duration_ns;
    let within = requests.iter().copied().filter(|request| range.contains(&request.issued_ns));
    let recorded = model_of(within, Options::default());
    let [pulled, recorded] = [&pulled, &recorded].map(locality);
    assert_eq!((pulled.working_set_bytes, pulled.cold_pages), (4000 * PAGE, 4000));
    assert_eq!(pulled.accesses(), recorded.accesses());
}

#[test]
fn a_history_tells_which_of_a_segments_pages_are_new() {
    let read =
        |(page, index)| BlockRequest::new(StreamId(0), index, BlockOp::Read, page * PAGE, 4096);
    let requests: Vec<_> = (0..100).chain(50..150).chain(0..100).zip(0..).map(read).collect();
    let mut history = PageHistory::default();
    let models = segments(&requests, &[(100.5 / 300.0, false), (200.5 / 300.0, false)]);
    let new: Vec<u64> = models.iter().map(|model| history.add(locality(model))).collect();
    assert_eq!(new, [100, 50, 0]);
}

#[test]
fn a_model_without_a_sample_makes_the_join_say_that_it_cannot_tell() {
    let mut faster = Scaling::default();
    faster.rate = 2.0;
    let plain = model_of(zipf(1000), Options::default());
    let scaled = plain.clone().scale(faster).unwrap();
    let edits = Model::join(vec![plain, scaled], true).unwrap().edits;
    assert!(edits[1].starts_with("the working set and miss ratios may be far off"), "{edits:?}");
}

#[test]
fn files_that_segments_share_count_once_and_the_others_add_up() {
    let mut builder = segment_builder(0);
    let mut segment = |number: u64, inodes: std::ops::Range<u64>| {
        let mut batch = Batch::default();
        let stream = Stream::new(StreamId(0), "files".to_owned(), Setting::default());
        batch.streams.push(stream.at(Layer::Syscall));
        for inode in inodes {
            let mut event = FileEvent::new(StreamId(0), number * 1_000_000 + inode, FileOp::Stat);
            event.file = Some(FileId { device: 1, inode, generation: 0 });
            batch.push_file(event, FileDetails::default());
        }
        builder.push(&batch);
        builder.seal((number + 1) * 1_000_000)
    };
    let few = [segment(0, 0..300), segment(1, 200..500), segment(2, 0..100)];
    let many = [segment(3, 0..20_000), segment(4, 10_000..40_000)];
    let [few, many] = [&few[..], &many[..]].map(|models| joined(models, 2));
    let counts = |model: &Model| {
        let files = support::files::files(model);
        [files.files, files.tree.files()]
    };
    assert_eq!((counts(&few), &few.edits[..]), ([500, 500], &[][..]));
    assert!(counts(&many).iter().all(|count| count.abs_diff(40_000) < 1600), "{:?}", counts(&many));
}
