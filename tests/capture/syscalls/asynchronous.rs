//! What bypasses `read` and `write`.

use iomold_trace::{FileFlags as Flags, FileOp::*};

use super::*;

#[test]
fn one_job_gives_the_same_transfers_under_every_engine() {
    require_root!();
    let volume = Volume::new();
    let file = volume.file("data", 4 << 20, 0);
    let under = |engine: &str, flag: Flags| {
        let job =
            format!("--rw=randrw --bsrange=4k-32k --size=4m --fsync=50 --randseed=1 {engine}");
        let calls = calls(&in_children(volume.root()), || {
            _ = output_of(&mut fio(&volume.at("data"), &job));
        });
        let events = only(&calls, Read).chain(only(&calls, Write)).map(|call| call.event);
        for event in events.clone() {
            assert_eq!((event.file, event.flags), (Some(identity(&file)), flag | Flags::DIRECT));
            assert!(event.transferred == event.size && event.latency_ns > Some(0), "{event:?}");
            assert_eq!(
                (event.submitter.name.to_str().as_ref(), event.file_size),
                ("fio", Some(4 << 20))
            );
        }
        // fio syncs with a plain call under Linux AIO, and sends invalid syncs with fixed buffers.
        let has_syncs = only(&calls, Fsync).any(|call| call.event.flags == flag);
        assert!(has_syncs || flag == Flags::AIO || engine.contains("fixedbufs"), "{engine}");
        events.map(|event| (event.op, event.offset, event.size)).collect::<Vec<_>>()
    };
    let plain = under("--ioengine=psync", Flags::empty());
    assert_eq!(plain.iter().filter_map(|(.., size)| *size).sum::<u64>() >> 20, 4);
    assert_eq!(under("--ioengine=libaio --iodepth_batch_submit=8", Flags::AIO), plain);
    assert_eq!(under("--ioengine=io_uring", Flags::URING), plain);
    assert_eq!(under("--ioengine=io_uring --nonvectored=0 --force_async=2", Flags::URING), plain);
    assert_eq!(under("--ioengine=io_uring --registerfiles", Flags::URING), plain);
    assert_eq!(under("--ioengine=io_uring --fixedbufs", Flags::URING), plain);
}

#[test]
fn linux_aio_reads_and_syncs_but_a_request_that_it_refuses_was_never_made() {
    require_root!();
    let (volume, mut context, mut buffer) = (Volume::new(), 0_u64, [0_u8; 64]);
    let file = volume.file("data", 100, 0);
    assert_eq!(syscall!(SYS_io_setup, 8, &raw mut context), 0);
    let (fd, data) = (file.as_raw_fd() as u64, buffer.as_mut_ptr() as u64);
    let read = |fd: u64, offset: u64| [offset, 0, fd << 32, data, 64, offset, 0, 0];
    let requests =
        [read(fd, 50), [0, 0, fd << 32 | 3, 0, 0, 0, 0, 0], read(1 << 30, 0), read(fd, 7)];
    let calls = own_calls(volume.root(), || {
        let (list, mut events) = (requests.each_ref().map(|request| request.as_ptr()), [0_u64; 8]);
        assert_eq!(syscall!(SYS_io_submit, context, 4, list.as_ptr()), 2);
        assert_eq!(syscall!(SYS_io_getevents, context, 2, 2, events.as_mut_ptr(), 0), 2);
    });
    syscall!(SYS_io_destroy, context);
    let found: Vec<_> = calls
        .iter()
        .map(|Call { event, .. }| (event.op, event.flags, event.offset, event.transferred))
        .collect();
    assert_eq!(
        found,
        [(Read, Flags::AIO, Some(50), Some(50)), (Fsync, Flags::AIO | Flags::DSYNC, None, None)]
    );
    assert!(calls.iter().all(|call| call.event.latency_ns.is_some() && call.event.error.is_none()));
}

#[test]
fn a_major_fault_has_its_file_and_page() {
    require_root!();
    let volume = Volume::new();
    let file = volume.file("data", 1 << 20, 0);
    file.sync_all().unwrap();
    rustix::fs::fadvise(&file, 0, None, rustix::fs::Advice::DontNeed).unwrap();
    let (fd, length, page) = (file.as_raw_fd(), 512 << 10, rustix::param::page_size());
    let mapping = syscall!(SYS_mmap, 0, length, libc::PROT_READ, libc::MAP_SHARED, fd, 2 * page);
    syscall!(SYS_madvise, mapping, length, libc::MADV_RANDOM);
    let recording = Recording::start(&in_this_process(volume.root()));
    for at in (0..40).chain(0..40).map(|index| index * page + 9) {
        // SAFETY: it is within the mapping.
        unsafe { (mapping as *const u8).add(at).read_volatile() };
    }
    let captured = recording.finish();
    syscall!(SYS_munmap, mapping, length);

    // One that meets another thread's `mmap` is only counted.
    let (mut places, calls) = ((2..42).map(|index| (index * page) as u64), own(captured.calls));
    assert!(!calls.is_empty() && calls.len() as u64 + captured.lost >= 40);
    for Call { event, .. } in calls {
        assert_eq!(
            (event.op, event.file, event.size),
            (Fault, Some(identity(&file)), Some(page as u64))
        );
        assert!(places.any(|offset| event.offset == Some(offset)));
    }
}
