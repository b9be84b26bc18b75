//! File events come back too.

use std::num::NonZero;

use iomold_trace::{
    FileDetails, FileEvent, FileFlags, FileId, FileOp, Layer, ProcessName, Setting, Stream,
    StreamId, Submitter, Wait,
};
use proptest::{collection::vec, option, prelude::*, test_runner::RngSeed};

use crate::{
    round_trips::{STREAMS, assert_inert, name},
    *,
};

type Owned = (FileEvent, [Vec<u8>; 2], Vec<u64>);

prop_compose! {
    fn event()(
        (stream, gap_ns, op, flags) in (0..4_u16, 0..1_u64 << 40, 0..FileOp::all().count(), any::<u32>()),
        [offset, size, transferred, file_size, parent, other_parent] in any::<[Option<u64>; 6]>(),
        (file, error) in (any::<Option<(u32, u64, u32)>>(), any::<Option<NonZero<u16>>>()),
        (latency_ns, wait) in (option::of(0..1_u64 << 50), option::of((1..1_u64 << 50, 0..9_u64))),
        (process, pid, tid, cgroup) in (name(), any::<Option<NonZero<u32>>>(), any::<Option<NonZero<u32>>>(), any::<Option<NonZero<u64>>>()),
        (paths, hashes) in ([name(), name()], vec(any::<u64>(), 0..3)),
    ) -> Owned {
        let mut event = FileEvent::new(StreamId(stream), gap_ns, FileOp::all().nth(op).unwrap());
        (event.offset, event.size, event.transferred) = (offset, size, transferred);
        (event.file_size, event.parent, event.latency_ns) = (file_size, parent, latency_ns);
        (event.flags, event.error, event.other_parent) = (FileFlags::from_bits_truncate(flags), error, other_parent);
        event.file = file.map(|(device, inode, generation)| FileId { device, inode, generation });
        event.submitter = Submitter { name: ProcessName::new(&process), pid, tid, cgroup };
        event.wait = wait.map(|(earlier_ns, think_ns)| Wait { earlier_ns: earlier_ns.try_into().unwrap(), think_ns });
        (event, paths, hashes)
    }
}

/// The events' times are taken as gaps.
fn source(events: Vec<Owned>) -> Contents {
    let mut batch = Batch::default();
    let stream =
        |(id, name): (u16, &str)| Stream::new(StreamId(id), name.into(), Setting::default());
    batch.streams.extend(
        (0..).zip(STREAMS).map(|named| stream(named).at(Layer::ALL[1 + usize::from(named.0 % 2)])),
    );
    for (mut event, [path, other_path], hashes) in events {
        batch.until_ns += event.issued_ns;
        event.issued_ns = batch.until_ns;
        batch.push_file(
            event,
            FileDetails { path: &path, other_path: &other_path, hashes: &hashes },
        );
    }
    batch.until_ns += 1;
    Contents { batches: vec![batch], ..Contents::default() }
}

/// Every field of every event, with streams by name.
fn everything(trace: &Contents) -> (Batch, Vec<(&str, Layer)>) {
    let (mut all, mut names) = (Batch::default(), Vec::new());
    for batch in &trace.batches {
        for event in &batch.file_events {
            let mut streams = trace.batches.iter().flat_map(|batch| &batch.streams);
            let stream = streams.find(|stream| stream.id == event.stream).unwrap();
            names.push((stream.name.as_str(), stream.layer));
            let mut unnumbered = *event;
            unnumbered.stream = StreamId(0);
            all.push_file(unnumbered, batch.details_of(event));
        }
    }
    (all, names)
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 100,
        rng_seed: RngSeed::Fixed(6),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn every_format_that_takes_them_keeps_every_field(events in vec(event(), 1..30)) {
        let (rows, original) = (events.len(), source(events));
        for format in [OutputFormat::Iot, OutputFormat::Csv, OutputFormat::Parquet] {
            let again = read(original.written(format));
            prop_assert_eq!(everything(&again), everything(&original), "{:?}", format);
        }
        assert_inert(original.written(OutputFormat::Csv), rows);
    }
}

#[test]
fn a_bad_row_is_named_and_a_table_takes_one_layer() {
    let table = "time_ns,op,inode,path,tid\n5,open,9,/a,1\n";
    assert_says(
        &refusal(format!("{table}6,opne,9,,1\n7,close,9,,1\n")),
        "line 3: the operation \"opne\"",
    );
    assert_says(&refusal(format!("{table}6,read,9,,4294967296\n")), "tid 4294967296 is too large");
    assert_says(&refusal(format!("{table}6,read,9\n7,close,9,,1\n")), "3 fields where 5");

    let both = read_inputs(vec![input("calls", table), input("disk", MSR)], |_| {}).unwrap();
    assert_eq!(
        read(both.written(OutputFormat::Iot)).batches.iter().map(Batch::events).sum::<usize>(),
        4
    );
    for format in [OutputFormat::Csv, OutputFormat::Parquet, OutputFormat::Iolog] {
        let mut writer = TraceWriter::new(format, Vec::new(), both.timebase).unwrap();
        let outcome = both.batches.iter().try_for_each(|batch| writer.write(batch));
        assert_says(&outcome.unwrap_err().to_string(), "--stream");
    }
}
