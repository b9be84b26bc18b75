//! What a request on a bare device carries.

use std::{
    collections::HashSet,
    fs,
    os::unix::fs::FileExt,
    path::Path,
    time::{Duration, Instant},
};

use iomold_agent::Options;
use iomold_trace::{BlockOp::*, Flags};

use crate::support::*;

#[test]
fn direct_io_has_every_field() {
    require_root!();
    let device = LoopDevice::new();
    let (file, mut buffer) = (open(&device.path, libc::O_DIRECT), Aligned::new());
    let mut waited = Duration::ZERO;
    let (captured, kernel) = capture(&on(&[&device.path]), || {
        let start = Instant::now();
        file.write_all_at(&buffer.0[..8192], 1 << 20).unwrap();
        file.read_exact_at(&mut buffer.0[..512], (300 << 20) + 1536).unwrap();
        waited = start.elapsed();
    });

    captured.assert_matches(kernel);
    assert_eq!(captured.outline(), [(Write, 1 << 20, 8192), (Read, (300 << 20) + 1536, 512)]);
    assert_eq!(captured.requests[0].flags, Flags::SYNC);
    let name = fs::read_to_string("/proc/self/comm").unwrap();
    for request in &captured.requests {
        assert_eq!(request.submitter.name.to_str(), name.trim());
        assert_eq!(request.submitter.pid.unwrap().get(), std::process::id());
        assert_eq!(
            request.submitter.tid.unwrap().get().cast_signed(),
            rustix::thread::gettid().as_raw_pid()
        );
        assert!(request.submitter.cgroup.is_some());
        assert_eq!((request.error, request.in_flight.unwrap().get()), (None, 1));
    }
    let [write, read] = captured.requests[..] else { unreachable!() };
    assert!(write.issued_ns + write.latency_ns.unwrap() < read.issued_ns - read.queue_ns.unwrap());
    let span_ns =
        read.issued_ns + read.latency_ns.unwrap() - (write.issued_ns - write.queue_ns.unwrap());
    assert!(u128::from(span_ns) < waited.as_nanos());
}

#[test]
fn a_deep_queue_is_counted_exactly_under_each_scheduler() {
    require_root!();
    let device = LoopDevice::new();
    for scheduler in ["none", "mq-deadline"] {
        device.tune("scheduler", scheduler);
        let load = "--rw=randrw --bssplit=4k/70:16k/20:128k/10 --size=64m --io_size=40m --numjobs=2 --iodepth_batch=8";
        let (captured, kernel) =
            capture(&on(&[&device.path]), || _ = output_of(&mut fio(&device.path, load)));

        captured.assert_matches(kernel);
        assert_eq!(captured.device().scheduler(), scheduler);
        let requests = captured.requests.iter();
        assert!(requests.clone().all(|request| request.submitter.name.to_str() == "fio"));
        assert_eq!(
            requests.clone().map(|request| request.submitter.pid).collect::<HashSet<_>>().len(),
            2
        );
        assert!(
            requests.clone().filter(|request| request.latency_ns.is_none()).count() * 50
                < requests.len()
        );
        assert!(requests.map(|request| request.in_flight.unwrap().get()).max().unwrap() >= 8);
    }
}

#[test]
fn the_parts_of_a_split_request_keep_their_submitter() {
    require_root!();
    let device = LoopDevice::new();
    device.tune("max_sectors_kb", "64");
    let file = open(&device.path, libc::O_DIRECT);
    let mut options = on(&[&device.path]);
    for pids in [vec![], vec![std::process::id()]] {
        options.pids = pids;
        let (captured, kernel) =
            capture(&options, || file.write_all_at(&Aligned::new().0, 0).unwrap());

        captured.assert_matches(kernel);
        assert_eq!(captured.outline(), [0, 1, 2, 3].map(|part| (Write, part << 16, 1 << 16)));
        assert!(
            captured
                .requests
                .iter()
                .all(|part| part.submitter.pid.is_some() && part.queue_ns.is_some())
        );
    }
}

#[test]
fn a_durable_write_keeps_its_flag_and_its_flush_is_marked_as_implied() {
    require_root!();
    let device = LoopDevice::new();
    let file = open(&device.path, libc::O_DIRECT | libc::O_DSYNC);
    for scheduler in ["none", "mq-deadline"] {
        device.tune("scheduler", scheduler);
        let (captured, kernel) = capture(&on(&[&device.path]), || {
            file.write_all_at(&Aligned::new().0[..4096], 4096).unwrap();
        });

        captured.assert_matches(kernel);
        assert_eq!(captured.outline()[..2], [(Write, 4096, 4096), (Flush, 0, 0)]);
        assert_eq!(captured.requests[0].flags, Flags::SYNC | Flags::FUA);
        assert_eq!(captured.requests[1].flags, Flags::IMPLIED);
        assert!(captured.requests.iter().all(|request| request.submitter.pid.is_some()));
    }
}

#[test]
fn buffered_io_merges_and_reads_ahead_and_fsync_is_a_flush() {
    require_root!();
    let device = LoopDevice::new();
    let (file, mut buffer) = (open(&device.path, 0), Aligned::new());
    let (captured, kernel) = capture(&on(&[&device.path]), || {
        file.write_all_at(&buffer.0, 8 << 20).unwrap();
        file.sync_all().unwrap();
        for page in 0..64 {
            file.read_exact_at(&mut buffer.0[..4096], page * 4096).unwrap();
        }
    });

    captured.assert_matches(kernel);
    assert_eq!(kernel.writes, captured.counters().writes + 1);
    assert_eq!(kernel.write_bytes, 256 << 10);
    assert_eq!(captured.of(Flush).map(|flush| flush.flags).collect::<Vec<_>>(), [Flags::empty()]);
    assert!(captured.of(Read).any(|read| read.flags.contains(Flags::READAHEAD)));
    assert!(
        captured
            .requests
            .iter()
            .all(|request| request.submitter.pid.unwrap().get() == std::process::id())
    );
}

#[test]
fn discards_and_zeroing_are_operations_of_their_own() {
    require_root!();
    // tmpfs cannot zero a range, so the device is backed by a file system that can.
    let outer = LoopDevice::new();
    let mount = Mount::formatted("ext4", &outer.path);
    let device = LoopDevice::backed_in(mount.path(), 64 << 20);
    let (captured, kernel) = capture(&on(&[&device.path]), || {
        run!("blkdiscard", "--force", "--offset=1M", "--length=32M", &device.path);
        run!("blkdiscard", "--force", "--zeroout", "--offset=40M", "--length=1M", &device.path);
    });

    captured.assert_matches(kernel);
    let changes: Vec<_> =
        captured.outline().into_iter().filter(|(op, ..)| !matches!(op, Read | Flush)).collect();
    assert_eq!(changes, [(Discard, 1 << 20, 32 << 20), (WriteZeroes, 40 << 20, 1 << 20)]);
}

#[test]
fn a_failed_request_has_the_error_that_its_caller_got() {
    require_root!();
    let full = Mount::new("tmpfs", Path::new("none"), "size=4k");
    fs::write(full.path().join("filler"), [1; 4096]).unwrap();
    let device = LoopDevice::backed_in(full.path(), 1 << 20);
    let file = open(&device.path, libc::O_DIRECT);
    let mut errno = None;
    let (captured, _) = capture(&on(&[&device.path]), || {
        errno = file.write_at(&Aligned::new().0[..4096], 0).unwrap_err().raw_os_error();
    });
    let errors: Vec<_> = captured.of(Write).map(|write| Some(write.error?.get().into())).collect();
    assert_eq!(errors, [errno]);
}

#[test]
fn a_stalled_request_is_counted_and_so_is_its_latency() {
    require_root!();
    let outer = LoopDevice::new();
    let mount = Mount::formatted("ext4", &outer.path);
    let device = LoopDevice::backed_in(mount.path(), 1 << 20);
    let file = open(&device.path, libc::O_DIRECT);
    let in_flight = || fs::read_to_string(format!("/sys/block/{}/inflight", device.name)).unwrap();

    let (patient, impatient) =
        (Recording::start(&on(&[&device.path])), Recording::start(&on(&[&device.path])));
    run!("fsfreeze", "--freeze", mount.path());
    let impatient = std::thread::scope(|scope| {
        scope.spawn(|| file.write_all_at(&Aligned::new().0[..4096], 0).unwrap());
        wait_until(|| in_flight().contains('1'));
        std::thread::sleep(Duration::from_secs(3));
        let impatient = impatient.finish();
        run!("fsfreeze", "--unfreeze", mount.path());
        impatient
    });
    let patient = patient.finish();

    assert_eq!(
        (impatient.outline(), impatient.requests[0].latency_ns),
        (vec![(Write, 0, 4096)], None)
    );
    assert_eq!((patient.outline(), patient.late.len()), (vec![(Write, 0, 4096)], 1));
    assert!(patient.late[0].latency_ns > 3_000_000_000);
}

#[test]
fn a_device_that_appears_later_is_named_and_described() {
    require_root!();
    let recording = Recording::start(&Options::default());
    let device = LoopDevice::new();
    open(&device.path, libc::O_DIRECT).write_all_at(&Aligned::new().0[..4096], 8192).unwrap();
    let captured = recording.finish().only(&device.name);

    assert_eq!(captured.of(Write).map(|write| write.offset).collect::<Vec<_>>(), [8192]);
    let described = captured.device();
    assert!(described.major == 7 && described.minor > 255);
    assert_eq!((described.capacity_bytes(), described.bio_based()), (512 << 20, false));
}
