//! Real file systems, against the kernel's counters.

use std::{fs, io::Write as _, os::unix::fs::FileExt};

use iomold_trace::{BlockOp::*, Flags};

use crate::support::*;

/// Buffered, direct and durable writes, reads from the device, and a trim.
fn exercise(kind: &str) -> Captured {
    let device = LoopDevice::new();
    drop(Mount::formatted(kind, &device.path));
    // From before the mount until after the unmount, so that no request straddles an end.
    let (captured, kernel) = capture(&on(&[&device.path]), || {
        let mount = Mount::new(kind, &device.path, "noatime");
        let mut buffer = Aligned::new();
        for (name, flags) in
            [("buffered", 0), ("direct", libc::O_DIRECT), ("durable", libc::O_DSYNC)]
        {
            let path = mount.path().join(name);
            fs::write(&path, "").unwrap();
            let mut file = open(&path, flags);
            for _ in 0..8 {
                file.write_all(&buffer.0).unwrap();
            }
            file.sync_all().unwrap();
            open(&path, libc::O_DIRECT).read_exact_at(&mut buffer.0, 0).unwrap();
        }
        fs::remove_file(mount.path().join("direct")).unwrap();
        run!("sync", "--file-system", mount.path());
        run!("fstrim", mount.path());
    });

    captured.assert_matches(kernel);
    assert!(kernel.write_bytes >= 6 << 20 && kernel.read_bytes >= 768 << 10, "{kernel:?}");
    assert!(kernel.flushes >= 8 && kernel.discards > 0, "{kernel:?}");
    let commit = Flags::SYNC | Flags::FUA | Flags::PREFLUSH;
    assert!(captured.of(Write).any(|write| write.flags.contains(commit)));
    assert!(captured.of(Write).any(|write| write.flags.contains(Flags::META)));
    assert!(captured.of(Flush).any(|flush| flush.flags == Flags::IMPLIED));
    captured
}

#[test]
fn ext4() {
    require_root!();
    let captured = exercise("ext4");
    assert!(captured.of(Write).any(|write| write.submitter.name.to_str().starts_with("jbd2/loop")));
}

#[test]
fn xfs() {
    require_root!();
    exercise("xfs");
}

#[test]
fn writeback_is_not_blamed_on_the_worker_and_the_mount_is_described() {
    require_root!();
    let device = LoopDevice::new();
    let mount = Mount::formatted("ext4", &device.path);
    let (captured, _) = capture(&on(&[&device.path]), || {
        fs::write(mount.path().join("dirty"), Aligned::new().0).unwrap();
        run!("sync", "--file-system", mount.path());
    });

    let data = captured.of(Write).find(|write| write.size == 256 << 10).unwrap();
    assert_eq!((data.submitter.pid, data.submitter.name.to_str().as_ref()), (None, ""));
    assert!(data.queue_ns.is_some());
    let [file_system] = &captured.device().file_systems[..] else {
        panic!("{:?}", captured.device())
    };
    assert_eq!(file_system.r#type, "ext4");
    assert!(file_system.options.contains(&"noatime".to_owned()));
}
