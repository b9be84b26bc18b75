//! Choosing by device, process and cgroup.

use std::{fs, os::unix::fs::FileExt, path::Path};

use iomold_trace::BlockOp::*;

use crate::support::*;

fn write_and_flush(device: &Path, offset: u64) {
    let file = open(device, libc::O_DIRECT);
    file.write_all_at(&Aligned::new().0[..4096], offset).unwrap();
    file.sync_data().unwrap();
}

/// Writes 4 KiB at `page` and flushes, from a new process in `cgroup` if one is given.
fn write_as_another(target: &Path, page: u64, cgroup: Option<&Path>) {
    let join = cgroup.map_or("/dev/null".into(), |cgroup| cgroup.join("cgroup.procs"));
    let script = r#"echo $$ > "$1" && exec dd if=/dev/zero of="$2" bs=4k count=1 seek=$3 oflag=direct conv=fsync"#;
    run!("sh", "-c", script, "sh", join, target, page.to_string());
}

#[test]
fn each_chosen_device_is_a_stream_and_others_are_left_out() {
    require_root!();
    let [first, second, idle, other] = [(); 4].map(|()| LoopDevice::new());
    let (captured, _) = capture(&on(&[&first.path, &second.path, &idle.path]), || {
        write_and_flush(&first.path, 4096);
        write_and_flush(&other.path, 0);
        write_and_flush(&second.path, 8192);
    });
    assert_eq!(captured.streams.len(), 3);
    assert_eq!(
        captured.only(&first.name).of(Write).map(|write| write.offset).collect::<Vec<_>>(),
        [4096]
    );
    assert_eq!(
        captured.only(&second.name).of(Write).map(|write| write.offset).collect::<Vec<_>>(),
        [8192]
    );
    assert_eq!(captured.only(&idle.name).outline(), []);
}

#[test]
fn a_partition_has_its_own_offsets_and_flushes_and_the_disk_has_them_all() {
    require_root!();
    let disk = LoopDevice::new();
    let (first, second) =
        (disk.add_partition(1, 1 << 20, 64 << 20), disk.add_partition(2, 100 << 20, 64 << 20));
    let _held_so_that_udev_does_not_reread = [open(&first, 0), open(&second, 0)];
    let whole = Recording::start(&on(&[&disk.path]));
    let (captured, kernel) = capture(&on(&[&second]), || {
        write_and_flush(&first, 4096);
        write_and_flush(&second, 8192);
    });
    let whole = whole.finish().only(&disk.name);

    let captured = captured.only(&format!("{}p2", disk.name));
    assert_eq!(captured.outline()[..2], [(Write, 8192, 4096), (Flush, 0, 0)]);
    assert_eq!((captured.counters().bytes(), captured.of(Flush).count()), (kernel.bytes(), 1));
    assert_eq!((captured.device().major, captured.device().capacity_bytes()), (259, 64 << 20));
    assert_eq!(
        whole.of(Write).map(|write| write.offset).collect::<Vec<_>>(),
        [(1 << 20) + 4096, (100 << 20) + 8192]
    );
}

#[test]
fn a_process_filter_keeps_its_threads_and_flushes_and_nothing_else() {
    require_root!();
    let device = LoopDevice::new();
    // With a scheduler, requests are issued by whichever task runs the queue.
    device.tune("scheduler", "mq-deadline");
    let mut options = on(&[&device.path]);
    options.pids = vec![std::process::id()];
    let (captured, kernel) = capture(&options, || {
        for page in 0..5 {
            write_as_another(&device.path, 100 + page, None);
            std::thread::scope(|scope| {
                scope.spawn(|| write_and_flush(&device.path, page * 4096));
            });
        }
    });
    let expected: Vec<_> =
        (0..5).flat_map(|page| [(Write, page * 4096, 4096), (Flush, 0, 0)]).collect();
    assert_eq!((captured.outline(), kernel.flushes), (expected, 10));
    assert!(captured.requests.iter().filter(|request| request.latency_ns.is_some()).count() >= 9);
    assert!(captured.streams.values().all(|stream| stream.setting.filtered_by_submitter));
}

#[test]
fn a_cgroup_filter_includes_descendants() {
    require_root!();
    let device = LoopDevice::new();
    let (chosen, sibling) =
        (Cgroup::new(&Cgroup::root(), "chosen"), Cgroup::new(&Cgroup::root(), "sibling"));
    let child = Cgroup::new(&chosen.0, "child");
    let mut options = on(&[&device.path]);
    options.cgroups = vec![chosen.0.clone()];
    let (captured, _) = capture(&options, || {
        write_as_another(&device.path, 1, Some(&chosen.0));
        write_as_another(&device.path, 2, Some(&sibling.0));
        write_as_another(&device.path, 3, Some(&child.0));
        write_as_another(&device.path, 4, None);
    });
    let writes = captured
        .of(Write)
        .map(|write| (write.offset / 4096, write.submitter.cgroup.unwrap().get()));
    assert_eq!(writes.collect::<Vec<_>>(), [(1, chosen.id()), (3, child.id())]);
}

#[test]
#[ignore = "enables cgroup controllers for the whole machine"]
fn writeback_belongs_to_the_cgroup_that_dirtied_the_pages() {
    fs::write(Cgroup::root().join("cgroup.subtree_control"), "+io +memory").unwrap();
    let cgroup = Cgroup::new(&Cgroup::root(), "dirtier");
    let device = LoopDevice::new();
    let mount = Mount::formatted("ext4", &device.path);
    let mut options = on(&[&device.path]);
    options.cgroups = vec![cgroup.0.clone()];
    let (captured, _) = capture(&options, || {
        let script =
            r#"echo $$ > "$1/cgroup.procs" && exec dd if=/dev/zero of="$2/ours" bs=1M count=1"#;
        run!("sh", "-c", script, "sh", &cgroup.0, mount.path());
        fs::write(mount.path().join("theirs"), Aligned::new().0).unwrap();
        run!("sync", "--file-system", mount.path());
    });
    let by_workers = captured.of(Write).filter(|write| write.submitter.pid.is_none());
    assert_eq!(by_workers.clone().map(|write| write.size).sum::<u32>(), 1 << 20);
    assert!(by_workers.clone().all(|write| write.submitter.cgroup.unwrap().get() == cgroup.id()));
}
