//! What block requests waited for, and what caused them.

use std::{fs, os::unix::fs::FileExt, time::Duration};

use iomold_trace::{BlockOp, Cause, FileOp};

use crate::support::*;

#[test]
fn timing_sensitive_each_read_of_a_thread_waits_for_its_last_and_thinks_in_between() {
    require_root!();
    let device = LoopDevice::new();
    let (captured, _) = capture(&on(&[&device.path]), || {
        let (file, mut buffer) = (open(&device.path, libc::O_DIRECT), Aligned::new());
        for page in 0..5 {
            file.read_exact_at(&mut buffer.0[..4096], page << 20).unwrap();
            std::thread::sleep(Duration::from_millis(3));
        }
    });
    assert_eq!((captured.requests.len(), captured.requests[0].wait), (5, None));
    for [earlier, later] in captured.requests.array_windows() {
        let wait = later.wait.unwrap();
        assert_eq!(later.issued_ns - wait.earlier_ns.get(), earlier.issued_ns);
        assert_eq!(
            wait.earlier_ns.get(),
            earlier.latency_ns.unwrap() + wait.think_ns + later.queue_ns.unwrap()
        );
        assert!(wait.think_ns >= 3_000_000 && later.cause == Some(Cause::Call(FileOp::Read)));
    }
}

#[test]
fn a_file_systems_requests_name_their_call_or_else_the_kernels_own_work() {
    require_root!();
    for kind in ["ext4", "xfs"] {
        let device = LoopDevice::new();
        let mount = Mount::formatted(kind, &device.path);
        let (captured, _) = capture(&on(&[&device.path]), || {
            fs::write(mount.path().join("synced"), noise(7 * 4096)).unwrap();
            fs::File::open(mount.path().join("synced")).unwrap().sync_all().unwrap();
            fs::write(mount.path().join("left"), noise(9 * 4096)).unwrap();
            run!("sync", "--file-system", mount.path());
            output_of(&mut fio(&mount.path().join("synced"), "--rw=read --bs=28k --size=28k"));
        });
        let causes = |op: BlockOp, pages: u32| {
            let of_size = captured.of(op).filter(move |request| request.size == pages * 4096);
            of_size.map(|request| request.cause).collect::<Vec<_>>()
        };
        assert!(causes(BlockOp::Write, 7).contains(&Some(Cause::Call(FileOp::Fsync))), "{kind}");
        assert!(causes(BlockOp::Write, 9).contains(&Some(Cause::Writeback)), "{kind}");
        assert_eq!(causes(BlockOp::Read, 7), [Some(Cause::Submit)], "{kind}");
        // XFS mostly writes its log in the call that asks for it.
        let has_journal =
            captured.requests.iter().any(|request| request.cause == Some(Cause::Journal));
        assert!(has_journal || kind == "xfs");
        assert!(captured.requests.iter().any(iomold_trace::BlockRequest::is_barrier));
    }
}
