//! What the agent does to stay cheap: `--max-cpu`, and giving way to the workload.

use std::{os::unix::fs::FileExt, path::Path, process::Stdio};

use rustix::process::Signal;

use crate::support::{binary::*, *};

/// Loads `device` until the recorder has had to sample in the kernel, and checks what it stores.
pub(crate) fn assert_exact_within_a_budget(device: &Path) {
    let folder = tempfile::tempdir().unwrap();
    let mut record = std::process::Command::new(IOMOLD);
    record.current_dir(folder.path()).args(["record", "--max-cpu=1%", "-om.iom", "--trace=t.iot"]);
    // Held open, since udev reads a device when its last writer closes it.
    let writer = open(device, libc::O_DIRECT);
    let recorder = Daemon::start(record.arg("--device").arg(device));
    let before = Counters::of(device);
    // Under emulation even idling overdraws the budget, so the first slice may be the only one.
    writer.read_exact_at(&mut Aligned::new().0[..4096], 0).unwrap();
    output_of(&mut fio(
        device,
        "--rw=randrw --bssplit=4k/90:16k/10 --size=32m --time_based --runtime=3",
    ));
    let kernel = Counters::of(device) - before;
    recorder.stop(Signal::INT);

    for stored in ["m.iom", "t.iot"] {
        let stream = stream_in(&folder.path().join(stored));
        let (reads, writes) = (&stream["ops"]["read"], &stream["ops"]["write"]);
        assert_eq!(
            [&writes["count"], &writes["bytes"], &writes["flags"]["sync"], &stream["lost"]],
            [kernel.writes, kernel.write_bytes, kernel.writes, 0],
            "{stored}"
        );
        let is_read_by_udev = Path::new("/run/udev/control").exists();
        assert!(
            is_read_by_udev
                || [&reads["count"], &reads["bytes"]] == [kernel.reads, kernel.read_bytes]
        );
        let tallied = stream["sampled_out_in_kernel"].as_u64().unwrap();
        assert!(0 < tallied && tallied < kernel.reads + kernel.writes, "{stream}");
    }
    assert!(run!(IOMOLD, "show", folder.path().join("m.iom")).contains("only counted"));
}

#[test]
fn counts_and_bytes_stay_exact_when_the_kernel_samples() {
    require_root!();
    assert_exact_within_a_budget(&LoopDevice::new().path);
}

#[test]
fn a_budget_that_suffices_leaves_nothing_out() {
    require_root!();
    let bench = Bench::new();
    let recorder = Daemon::start(&mut bench.iomold("record -o m.iom --max-cpu 100%"));
    bench.read_pages(200);
    recorder.stop(Signal::INT);
    let stream = bench.model();
    assert_eq!([&stream["ops"]["read"]["latency_ns"]["count"], &stream["sampled_out"]], [200, 0]);
}

#[test]
fn timing_sensitive_the_reader_gives_way_under_load_and_takes_its_share_back_afterwards() {
    require_root!();
    let bench = Bench::new();
    let recorder = Daemon::start(&mut bench.iomold("record -o m.iom --buffer-size 256KiB"));
    let process = procfs::process::Process::new(recorder.0.id().cast_signed()).unwrap();
    let policy = || process.stat().unwrap().policy.unwrap().cast_signed();
    assert_eq!(policy(), libc::SCHED_OTHER);

    let load = "--rw=randread --bs=4k --rate_iops=2000 --thread --time_based --runtime=600";
    let load = Daemon(fio(&bench.device.path, load).stdout(Stdio::null()).spawn().unwrap());
    wait_until(|| policy() == libc::SCHED_IDLE);
    drop(load);
    wait_until(|| policy() == libc::SCHED_OTHER);
    recorder.stop(Signal::INT);
}
