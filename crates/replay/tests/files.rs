//! File replay in a real folder, of events that make no sense together.

#![expect(clippy::unwrap_used, reason = "a test's helpers fail by panicking too")]

use std::{fs, io::Cursor, num::NonZero};

use fastrand::Rng;
use iomold_events::{
    Batch, FileDetails, FileEvent, FileFlags, FileId, FileOp, Layer, Setting, Stream, StreamId,
    Timebase,
};
use iomold_replay::{Control, Mode, Options, Workload, replay};
use iomold_trace::{Input, OutputFormat, ReadOptions, Trace, TraceWriter};

/// Every operation, on a few names and identities that are paired at random.
fn nonsense(layer: Layer, outside: &str, random: &mut Rng) -> Vec<u8> {
    let mut batch = Batch::default();
    batch
        .streams
        .push(Stream::new(StreamId(0), "host/fs".to_owned(), Setting::default()).at(layer));
    let long = "x".repeat(300);
    let parts = ["a", "b", "c", "a", "b", "..", ".", "", "\0\n~0", "nowhere", outside, &long];
    let ops: Vec<_> = FileOp::all().take_while(|op| *op <= FileOp::Commit).collect();
    for time_ns in 0..4000 {
        let mut event = FileEvent::new(StreamId(0), time_ns, *random.choice(&ops).unwrap());
        let mut maybe = |limit: u64| (random.u8(..4) > 0).then(|| random.u64(..limit));
        event.file = maybe(12).map(|inode| FileId { device: 0, inode, generation: 0 });
        (event.parent, event.other_parent) = (maybe(12), maybe(12));
        (event.offset, event.size, event.transferred, event.file_size) =
            (maybe(9000), maybe(9000), maybe(9000), maybe(9000));
        event.flags = FileFlags::from_bits_truncate(random.u32(..) & random.u32(..))
            - FileFlags::SYNC
            - FileFlags::DSYNC;
        (event.error, event.submitter.tid) =
            (NonZero::new(2 * u16::from(random.u8(..10) == 0)), NonZero::new(random.u32(..3)));
        let [path, other_path] = [(); 2].map(|()| {
            (0..random.usize(..4))
                .map(|_| *random.choice(&parts).unwrap())
                .collect::<Vec<_>>()
                .join("/")
        });
        batch.push_file(
            event,
            FileDetails { path: path.as_bytes(), other_path: other_path.as_bytes(), hashes: &[] },
        );
    }
    batch.until_ns = 4000;
    let mut writer = TraceWriter::new(OutputFormat::Iot, Vec::new(), Timebase::at(None)).unwrap();
    writer.write(&batch).unwrap();
    writer.finish().unwrap().0
}

#[test]
fn nothing_fails_and_nothing_leaves_the_folder() {
    for seed in 0..24 {
        let around = tempfile::tempdir_in("/dev/shm").unwrap();
        let (outside, target) = (around.path().join("a"), around.path().join("target"));
        fs::write(&outside, "precious").unwrap();
        let layer = [Layer::Syscall, Layer::Nfs][seed % 2];
        let trace = nonsense(layer, outside.to_str().unwrap(), &mut Rng::with_seed(seed as u64));
        let open = || {
            Trace::open(
                vec![Input::from_reader("trace", Cursor::new(trace.clone()))?],
                &ReadOptions::default(),
            )
        };

        let mut options = Options::default();
        (options.targets, options.mode) = (vec![target.clone().into()], Mode::FlatOut);
        let report = replay(&Workload::Trace(&open), &options, &Control::default()).unwrap();
        assert!(report.is_success(), "seed {seed}: {report}");
        assert!(
            serde_json::to_value(&report).unwrap()["requests"].as_u64() > Some(2500),
            "{report}"
        );
        assert_eq!(fs::read_to_string(&outside).unwrap(), "precious");
        assert_eq!(
            [around.path(), &target].map(|folder| fs::read_dir(folder).unwrap().count()),
            [2, 0]
        );
    }
}
