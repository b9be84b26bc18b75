//! blktrace's events, as text and as binary files.

use std::{fs, path::Path};

use iomold_trace::{BlockOp::*, Flags};

use crate::*;

pub(crate) const TEXT: &str = "\
  8,0    0        1     0.000000000   700  Q  WS 2048 + 8 [postgres]
  8,0    0        2     0.000000100   700  G  WS 2048 + 8 [postgres]
  8,0    0        3     0.000000200   700  P   N [postgres]
  8,0    0        4     0.000001000    55  D WFS 2048 + 16 [kworker/0:1H]
  8,0    1        1     0.000002000     0  m   N cfq700 dispatched
  8,0    1        2     0.000003000    60  D   N 0 (00 ..) [smartd]
  8,0    1        3     0.000011000     0  C WFS 2048 + 16 [0]
  8,0    1        4     0.000011500     0  C WFS 2048 [0]
  8,0    0        5     0.000012000    55  D  FN [kworker/0:1H]
  8,0    0        6     0.000013000    55  D   D 8 + 4096 [kworker/0:1H]
  8,0    1        5     0.000015000     0  C  FN 0 [0]
  8,0    1        6     0.000019000     0  C   D 8 + 4096 [-95]
";

/// blkparse's lines for `(microseconds, "D R 0 + 8")`.
fn text(events: &[(u32, &str)]) -> String {
    let line = |(time_us, event): &(u32, &str)| {
        let remark = if event.starts_with(['C', 'R']) { "0" } else { "app" };
        format!("8,16 0 1 0.{time_us:06}000 9 {event} [{remark}]\n")
    };
    events.iter().map(line).collect()
}

#[test]
fn a_request_is_its_issue_with_what_came_before_and_after() {
    let trace = read(format!(
        "{TEXT}CPU0 (8,0):\n Reads Queued: 0, 0KiB\nThroughput (R/W): 0KiB/s\nSkips: 0 forward\n"
    ));
    assert_eq!(
        trace.outline(),
        [
            (0, Write, 1 << 20, 8192, Some(10_000)),
            (11_000, Flush, 0, 0, Some(3000)),
            (12_000, Discard, 4096, 2 << 20, Some(6000))
        ]
    );
    let [write, flush, discard] = trace.requests()[..] else { unreachable!() };
    assert_eq!(
        (write.flags, write.queue_ns, write.submitter.name.to_str().as_ref()),
        (Flags::SYNC | Flags::FUA, Some(1000), "postgres")
    );
    assert_eq!(
        (flush.flags, flush.submitter.tid, discard.error.unwrap().get()),
        (Flags::empty(), None, 95)
    );
    assert_eq!((trace.streams()[0], trace.warnings.as_str()), ("8:0", ""));
}

#[test]
fn a_missing_completion_is_unknown_and_spoils_no_other() {
    let trace = read(text(&[
        (0, "D R 0 + 8"),
        (50, "D R 0 + 8"),
        (51, "D W 0 + 8"),
        (52, "C R 0 + 8"),
        (60, "C W 0 + 4"),
        (70, "C W 4 + 4"),
    ]));
    assert_eq!(
        trace.requests().iter().map(|r| r.latency_ns).collect::<Vec<_>>(),
        [None, Some(2000), Some(19_000)]
    );
    assert_says(&trace.warnings, "without a completion, whose latency is unknown: 1");
}

#[test]
fn a_requeued_issue_is_a_request_of_its_own_unless_merged() {
    let file = text(&[
        (0, "Q W 0 + 8"),
        (1, "D W 0 + 8"),
        (2, "R W 0 + 8"),
        (5, "D W 0 + 8"),
        (9, "C W 0 + 8"),
    ]);
    let each = read(&file);
    assert_eq!(each.outline(), [(0, Write, 0, 4096, None), (4000, Write, 0, 4096, Some(4000))]);
    assert_eq!(each.requests()[1].queue_ns, Some(5000));
    assert_says(&each.warnings, "--merge-requeues");
    let once = read_with(&file, |options| options.merge_requeues = true).unwrap();
    assert_eq!(
        (once.outline(), once.warnings),
        (vec![(0, Write, 0, 4096, Some(8000))], String::new())
    );
}

#[test]
fn without_issues_it_falls_back_and_says_so() {
    let queued = read(text(&[(0, "Q R 8 + 8"), (1, "Q FWS"), (4, "C R 8 + 8")]));
    assert_eq!(queued.outline(), [(0, Read, 4096, 4096, Some(4000)), (1000, Flush, 0, 0, None)]);
    assert_says(&queued.warnings, "its Q events");
    let completed = read(text(&[(4, "C R 8 + 8"), (5, "C WS 8")]));
    assert_eq!(completed.outline(), [(0, Read, 4096, 4096, None)]);
    assert_says(&completed.warnings, "its C events");
}

#[test]
fn a_wrapped_time_is_a_little_before_zero() {
    let trace = read(
        "8,0 0 1 0.000000010 1 D R 8 + 8 [a]\n8,0 1 1 1266874889.709551516 1 D R 16 + 8 [a]\n",
    );
    assert_eq!(trace.outline(), [(0, Read, 8192, 4096, None), (110, Read, 4096, 4096, None)]);
}

#[test]
fn a_bad_event_is_an_error() {
    for (event, cause) in [
        ("D R 1x + 8", "sector \"1x\""),
        ("D Z 1 + 8", "RWBS"),
        ("Y R 1 + 8", "action"),
        ("D R 1 8", "where + should"),
        ("D W 200", "no length"),
    ] {
        let message = refusal(text(&[(0, "D R 0 + 8"), (1, event), (2, "D R 0 + 8")]));
        assert!(message.starts_with("t, line 2") && message.contains(cause), "{message}");
    }
}

const READ: u32 = 1 << 16;
const WRITE_SYNC: u32 = 1 << 17 | 1 << 19;
const NOTE: u32 = 1 << 26;
const QUEUE: u32 = 1;
const ISSUE: u32 = 7;
const COMPLETE: u32 = 8;

/// One CPU's file, from `(sequence, time, action, sector, payload)`.
fn binary(cpu: u64, is_big_endian: bool, events: &[(u64, u64, u32, u64, &[u8])]) -> Vec<u8> {
    let mut file = Vec::new();
    for &(sequence, time_ns, action, sector, payload) in events {
        let fields = [
            (0x6561_7407, 4),
            (sequence, 4),
            (time_ns, 8),
            (sector, 8),
            (4096, 4),
            (action.into(), 4),
            (700, 4),
            (259 << 20 | 0x12c, 4),
            (cpu, 4),
            (0, 2),
            (payload.len() as u64, 2),
        ];
        for (value, width) in fields {
            file.extend(if is_big_endian {
                u64::to_be_bytes(value)[8 - width..].to_vec()
            } else {
                value.to_le_bytes()[..width].to_vec()
            });
        }
        file.extend(payload);
    }
    file
}

fn two_cpus(is_big_endian: bool) -> [Vec<u8>; 2] {
    let clock = [1_700_000_000_u32, 5]
        .map(if is_big_endian { u32::to_be_bytes } else { u32::to_le_bytes })
        .concat();
    let submitting: [(_, _, _, _, &[u8]); 5] = [
        (0, 900, NOTE | 1, 0, &clock),
        (0, 990, NOTE, 0, b"mysqld\0\0\0\0\0\0\0\0\0\0"),
        (1, 1000, WRITE_SYNC | QUEUE, 8, b""),
        (2, 1100, WRITE_SYNC | ISSUE, 8, b""),
        (3, 1300, READ | ISSUE, 80, b""),
    ];
    let completing: [(_, _, _, _, &[u8]); 2] =
        [(1, 1400, READ | COMPLETE, 80, b""), (2, 1900, WRITE_SYNC | COMPLETE, 8, b"")];
    [binary(0, is_big_endian, &submitting), binary(2, is_big_endian, &completing)]
}

fn read_paths(paths: &[&Path]) -> Contents {
    read_inputs(paths.iter().flat_map(|path| Input::open(path).unwrap()).collect(), |_| {}).unwrap()
}

#[test]
fn binary_files_in_either_byte_order_as_a_folder_a_set_or_one_file() {
    for is_big_endian in [false, true] {
        let folder = tempfile::tempdir().unwrap();
        let [first, last] = two_cpus(is_big_endian);
        let paths = [0, 1, 2].map(|cpu| folder.path().join(format!("nvme0n1.blktrace.{cpu}")));
        fs::write(&paths[0], &first).unwrap();
        fs::write(&paths[1], "").unwrap();
        fs::write(&paths[2], zstd::encode_all(&last[..], 1).unwrap()).unwrap();
        fs::write(folder.path().join("README"), "notes").unwrap();

        let ways = [
            read_paths(&[folder.path()]),
            read_paths(&[&folder.path().join("nvme0n1")]),
            read_paths(&[&paths[2], &paths[1], &paths[0]]),
            read([last, first].concat()),
        ];
        for trace in ways {
            assert_eq!(
                trace.outline(),
                [(0, Write, 4096, 4096, Some(800)), (200, Read, 40_960, 4096, Some(100))]
            );
            let write = trace.requests()[0];
            assert_eq!(
                (write.flags, write.queue_ns, write.submitter.name.to_str().as_ref()),
                (Flags::SYNC, Some(100), "mysqld")
            );
            assert_eq!((trace.streams()[0], trace.warnings.as_str()), ("259:300", ""));
            assert_eq!(trace.timebase.origin_unix_ns, Some(1_700_000_000_000_000_205));
        }

        assert_says(
            &read_paths(&[&paths[0]]).warnings,
            "CPU 1, 2 is missing, and so are its events; name the folder",
        );
        fs::remove_file(&paths[1]).unwrap();
        let gapped = read_paths(&[folder.path()]);
        assert_says(&gapped.warnings, "CPU 1 is missing");
        assert_eq!(gapped.requests()[0].latency_ns, Some(800));
    }
}

#[test]
fn binary_damage_and_drops_are_reported() {
    let file = binary(
        0,
        false,
        &[
            (1, 10, READ | ISSUE, 0, b""),
            (2, 20, READ | ISSUE, 8, b""),
            (9, 30, READ | ISSUE, 16, b""),
        ],
    );
    let whole = read(&file);
    assert_says(&whole.warnings, "that blktrace dropped: 6");
    assert_eq!(
        whole.batches.iter().flat_map(|batch| &batch.losses).map(|loss| loss.details).sum::<u64>(),
        6
    );

    let cut = read(&file[..120]);
    assert_eq!(cut.requests().len(), 2);
    assert_says(&cut.warnings, "t, byte 96: the last record is cut off");

    let spoilt = [&file[..48], b"rubbish", &file[48..]].concat();
    assert_says(&refusal(&spoilt), "t, byte 48: this is not a blktrace record");
    let skipping = read_with(&spoilt, |options| options.skip_bad = true).unwrap();
    assert_eq!((skipping.requests().len(), skipping.skipped()), (3, 1));
}
