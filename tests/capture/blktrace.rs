//! The same requests, as blktrace sees them.

use std::{collections::BTreeSet, fs, path::Path, process::Command};

use iomold_trace::{BlockOp, Flags};
use rustix::process::Signal;

use crate::support::{binary::Daemon, *};

#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Issue {
    /// As blkparse's `%d` starts.
    op: char,
    /// Of `A`, `M` and `S`.
    flags: BTreeSet<char>,
    sector: u64,
    bytes: u32,
}

/// Each with its time, in order.
fn issues_by_blkparse(folder: &Path) -> Vec<(Issue, u64)> {
    let mut blkparse = Command::new("blkparse");
    blkparse.current_dir(folder).args([
        "-q",
        "-i",
        "trace",
        "-f",
        "",
        "-F",
        r"D,issue %d %S %N %T %t\n",
    ]);
    let issue = |line: &str| {
        let mut words = line.split_whitespace();
        let letters = words.next().unwrap();
        let mut number = || words.next().unwrap().parse::<u64>().unwrap();
        let (sector, bytes) = (number(), number() as u32);
        let op = letters.chars().next().unwrap();
        let flags = letters.chars().filter(|letter| "AMS".contains(*letter)).collect();
        let sector = if bytes == 0 { 0 } else { sector };
        (Issue { op, flags, sector, bytes }, number() * 1_000_000_000 + number())
    };
    output_of(&mut blkparse)
        .lines()
        .filter_map(|line| line.strip_prefix("issue "))
        .map(issue)
        .collect()
}

#[test]
#[ignore = "needs blktrace, and mounts debugfs"]
fn every_request_is_as_blktrace_has_it() {
    run!("mount", "--no-mtab", "-t", "debugfs", "none", "/sys/kernel/debug");
    let (device, folder) = (LoopDevice::new(), tempfile::tempdir().unwrap());
    device.tune("scheduler", "mq-deadline");
    let mut blktrace = Command::new("blktrace");
    // It shows that it has started only by writing out a full buffer, so those are small.
    blktrace.args(["-b", "4", "-n", "512"]);
    blktrace
        .current_dir(folder.path())
        .args(["-a", "issue", "-o", "trace", "-d"])
        .arg(&device.path);
    let blktrace = Daemon(blktrace.spawn().unwrap());
    let is_tracing = || {
        open(&device.path, 0).sync_all().unwrap();
        let files = fs::read_dir(folder.path()).unwrap();
        files.map(|file| file.unwrap().metadata().unwrap().len()).sum::<u64>() > 0
    };
    wait_until(is_tracing);

    let (captured, kernel) = capture(&on(&[&device.path]), || {
        output_of(&mut fio(&device.path, "--rw=randrw --bsrange=4k-2m --io_size=64m --fsync=8"));
        let mount = Mount::formatted("ext4", &device.path);
        let load = "--direct=0 --ioengine=psync --rw=randrw --bs=8k --size=8m --fsync=16";
        output_of(&mut fio(&mount.path().join("file"), load));
    });
    blktrace.stop(Signal::INT);
    captured.assert_matches(kernel);

    let letters = [(Flags::READAHEAD, 'A'), (Flags::META, 'M'), (Flags::SYNC, 'S')];
    let ours = captured.requests.iter().map(|request| {
        let op = match request.op {
            BlockOp::Read => 'R',
            BlockOp::Write | BlockOp::WriteZeroes => 'W',
            BlockOp::Flush => 'F',
            BlockOp::Discard => 'D',
            BlockOp::Other => 'N',
        };
        let flags = letters.iter().filter(|(flag, _)| request.flags.contains(*flag));
        let flags = flags.map(|(_, letter)| *letter).collect();
        (Issue { op, flags, sector: request.offset / 512, bytes: request.size }, request.issued_ns)
    });
    let mut ours: Vec<_> = ours.collect();
    let mut theirs = issues_by_blkparse(folder.path());
    let waiting: Vec<_> = theirs.drain(..theirs.len() - ours.len()).collect();
    assert!(waiting.iter().all(|(issue, _)| issue.op == 'F'), "{waiting:?}");
    assert!(
        ours.len() > 1000 && "RWFD".chars().all(|op| ours.iter().any(|(issue, _)| issue.op == op))
    );

    // Two CPUs can pass the two tracers in different orders, so requests are paired by what they are.
    ours.sort();
    theirs.sort();
    let mut leads_ns = Vec::new();
    for ((ours, our_ns), (theirs, their_ns)) in ours.iter().zip(&theirs) {
        assert_eq!(ours, theirs);
        leads_ns.push(their_ns.cast_signed() - our_ns.cast_signed());
    }
    leads_ns.sort_unstable();
    let spread_ns = leads_ns[leads_ns.len() * 3 / 4] - leads_ns[leads_ns.len() / 4];
    assert!(spread_ns < 1_000_000, "the times disagree by {spread_ns} ns");
}
