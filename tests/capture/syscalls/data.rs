//! Calls on descriptors.

use std::{
    io::{IoSlice, Seek, SeekFrom, Write},
    os::unix::fs::FileExt,
    sync::Barrier,
    thread,
    time::Duration,
};

use iomold_agent::{Capture, Hashing};
use iomold_trace::{FileFlags as Flags, FileOp::*, UNKNOWN_CONTENT};

use super::*;

type Transfer = (FileOp, Option<u64>, Option<u64>, Option<u64>, Flags);

/// Offset, bytes asked and bytes transferred.
fn moved(op: FileOp, [offset, size, transferred]: [u64; 3], flags: Flags) -> Transfer {
    (op, Some(offset), Some(size), Some(transferred), flags)
}

fn outline(calls: &[Call]) -> Vec<Transfer> {
    let events = calls.iter().map(|call| call.event);
    events
        .map(|event| (event.op, event.offset, event.size, event.transferred, event.flags))
        .collect()
}

#[test]
fn every_read_and_write_has_its_file_offset_sizes_and_flags() {
    require_root!();
    let volume = Volume::new();
    let (mut file, mut buffer) = (volume.file("data", 1000, 0), [0_u8; 300]);
    let (fd, data, none) = (file.as_raw_fd(), buffer.as_mut_ptr(), Flags::empty());
    let pieces = [[data as usize, 100], [data as usize + 100, 50]];
    file.seek(SeekFrom::Start(10)).unwrap();
    let calls = own_calls(volume.root(), || {
        syscall!(SYS_read, fd, data, 20);
        syscall!(SYS_pread64, fd, data, 300, 900);
        syscall!(SYS_readv, fd, pieces.as_ptr(), 2);
        syscall!(SYS_preadv, fd, pieces.as_ptr(), 1, 7, 0);
        syscall!(SYS_preadv2, fd, pieces.as_ptr(), 2, -1, 0, libc::RWF_NOWAIT | libc::RWF_HIPRI);
        syscall!(SYS_write, fd, data, 20);
        syscall!(SYS_pwrite64, fd, data, 300, 900);
        syscall!(SYS_writev, fd, pieces.as_ptr(), 2);
        syscall!(SYS_pwritev, fd, pieces.as_ptr(), 1, 7, 0);
        syscall!(SYS_pwritev2, fd, pieces.as_ptr(), 2, 5, 0, libc::RWF_DSYNC);
        syscall!(SYS_pwritev2, fd, pieces.as_ptr(), 2, 5, 0, libc::RWF_SYNC | libc::RWF_APPEND);
        syscall!(SYS_write, fd, 0, 9);
    });
    let expected = [
        moved(Read, [10, 20, 20], none),
        moved(Read, [900, 300, 100], none),
        moved(Read, [30, 150, 150], none),
        moved(Read, [7, 100, 100], none),
        moved(Read, [180, 150, 150], Flags::NOWAIT | Flags::HIPRI),
        moved(Write, [330, 20, 20], none),
        moved(Write, [900, 300, 300], none),
        moved(Write, [350, 150, 150], none),
        moved(Write, [7, 100, 100], none),
        moved(Write, [5, 150, 150], Flags::DSYNC),
        moved(Write, [1200, 150, 150], Flags::SYNC | Flags::APPEND),
        moved(Write, [500, 9, 0], none),
    ];
    assert_eq!(outline(&calls), expected);
    assert_eq!(calls[11].event.error.unwrap().get(), libc::EFAULT as u16);
    let sizes = [6, 7, 11].map(|call| calls[call].event.file_size.unwrap());
    assert_eq!(sizes, [1000, 1200, 1350]);
    for Call { event, .. } in &calls {
        assert!(event.file == Some(identity(&file)) && event.latency_ns > Some(0));
        assert_eq!(event.submitter.pid.unwrap().get(), std::process::id());
        assert!(
            event.submitter.cgroup.is_some()
                && event.submitter.name.to_str().starts_with("capture")
        );
    }
    for [earlier, later] in calls.array_windows() {
        let (wait, earlier) = (later.event.wait.unwrap(), earlier.event);
        assert_eq!(later.event.issued_ns - wait.earlier_ns.get(), earlier.issued_ns);
        assert_eq!(wait.earlier_ns.get(), earlier.latency_ns.unwrap() + wait.think_ns);
    }
}

#[test]
fn a_transfer_carries_the_flags_that_its_file_was_opened_with() {
    require_root!();
    let volume = Volume::new();
    let ways = [
        (libc::O_SYNC, Flags::SYNC, 0),
        (libc::O_DSYNC, Flags::DSYNC, 0),
        (libc::O_DIRECT, Flags::DIRECT, 0),
        (libc::O_APPEND, Flags::APPEND, 5000),
    ];
    let files = ways.map(|(bits, ..)| volume.file("data", 5000, bits));
    let calls = own_calls(volume.root(), || {
        for mut file in &files {
            file.write_all(&Aligned::new().0[..4096]).unwrap();
        }
    });
    assert_eq!(outline(&calls), ways.map(|(_, flag, at)| moved(Write, [at, 4096, 4096], flag)));
}

#[test]
fn a_copy_is_a_read_and_a_write_but_a_pipe_is_no_file() {
    require_root!();
    let volume = Volume::new();
    let (from, to) = (volume.file("from", 9000, 0), volume.file("to", 0, 0));
    let (source, sink, pipe) = (from.as_raw_fd(), to.as_raw_fd(), std::io::pipe().unwrap());
    let calls = own_calls(volume.root(), || {
        let (mut here, mut there) = (100_u64, 7000_u64);
        syscall!(SYS_sendfile, sink, source, 0, 40);
        syscall!(SYS_sendfile, sink, source, &raw mut here, 60);
        syscall!(SYS_copy_file_range, source, &raw mut here, sink, &raw mut there, 10_000, 0);
        syscall!(SYS_splice, source, 0, pipe.1.as_raw_fd(), 0, 30, 0);
        syscall!(SYS_splice, pipe.0.as_raw_fd(), 0, sink, 0, 500, 0);
    });
    let expected = [
        (Read, [0, 40, 40]),
        (Write, [0, 40, 40]),
        (Read, [100, 60, 60]),
        (Write, [40, 60, 60]),
        (Read, [160, 10_000, 8840]),
        (Write, [7000, 10_000, 8840]),
        (Read, [40, 30, 30]),
        (Write, [100, 500, 30]),
    ];
    assert_eq!(outline(&calls), expected.map(|(op, figures)| moved(op, figures, Flags::SPLICED)));
    assert!(only(&calls, Read).all(|call| call.event.file == Some(identity(&from))));
    assert!(only(&calls, Write).all(|call| call.event.file == Some(identity(&to))));
}

#[test]
fn the_other_calls_on_a_descriptor_have_their_file_and_range() {
    require_root!();
    let volume = Volume::new();
    let (file, folder) = (volume.file("data", 20_000, 0), File::open(volume.root()).unwrap());
    let (fd, mut buffer) = (file.as_raw_fd(), [0_u8; 4096]);
    let calls = own_calls(volume.root(), || {
        syscall!(SYS_fsync, fd);
        syscall!(SYS_fdatasync, fd);
        syscall!(SYS_sync_file_range, fd, 4096, 8192, 2);
        syscall!(SYS_syncfs, fd);
        syscall!(SYS_ftruncate, fd, 30_000);
        syscall!(SYS_fallocate, fd, 0, 40_000, 5000);
        let mapping = syscall!(SYS_mmap, 0, 8192, libc::PROT_READ, libc::MAP_SHARED, fd, 4096);
        syscall!(SYS_munmap, mapping, 8192);
        syscall!(SYS_mmap, 0, 4096, 0, libc::MAP_PRIVATE | libc::MAP_ANONYMOUS, fd, 0);
        syscall!(SYS_fstat, fd, buffer.as_mut_ptr());
        syscall!(SYS_statx, fd, c"".as_ptr(), libc::AT_EMPTY_PATH, 0, buffer.as_mut_ptr());
        syscall!(SYS_fchmod, fd, 0o600);
        syscall!(SYS_fchown, fd, 1, 1);
        syscall!(SYS_utimensat, fd, 0, 0, 0);
        syscall!(SYS_fsetxattr, fd, c"user.a".as_ptr(), c"b".as_ptr(), 1, 0);
        syscall!(SYS_fremovexattr, fd, c"user.a".as_ptr());
        syscall!(SYS_close, syscall!(SYS_dup, fd));
        syscall!(SYS_getdents64, folder.as_raw_fd(), buffer.as_mut_ptr(), 4096);
    });
    let plain = |op| (op, None, None, None, Flags::empty());
    let over = |op, offset, size| (op, Some(offset), size, None, Flags::empty());
    let mut expected = vec![plain(Fsync), (Fsync, None, None, None, Flags::DSYNC)];
    expected.extend([over(SyncRange, 4096, Some(8192)), plain(Sync), over(Truncate, 30_000, None)]);
    expected.extend([over(Fallocate, 40_000, Some(5000)), over(Mmap, 4096, Some(8192))]);
    expected.extend(
        [Stat, Stat, SetAttr, SetAttr, SetAttr, SetAttr, SetAttr, Close, Readdir].map(plain),
    );
    expected.last_mut().unwrap().4 = Flags::FOLDER;
    assert_eq!(outline(&calls), expected);
    for Call { event, .. } in &calls {
        let subject = if event.op == Readdir { &folder } else { &file };
        assert_eq!((event.file, event.error), (Some(identity(subject)), None));
    }
}

#[test]
fn a_descriptor_that_is_reused_at_once_names_the_file_of_that_moment() {
    require_root!();
    let volume = Volume::new();
    let files = ["a", "b"].map(|name| volume.file(name, 10, 0));
    let slot = files[0].try_clone().unwrap();
    let calls = own_calls(volume.root(), || {
        for turn in 0..1000 {
            syscall!(SYS_dup3, files[turn % 2].as_raw_fd(), slot.as_raw_fd(), libc::O_CLOEXEC);
            slot.read_at(&mut [0], 0).unwrap();
        }
    });
    let expected = files.each_ref().map(|file| Some(identity(file))).repeat(500);
    assert_eq!(calls.iter().map(|call| call.event.file).collect::<Vec<_>>(), expected);
}

#[test]
fn threads_that_are_blocked_in_calls_lose_nothing_and_hold_nothing_up() {
    require_root!();
    let volume = Volume::new();
    let (file, started) = (volume.file("data", 1, 0), Barrier::new(257));
    let calls = calls(&in_this_process(volume.root()), || {
        run!("fsfreeze", "--freeze", volume.root());
        thread::scope(|scope| {
            for place in 0..256 {
                let (file, started) = (&file, &started);
                scope.spawn(move || (started.wait(), file.write_at(b"x", place).unwrap()));
            }
            started.wait();
            thread::sleep(Duration::from_secs(2));
            run!("fsfreeze", "--unfreeze", volume.root());
        });
    });
    let mut offsets: Vec<_> = only(&calls, Write).filter_map(|call| call.event.offset).collect();
    offsets.sort_unstable();
    assert_eq!((offsets, bytes(&calls, Write)), ((0..256).collect(), 256));
    let slowest = only(&calls, Write).max_by_key(|call| call.event.latency_ns).unwrap().event;
    assert!(slowest.latency_ns > Some(1_000_000_000));
}

#[test]
fn with_a_tiny_ring_and_a_paused_reader_delivered_plus_lost_equals_made() {
    require_root!();
    let volume = Volume::new();
    let (file, mut options) = (volume.file("data", 10, 0), in_this_process(volume.root()));
    options.buffer_bytes = Some(4096);
    let load = || (0..5000).for_each(|_| assert_eq!(file.read_at(&mut [0], 0).unwrap(), 1));
    let paused = Capture::start(&options).unwrap();
    load();
    let recording = Recording::resume(paused);
    load();
    let captured = recording.finish();
    // Calls by name are dropped before their file system is known, and are counted apart.
    let lost = captured.lost_by_stream[&captured.calls[0].event.stream];
    assert!(lost > 4000);
    assert_eq!(only(&captured.calls, Read).count() as u64 + lost, 10_000);
}

#[test]
fn buffers_are_hashed_on_the_files_own_grid() {
    require_root!();
    let volume = Volume::new();
    let (mut options, mut hashing) = (in_this_process(volume.root()), Hashing::default());
    hashing.is_keyed = false;
    options.hashing = Some(hashing);
    let (mut file, direct) = (volume.file("data", 0, 0), volume.file("direct", 0, libc::O_DIRECT));
    let (data, mut aligned) = (noise(3 << 20), Aligned::new());
    aligned.0.copy_from_slice(&data[..256 << 10]);
    let calls = own(calls(&options, || {
        assert_eq!(file.write(&data).unwrap(), data.len());
        let pieces = [&data[..10], &data[10..5000], &[], &data[5000..20_000]].map(IoSlice::new);
        assert_eq!(file.write_vectored(&pieces).unwrap(), 20_000);
        file.read_exact_at(&mut vec![0; 30_000], 1234).unwrap();
        file.write_all_at(&data[1..10_001], 4000).unwrap();
        file.write_all_at(&data[..4096], 1).unwrap();
        direct.write_all_at(&aligned.0, 8192).unwrap();
        direct.read_exact_at(&mut aligned.0[..8192], 12_288).unwrap();
    }));
    let expected = [
        hashes_of(&data, 0),
        hashes_of(&data[..20_000], 3 << 20),
        hashes_of(&data[1234..31_234], 1234),
        hashes_of(&data[1..10_001], 4000),
        [].into(),
        hashes_of(&data[..256 << 10], 8192),
        hashes_of(&data[4096..12_288], 12_288),
    ];
    let found = calls.iter().map(|Call { event, hashes, .. }| {
        let blocks = (event.offset.unwrap().div_ceil(4096)..).zip(hashes.iter().copied());
        blocks.filter(|(_, hash)| *hash != UNKNOWN_CONTENT).collect()
    });
    assert_eq!(found.collect::<Vec<std::collections::BTreeMap<_, _>>>(), expected);
}
