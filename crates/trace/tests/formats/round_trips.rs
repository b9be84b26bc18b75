//! What each writer is given comes back.

use std::num::NonZero;

use iomold_trace::{
    Cause, Flags, Host, LateCompletion, Loss, ProcessName, Setting, Stream, StreamId, Submitter,
    Wait,
};
use proptest::{collection::vec, option, prelude::*, test_runner::RngSeed};

use crate::*;

pub(crate) const STREAMS: [&str; 4] =
    ["db1/sda", "=cmd|' /C calc'!A0", " a,\"b\";\n\\x41 ", "/dev/é"];

pub(crate) fn name() -> impl Strategy<Value = Vec<u8>> {
    prop_oneof![
        vec(1..=255_u8, 0..17),
        vec(proptest::sample::select(&b"=+-@'\",; \t\\x41#"[..]), 0..6)
    ]
}

prop_compose! {
    fn request()(
        (stream, gap_ns, op, flags) in (0..4_u16, prop_oneof![0..2_u64, 0..1_u64 << 40], 0..6_usize, 0..64_u8),
        (offset, size) in (prop_oneof![0..1_u64 << 62, (0..99_u64).prop_map(|page| page << 12)], prop_oneof![Just(4096), any::<u32>()]),
        (queue_ns, latency_ns) in (option::of(0..3_u64), option::of(0..1_u64 << 50)),
        (error, in_flight) in (any::<Option<NonZero<u16>>>(), any::<Option<NonZero<u32>>>()),
        (name, pid, tid, cgroup) in (name(), any::<Option<NonZero<u32>>>(), any::<Option<NonZero<u32>>>(), any::<Option<NonZero<u64>>>()),
        (wait, cause) in (option::of((1..1_u64 << 50, 0..9_u64)), 0..48_u32),
        hashes in vec(any::<u64>(), 0..3),
    ) -> (BlockRequest, Vec<u64>) {
        let mut request = BlockRequest::new(StreamId(stream), gap_ns, BlockOp::ALL[op], offset, size);
        (request.flags, request.queue_ns, request.latency_ns) = (Flags::from_bits_truncate(flags), queue_ns, latency_ns);
        (request.error, request.in_flight) = (error, in_flight);
        request.submitter = Submitter { name: ProcessName::new(&name), pid, tid, cgroup };
        request.wait = wait.map(|(earlier_ns, think_ns)| Wait { earlier_ns: earlier_ns.try_into().unwrap(), think_ns });
        request.cause = Cause::from_code(cause);
        (request, hashes)
    }
}

/// The requests' times are taken as gaps.
fn source(requests: Vec<(BlockRequest, Vec<u64>)>) -> Contents {
    let mut batch = Batch::default();
    let setting = Setting {
        host: Some(Host { name: "db1".to_owned(), ..Host::default() }),
        ..Setting::default()
    };
    batch.streams.extend(
        (0..)
            .zip(STREAMS)
            .map(|(id, name)| Stream::new(StreamId(id), name.to_owned(), setting.clone())),
    );
    batch.until_ns = 7;
    for (mut request, hashes) in requests {
        batch.until_ns += request.issued_ns;
        request.issued_ns = batch.until_ns;
        batch.push(request, &hashes);
    }
    batch.until_ns += 1000;
    batch.losses.push(Loss { stream: StreamId(2), time_ns: 9, requests: 3, details: 4 });
    batch.tallies.push(iomold_trace::Tally {
        stream: StreamId(1),
        time_ns: 10,
        op: BlockOp::Write,
        flags: Flags::SYNC,
        requests: 7,
        bytes: 7 << 12,
    });
    batch.late_completions.push(LateCompletion {
        stream: StreamId(1),
        // No request has this time, so no row takes its latency.
        issued_ns: 6,
        op: BlockOp::Read,
        latency_ns: 5,
        error: NonZero::new(5),
    });
    (batch.skipped_probe_runs, batch.skipped_records) = (5, 6);
    Contents {
        timebase: Timebase { origin_unix_ns: Some(-5), start_ns: 7 },
        batches: vec![batch],
        ..Contents::default()
    }
}

/// Every field of every request, with streams by name.
fn everything(trace: &Contents) -> Vec<impl PartialEq + std::fmt::Debug> {
    let details = trace
        .requests()
        .into_iter()
        .map(|r| (r.flags, r.queue_ns, r.error, r.in_flight, r.submitter, r.wait, r.cause));
    trace.outline().into_iter().zip(details).zip(trace.streams()).zip(trace.hashes()).collect()
}

/// A line for each row, and no cell that a spreadsheet would run or split.
pub(crate) fn assert_inert(file: Vec<u8>, rows: usize) {
    let text = String::from_utf8(file).unwrap();
    assert_eq!(text.lines().count(), rows + 1);
    assert!(!text.contains([';', '\t', '\r']));
    let mut is_quoted = false;
    let cells = text.split(|c| {
        is_quoted ^= c == '"';
        !is_quoted && matches!(c, ',' | '\n')
    });
    for cell in cells {
        let start = cell.strip_prefix('"').unwrap_or(cell).trim_start();
        assert!(!start.starts_with(['=', '+', '-', '@']), "{cell}");
    }
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 150,
        rng_seed: RngSeed::Fixed(5),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn csv_keeps_every_field_and_no_cell_is_a_formula(requests in vec(request(), 0..30)) {
        let original = source(requests);
        let file = original.written(OutputFormat::Csv);
        let again = read(&file);
        prop_assert_eq!(everything(&again), everything(&original));
        assert_inert(file, original.requests().len());
    }

    #[test]
    fn parquet_keeps_every_field_and_the_date(requests in vec(request(), 1..30)) {
        let original = source(requests);
        let again = read(original.written(OutputFormat::Parquet));
        prop_assert_eq!(everything(&again), everything(&original));
        prop_assert_eq!(again.timebase.origin_unix_ns, Some(-5));
    }

    #[test]
    fn iot_keeps_everything(requests in vec(request(), 0..30)) {
        let original = source(requests);
        let again = read(original.written(OutputFormat::Iot));
        prop_assert_eq!((again.timebase, again.batches), (original.timebase, original.batches));
    }

    #[test]
    fn iolog_keeps_what_fio_can_do_and_turns_flags_into_syncs(requests in vec(request(), 0..30)) {
        use BlockOp::{Flush, Other, Write, WriteZeroes};

        let original = source(requests);
        let mut expected = Vec::new();
        for r in original.requests() {
            let sync = |is_asked: bool| is_asked.then_some((r.issued_ns, Flush, 0, 0));
            if r.op == Flush {
                expected.extend(sync(!r.flags.contains(Flags::IMPLIED)));
            } else if r.op != Other && r.size > 0 {
                expected.extend(sync(r.flags.contains(Flags::PREFLUSH)));
                expected.push((r.issued_ns, if r.op == WriteZeroes { Write } else { r.op }, r.offset, r.size));
                expected.extend(sync(r.flags.contains(Flags::FUA)));
            }
        }
        let first_ns = expected.first().map_or(0, |first| first.0);
        let expected = expected.into_iter().map(|(ns, op, offset, size)| ((ns - first_ns) / 1000 * 1000, op, offset, size, None));
        let again = read(original.written(OutputFormat::Iolog));
        prop_assert_eq!(again.outline(), expected.collect::<Vec<_>>());
        prop_assert!(again.streams().iter().all(|file| !file.contains('/')));
    }
}

#[test]
fn long_traces_cross_blocks_and_row_groups() {
    let request = |i: u64| {
        (
            BlockRequest::new(
                StreamId(i as u16 % 4),
                i % 3,
                BlockOp::Write,
                i * 7919 % 1000 * 512,
                512,
            ),
            vec![i],
        )
    };
    let original = source((0..140_000).map(request).collect());
    for format in [OutputFormat::Iot, OutputFormat::Parquet] {
        assert!(everything(&read(original.written(format))) == everything(&original));
    }
}
