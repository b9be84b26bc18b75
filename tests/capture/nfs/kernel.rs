//! The kernel's own client and server, with both sources at once.

use std::{collections::BTreeMap, os::unix::fs::FileExt};

use iomold_trace::{FileFlags, FileOp::*};

use super::*;

const V3: &str = "null getattr setattr lookup access readlink read write create mkdir symlink mknod remove rmdir rename link readdir readdirplus fsstat fsinfo pathconf commit";
const V4: &str = "- - - access close commit create delegpurge delegreturn getattr getfh link lock lockt locku lookup lookupp nverify open openattr open_confirm open_downgrade putfh putpubfh putrootfh read readdir readlink remove rename renew restorefh savefh secinfo setattr setclientid setclientid_confirm verify write release_lockowner backchannel_ctl bind_conn_to_session exchange_id create_session destroy_session free_stateid get_dir_delegation getdeviceinfo getdevicelist layoutcommit layoutget layoutreturn secinfo_no_name sequence set_ssv test_stateid want_delegation destroy_clientid reclaim_complete allocate copy copy_notify deallocate io_advise layouterror layoutstats offload_cancel offload_status read_plus seek write_same clone getxattr setxattr listxattrs removexattr";

/// What the server has carried out, by name; `calls` are its RPC calls.
fn served() -> BTreeMap<&'static str, u64> {
    let (statistics, mut counts) =
        (fs::read_to_string("/proc/thread-self/net/rpc/nfsd").unwrap(), BTreeMap::new());
    let calls = ["calls"; 22].join(" ").leak();
    for (label, names) in [
        ("proc3 ", V3),
        ("proc3 ", calls),
        ("proc4 ", "null"),
        ("proc4 ", calls),
        ("proc4ops ", V4),
    ] {
        let line = statistics.lines().find_map(|line| line.strip_prefix(label)).unwrap();
        for (name, count) in names.split(' ').zip(line.split(' ').skip(1)) {
            *counts.entry(name).or_default() += count.parse::<u64>().unwrap();
        }
    }
    counts
}

/// The same from events. What follows a failure in its call is not carried out.
fn carried_out(calls: &[Call]) -> BTreeMap<&'static str, u64> {
    let (mut counts, mut has_failed) = (BTreeMap::new(), false);
    for Call { event, .. } in calls {
        if event.flags.contains(FileFlags::CALL) {
            *counts.entry("calls").or_default() += 1;
            has_failed = false;
        }
        *counts.entry(event.op.name()).or_default() += u64::from(!has_failed);
        has_failed |= event.error.is_some();
    }
    counts.retain(|_, count| *count > 0);
    counts
}

fn work(folder: &Path) {
    let (at, data) = (|name: &str| folder.join(name), noise(700_000));
    fs::create_dir(at("folder")).unwrap();
    fs::write(at("folder/a"), &data).unwrap();
    let (direct, mut buffer) = (open(at("folder/a"), libc::O_DIRECT), Aligned::new());
    direct.read_exact_at(&mut buffer.0, 8192).unwrap();
    direct.write_all_at(&buffer.0[..4096], 4096).unwrap();
    direct.set_len(1000).and(direct.lock()).and(direct.unlock()).unwrap();
    drop(direct);
    fs::rename(at("folder/a"), at("b")).and(fs::hard_link(at("b"), at("c"))).unwrap();
    std::os::unix::fs::symlink("b", at("d")).unwrap();
    assert!(fs::read_dir(folder).unwrap().count() >= 4);
    fs::metadata(at("absent")).unwrap_err();
    for name in ["b", "c", "d"] {
        fs::remove_file(at(name)).unwrap();
    }
    fs::remove_dir(at("folder")).unwrap();
}

fn has_attached() -> bool {
    let mut descriptors = fs::read_dir("/proc/self/fdinfo").unwrap().flatten();
    descriptors.any(|entry| {
        fs::read_to_string(entry.path()).is_ok_and(|info| info.contains("svc_xdr_recvfrom"))
    })
}

/// Captures `load` from both sources, and holds each to the server's counters and to the other.
#[track_caller]
fn agreed(load: impl FnOnce()) -> Vec<Call> {
    let recordings =
        [NfsSource::Kernel, NfsSource::Packets].map(|source| Recording::start(&from(source)));
    let before = served();
    load();
    let mut counted = served();
    for (name, count) in &mut counted {
        *count -= before[name];
    }
    counted.retain(|_, count| *count > 0);

    let [kernel, packets] = recordings.map(Recording::finish);
    for captured in [&kernel, &packets] {
        assert_eq!(carried_out(&captured.calls), counted);
        assert_eq!((captured.lost, captured.lost_details, captured.streams.len()), (0, 0, 1));
    }
    let fields = |captured: &Captured| {
        let fields = captured.calls.iter().map(|Call { event: e, path, other_path, .. }| {
            let place = (
                e.file.map(|file| file.inode),
                e.parent,
                e.other_parent,
                path.clone(),
                other_path.clone(),
            );
            (
                e.op,
                place,
                e.offset,
                e.size,
                e.transferred,
                e.file_size,
                e.error,
                // Whether a call came too late to keep its place depends on when its source was read.
                (e.flags - FileFlags::LATE).bits(),
                e.latency_ns.is_some(),
            )
        });
        let mut fields: Vec<_> = fields.collect();
        fields.sort();
        fields
    };
    for (ours, theirs) in fields(&kernel).into_iter().zip(fields(&packets)) {
        assert_eq!(ours, theirs);
    }
    assert_eq!(
        kernel.streams.values().next().unwrap().name,
        packets.streams.values().next().unwrap().name
    );
    kernel.calls
}

#[test]
#[ignore = "needs the kernel's NFS"]
fn both_sources_agree_with_each_other_and_with_the_kernels_counters() {
    require_root!();
    let Some(servers) = servers() else { return };
    isolate_network();
    let early = Recording::start(&from(NfsSource::Kernel));
    run!("modprobe", "--all", "nfsd", "nfsv3", "nfsv4");
    wait_until(has_attached);

    let device = LoopDevice::new();
    let export = Mount::formatted("ext4", &device.path);
    let script = r#"mount --no-mtab -t nfsd nfsd /proc/fs/nfsd; touch /var/lib/nfs/etab /var/lib/nfs/rmtab
        mkdir /var/lib/nfs/v4recovery
        "$0"/usr/sbin/exportfs -i -o rw,no_root_squash,insecure,fsid=0,no_subtree_check "*:$1"
        "$0"/usr/sbin/rpc.mountd; "$0"/usr/sbin/rpc.nfsd --udp --grace-time 10 2
        cat; "$0"/usr/sbin/rpc.nfsd 0; "$0"/usr/sbin/exportfs -ua; "$0"/usr/sbin/exportfs -f"#;
    let (mut server, url) = (
        Server::start(&servers, script, export.path()),
        format!("nfs://127.0.0.1{}", export.path().display()),
    );
    server.wait_for(&url);
    assert!(
        only(&early.finish().calls, ReaddirPlus).count() > 0,
        "NFS that is loaded later is picked up"
    );

    let path = export.path().display();
    for (source, options) in [
        (format!("127.0.0.1:{path}"), "vers=3,nolock,addr=127.0.0.1"),
        (format!("[::1]:{path}"), "vers=3,nolock,proto=tcp6,addr=::1"),
        ("127.0.0.1:/".to_owned(), "vers=4.2,addr=127.0.0.1"),
        ("127.0.0.1:/".to_owned(), "vers=4.0,addr=127.0.0.1,clientaddr=127.0.0.1"),
    ] {
        let calls = agreed(|| {
            let folder = tempfile::tempdir().unwrap();
            run!(
                "mount",
                "--no-mtab",
                "--internal-only",
                "-t",
                "nfs",
                "-o",
                options,
                &source,
                folder.path()
            );
            work(folder.path());
            run!("umount", "--no-mtab", "--internal-only", folder.path());
        });
        assert_eq!(
            (bytes(&calls, Write), bytes(&calls, Read) + bytes(&calls, ReadPlus)),
            (704_096, 256 << 10),
            "{options}"
        );
        let renamed = only(&calls, Rename).next().unwrap();
        assert_eq!([&renamed.path, &renamed.other_path], ["a", "b"].map(Path::new));
    }

    // Only the server's tracepoints can see a client in user space.
    let calls = agreed(|| {
        run!("nfs-cp", local_file(&noise(100_000)).path(), format!("{url}/copy"));
        run!("nfs-cat", format!("{url}/copy"));
    });
    assert_eq!([bytes(&calls, Write), bytes(&calls, Read)], [100_000; 2]);
}
