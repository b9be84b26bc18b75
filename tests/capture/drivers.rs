//! Behaviour that loop devices never show: requeues, partial completions, FUA and long queues.

use std::{
    fs,
    os::unix::fs::FileExt,
    path::{Path, PathBuf},
    process::Command,
};

use iomold_trace::{BlockOp::*, Flags};

use crate::support::*;

struct ScsiDisk(PathBuf);

impl ScsiDisk {
    fn new() -> Self {
        run!("modprobe", "--all", "sd_mod", "scsi_debug");
        let disk = Self("/dev/sda".into());
        wait_until(|| fs::File::open(&disk.0).is_ok());
        disk
    }

    fn misbehave(options: &str, every_nth: &str) {
        for (name, value) in [("opts", options), ("every_nth", every_nth)] {
            fs::write(format!("/sys/bus/pseudo/drivers/scsi_debug/{name}"), value).unwrap();
        }
    }
}

impl Drop for ScsiDisk {
    fn drop(&mut self) {
        Self::misbehave("0", "0");
    }
}

/// Its first disk takes 20 ms over each request, and two at a time.
fn load_null_blk() {
    run!("modprobe", "null_blk", "irqmode=2", "completion_nsec=20000000", "hw_queue_depth=2");
}

#[test]
#[ignore = "needs scsi_debug"]
fn a_requeued_request_is_one_request() {
    const HOST_BUSY: &str = "0x8000";
    let disk = ScsiDisk::new();
    ScsiDisk::misbehave(HOST_BUSY, "5");
    let folder = tempfile::tempdir().unwrap();
    let load = fio(&disk.0, "--rw=randrw --bs=4k --io_size=1m");
    let mut log = String::new();
    let (captured, kernel) = capture(&on(&[&disk.0]), || {
        let mut record = Command::new(env!("CARGO_BIN_EXE_iomold"));
        record.current_dir(folder.path()).args(["record", "-v", "-o", "m.iom", "--", "fio"]);
        log = String::from_utf8(record.args(load.get_args()).output().unwrap().stderr).unwrap();
    });
    captured.assert_matches(kernel);
    assert!(log.matches("was issued again").count() > 10, "{log}");
}

#[test]
#[ignore = "needs scsi_debug"]
fn a_read_that_completes_in_parts_is_one_failed_request() {
    const MEDIUM_ERROR: &str = "2";
    const BAD_SECTOR: u64 = 0x1234;
    let disk = ScsiDisk::new();
    ScsiDisk::misbehave(MEDIUM_ERROR, "0");
    let offset = (BAD_SECTOR - 100) * 512;
    let (captured, kernel) = capture(&on(&[&disk.0]), || {
        open(&disk.0, libc::O_DIRECT)
            .read_at(&mut Aligned::new().0[..128 << 10], offset)
            .unwrap_err();
    });
    captured.assert_matches(kernel);
    assert_eq!(captured.outline(), [(Read, offset, 128 << 10)]);
    assert!(captured.requests[0].error.is_some() && captured.requests[0].latency_ns.is_some());
}

#[test]
#[ignore = "needs scsi_debug"]
fn a_device_with_fua_needs_no_flush_for_it() {
    let disk = ScsiDisk::new();
    let (captured, kernel) = capture(&on(&[&disk.0]), || {
        output_of(&mut fio(&disk.0, "--rw=write --bs=4k --size=4k --sync=dsync"));
    });
    captured.assert_matches(kernel);
    assert!(captured.device().supports_fua());
    assert_eq!(
        captured.of(Write).map(|write| write.flags).collect::<Vec<_>>(),
        [Flags::SYNC | Flags::FUA]
    );
    assert!(captured.of(Flush).all(|flush| !flush.flags.contains(Flags::IMPLIED)));
}

#[test]
#[ignore = "needs scsi_debug"]
fn a_request_that_a_dead_device_never_starts_counts_as_failed() {
    let disk = ScsiDisk::new();
    let file = open(&disk.0, libc::O_DIRECT);
    let (captured, kernel) = capture(&on(&[&disk.0]), || {
        fs::write("/sys/block/sda/device/state", "offline\n").unwrap();
        let before = Counters::of(&disk.0);
        file.read_at(&mut Aligned::new().0[..4096], 8192).unwrap_err();
        // It is counted after its submitter is woken, and was never in flight to be waited for.
        wait_until(|| Counters::of(&disk.0).reads > before.reads);
    });
    fs::write("/sys/block/sda/device/state", "running\n").unwrap();
    captured.assert_matches(kernel);
    assert_eq!(captured.outline(), [(Read, 8192, 4096)]);
    assert_eq!(
        (captured.requests[0].error.is_some(), captured.requests[0].latency_ns),
        (true, None)
    );
}

#[test]
#[ignore = "needs the guest's NVMe disk"]
fn multipath_nvme_has_latencies_for_merged_bios_and_a_name_for_its_path() {
    run!("modprobe", "nvme");
    let disk = Path::new("/dev/nvme0n1");
    wait_until(|| fs::File::open(disk).is_ok());
    std::thread::sleep(std::time::Duration::from_secs(1));
    let everything = Recording::start(&iomold_agent::Options::default());
    let (captured, _) = capture(&on(&[disk]), || {
        output_of(&mut fio(
            disk,
            "--rw=read --bs=4k --size=1m --iodepth_batch=16 --iodepth_batch_complete=16",
        ));
    });
    let path = everything.finish().only("nvme0c0n1");

    assert_eq!((captured.requests.len(), captured.counters().read_bytes), (256, 1 << 20));
    assert!(path.requests.iter().all(|request| request.latency_ns.is_some()));
    // This kernel reports no completion to the shared disk when the driver ends requests in batches.
    if !run!("uname", "-r").starts_with("6.1.") {
        assert!(captured.requests.iter().all(|request| request.latency_ns.is_some()));
    }
    assert!(path.requests.len() < 256 && path.counters().read_bytes == 1 << 20);
}

#[test]
#[ignore = "needs null_blk"]
fn timing_sensitive_time_in_the_queue_is_kept_apart_from_time_at_the_device() {
    load_null_blk();
    let disk = Path::new("/dev/nullb0");
    fs::write("/sys/block/nullb0/queue/scheduler", "mq-deadline").unwrap();
    let (captured, kernel) = capture(&on(&[disk]), || {
        output_of(&mut fio(
            disk,
            "--rw=randread --bs=4k --io_size=400k --numjobs=8 --thread --iodepth=2",
        ));
    });
    captured.assert_matches(kernel);
    let at_device: Vec<u64> =
        captured.requests.iter().filter_map(|request| request.latency_ns).collect();
    let queued: u64 = captured.requests.iter().map(|request| request.queue_ns.unwrap()).sum();
    assert!(at_device.iter().all(|latency_ns| *latency_ns >= 20_000_000));
    assert!(queued > 2 * at_device.iter().sum::<u64>());
}

#[test]
#[ignore = "needs null_blk"]
fn a_zone_append_is_where_the_device_put_it() {
    load_null_blk();
    let script = "mount -n -t configfs none /sys/kernel/config; cd /sys/kernel/config/nullb; mkdir zoned; cd zoned
        echo 1 > zoned; echo 1 > memory_backed; echo 16 > zone_size; echo 512 > size; echo 4096 > blocksize; echo 1 > power";
    run!("sh", "-ec", script);
    let disk = Path::new("/dev/zoned");
    let pool = Mount::formatted("btrfs", disk);
    let (captured, _) = capture(&on(&[disk]), || {
        output_of(&mut fio(
            &pool.path().join("file"),
            "--rw=write --bs=20k --size=400k --iodepth=1 --fallocate=none",
        ));
    });
    let appends = captured.of(Write).filter(|write| write.size == 20 << 10);
    let offsets: Vec<u64> = appends.map(|write| write.offset).collect();
    assert!(
        offsets.len() == 20 && offsets.windows(2).all(|pair| pair[1] == pair[0] + (20 << 10)),
        "{offsets:?}"
    );
}

#[test]
#[ignore = "needs scsi_debug and dm-multipath"]
fn a_multipath_volume_has_the_submitters_and_its_path_has_the_same_requests() {
    let disk = ScsiDisk::new();
    run!("modprobe", "--all", "dm-multipath", "dm-round-robin");
    let table = "0 8192 multipath 0 0 1 1 round-robin 0 1 1 /dev/sda 1";
    run!("dmsetup", "create", "paths", "--noudevsync", "--table", table);
    run!("dmsetup", "mknodes", "paths");
    let volume = Path::new("/dev/mapper/paths");
    let (captured, _) = capture(&on(&[volume, &disk.0]), || {
        output_of(&mut fio(volume, "--rw=randread --bs=4k --io_size=80k --iodepth=1"));
    });
    run!("dmsetup", "remove", "--noudevsync", "paths");
    let (volume, path) = (captured.only("paths"), captured.only("sda"));
    assert_eq!((volume.requests.len(), volume.outline()), (20, path.outline()));
    assert!(volume.requests.iter().all(|request| request.submitter.name.as_bytes() == b"fio"));
    // Unknown, which is better than whoever happened to be running.
    assert!(path.requests.iter().all(|request| request.submitter.pid.is_none()));
}
