//! A request whose completion came late has its latency in every row that is written.

use iomold_trace::{Host, LateCompletion, Setting, Stream, StreamId};

use super::*;

const STALL_NS: u64 = 6_000_000_000;

/// A write that stalls on one disk, and so many reads of another until its completion comes.
fn stalled_capture(reads: u64) -> Contents {
    let setting = Setting { host: Some(Host::default()), ..Setting::default() };
    let (frozen, busy, mut batch) = (StreamId(0), StreamId(1), Batch::default());
    batch.streams.push(Stream::new(frozen, "frozen".to_owned(), setting.clone()));
    batch.streams.push(Stream::new(busy, "busy".to_owned(), setting));
    batch.requests.push(BlockRequest::new(frozen, 5, BlockOp::Write, 8192, 4096));
    let mut batches = Vec::new();
    for index in 0..reads {
        let mut read = BlockRequest::new(busy, 10 + index, BlockOp::Read, index * 512, 512);
        (read.latency_ns, batch.until_ns) = (Some(index), 10 + index);
        batch.requests.push(read);
        if batch.events() == 1000 {
            batches.push(std::mem::take(&mut batch));
        }
    }
    batch.late_completions.push(LateCompletion {
        stream: frozen,
        issued_ns: 5,
        op: BlockOp::Write,
        latency_ns: STALL_NS,
        error: None,
    });
    batch.until_ns = STALL_NS + 5;
    batches.push(batch);
    Contents { batches, ..Contents::default() }
}

#[test]
fn a_stall_keeps_its_latency_however_many_requests_pass_it() {
    for reads in [0, 10, 90_000] {
        let captured = stalled_capture(reads);
        let mut expected = captured.outline();
        expected[0].4 = Some(STALL_NS);
        let stored = read(captured.written(OutputFormat::Iot));
        for (source, format) in [(&captured, OutputFormat::Csv), (&stored, OutputFormat::Parquet)] {
            let rows = read(source.written(format));
            assert!(rows.outline() == expected, "{format:?} with {reads} reads");
            let streams = rows.streams();
            assert!(streams[0] == "frozen" && streams[1..].iter().all(|name| *name == "busy"));
        }
    }
}

#[test]
fn a_completion_without_its_request_is_named() {
    let mut captured = stalled_capture(10);
    captured.batches[0].requests.remove(0);
    let mut writer = TraceWriter::new(OutputFormat::Csv, Vec::new(), Timebase::default()).unwrap();
    writer.write(&captured.batches[0]).unwrap();
    assert_says(&writer.finish().unwrap().1.concat(), "the slowest took 6.0 s");
}
