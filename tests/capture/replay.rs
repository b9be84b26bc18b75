//! Replays, as the probes see them.

use std::{fs, path::Path, process::Command};

use iomold_trace::{BlockOp::*, BlockRequest};
use serde_json::Value;
use tempfile::NamedTempFile;

use crate::support::*;

const IOMOLD: &str = env!("CARGO_BIN_EXE_iomold");

fn trace(rows: &str) -> NamedTempFile {
    let file = NamedTempFile::new().unwrap();
    fs::write(&file, format!("time_ns,op,offset,size,flags\n{}\n", rows.replace(' ', "\n")))
        .unwrap();
    file
}

fn replay(trace: &NamedTempFile, target: &Path, flags: &str) -> Command {
    let mut replay = Command::new(IOMOLD);
    replay
        .arg("replay")
        .arg(trace.path())
        .arg("--target")
        .arg(target)
        .arg("--json")
        .args(flags.split_whitespace());
    replay
}

#[test]
fn every_operation_and_flag_reaches_the_device() {
    require_root!();
    let trace = trace(
        "0,read,4096,8192, 1,write,0,512,sync 2,flush,0,0,implied 3,write,8192,4096,sync+fua+preflush 4,flush,0,0,implied \
         5,flush,0,0, 6,discard,1048576,1048576, 7,write_zeroes,65536,4096, 8,read,536875008,4096,meta 9,read,700,100,",
    );
    for engine in ["io_uring", "threads"] {
        let device = LoopDevice::new();
        let flags = format!("--overwrite --mode completion --engine {engine}");
        let mut report = Value::Null;
        let (captured, _) = capture(&on(&[&device.path]), || {
            report = serde_json::from_str(&output_of(&mut replay(&trace, &device.path, &flags)))
                .unwrap();
        });
        // A loop device has no FUA, so that becomes a flush.
        let expected = [
            (Read, 4096, 8192),
            (Write, 0, 512),
            (Flush, 0, 0),
            (Write, 8192, 4096),
            (Flush, 0, 0),
            (Flush, 0, 0),
            (Discard, 1 << 20, 1 << 20),
            (WriteZeroes, 65_536, 4096),
            (Read, 4096, 4096),
            (Read, 512, 512),
        ];
        // udev reads a device after it is written, and the kernel writes zeros if it has to.
        let is_ours = |one: &&BlockRequest| match one.op {
            Read => one.submitter.name.to_str() == "iomold",
            op => (op, one.offset) != (Write, 65_536),
        };
        let ours = captured.requests.iter().filter(is_ours);
        let mut ours: Vec<_> = ours.map(|one| (one.op, one.offset, one.size)).collect();
        // The kernel follows a blocking FUA write with a flush of its own.
        if engine == "threads" && ours[6].0 == Flush {
            ours.remove(6);
        }
        assert_eq!(ours, expected, "{engine}");
        let changes = serde_json::json!({"implied": 2, "wrapped": 1, "aligned": 1, "flags": 1});
        assert!(
            report["requests"] == 8 && report["engine"] == engine && report["changes"] == changes,
            "{report}"
        );
    }
}

#[test]
fn threads_stand_in_where_io_uring_is_disabled_and_sectors_are_large() {
    require_root!();
    let (device, trace) = (LoopDevice::new(), trace("0,write,512,512,sync 1,read,8192,4608,"));
    run!("losetup", "--sector-size=4096", &device.path);
    let replay = replay(&trace, &device.path, "--overwrite");
    let mut strace = Command::new("strace");
    strace.args([
        "-fo/dev/null",
        "--trace=io_uring_setup",
        "--inject=io_uring_setup:error=EPERM",
        IOMOLD,
    ]);
    let report: Value = serde_json::from_str(&output_of(strace.args(replay.get_args()))).unwrap();
    assert!(
        report["engine"] == "threads"
            && report["changes"]["aligned"] == 2
            && report["bytes"] == 3 * 4096,
        "{report}"
    );
}
