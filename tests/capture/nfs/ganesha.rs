//! A server and a client in user space, which only the packet filter can see.

use std::collections::BTreeMap;

use iomold_agent::{Capture, Hashing};
use iomold_trace::{FileFlags, FileOp::*};
use serde_json::Value;

use super::*;

const EXPORT: &str = "nfs://127.0.0.1/memory";

fn ganesha(port: u16) -> Option<Server> {
    let script = format!("port={port}\n{}", include_str!("ganesha.sh"));
    let servers = servers()?;
    isolate_network();
    let mut server = Server::start(&servers, &script, Path::new("none"));
    server.wait_for(EXPORT);
    Some(server)
}

#[test]
fn a_copy_there_and_back_has_its_names_handles_ranges_and_content() {
    require_root!();
    let Some(_server) = ganesha(2049) else { return };
    let (data, mut options, mut hashing) =
        (noise(1_500_000), from(NfsSource::Packets), Hashing::default());
    hashing.is_keyed = false;
    options.hashing = Some(hashing);
    let (local, recording) = (local_file(&data), Recording::start(&options));
    run!("nfs-cp", local.path(), format!("{EXPORT}/copy"));
    run!("nfs-cat", format!("{EXPORT}/copy"));
    Command::new("nfs-cat").arg(format!("{EXPORT}/absent")).output().unwrap();
    run!("nfs-ls", format!("{EXPORT}?version=4"));
    let Captured { calls, streams, lost, lost_details, .. } = recording.finish();

    assert!(streams.values().all(|stream| stream.name.ends_with("/127.0.0.1@127.0.0.1")));
    assert!(
        (lost, lost_details) == (0, 0) && calls.iter().all(|call| call.event.latency_ns.is_some())
    );
    let created = only(&calls, Create).next().unwrap();
    assert!(created.path == Path::new("copy") && created.event.flags.contains(FileFlags::CREATED));
    assert_eq!(
        created.event.parent,
        only(&calls, FsInfo).next().unwrap().event.file.map(|root| root.inode)
    );
    for op in [Write, Read] {
        let mut hashes = BTreeMap::new();
        for Call { event, hashes: found, .. } in only(&calls, op) {
            assert_eq!(event.file, created.event.file);
            hashes.extend((event.offset.unwrap().div_ceil(4096)..).zip(found.iter().copied()));
        }
        assert_eq!((bytes(&calls, op), hashes), (1_500_000, hashes_of(&data, 0)), "{op:?}");
    }
    assert!(only(&calls, Read).all(|call| call.event.file_size == Some(1_500_000)));
    assert!(
        only(&calls, Lookup)
            .any(|call| call.path == Path::new("absent") && call.event.error == 2.try_into().ok())
    );
    assert!(
        only(&calls, PutRootFh).count() > 0
            && only(&calls, Readdir).all(|call| call.event.file.is_some())
    );
}

#[test]
fn the_command_finds_its_source_and_takes_another_port() {
    require_root!();
    let Some(_server) = ganesha(20_490) else { return };
    let (local, folder) = (local_file(&noise(300_000)), tempfile::tempdir().unwrap());
    let streams = |port: &str| {
        let (iomold, model) =
            (env!("CARGO_BIN_EXE_iomold"), folder.path().join(format!("{port}.iom")));
        let mut record = Command::new(iomold);
        record.args(["record", "--layer=nfs", "--nfs-port", port, "-o"]).arg(&model);
        output_of(record.args(["--", "nfs-cp"]).arg(local.path()).arg(format!("{EXPORT}/{port}")));
        serde_json::from_str::<Value>(&run!(iomold, "show", "--json", model)).unwrap()["streams"]
            .take()
    };
    let stream = &streams("20490")[0];
    assert!(
        stream["layer"] == "nfs"
            && stream["ops"]["write"]["bytes"] == 300_000
            && stream["lost"] == 0
    );
    assert!(stream["files"]["created"] == 1 && stream["calls"].as_u64() > Some(4), "{stream}");
    assert_eq!(streams("20491"), Value::Array(Vec::new()));
}

#[test]
fn dropped_packets_are_counted_and_decoding_goes_on() {
    require_root!();
    let Some(_server) = ganesha(2049) else { return };
    let (local, mut options) = (local_file(&noise(2_000_000)), from(NfsSource::Packets));
    options.buffer_bytes = Some(128 << 10);
    let paused = Capture::start(&options).unwrap();
    run!("nfs-cp", local.path(), format!("{EXPORT}/large"));
    let recording = Recording::resume(paused);
    wait_until(|| {
        fs::read_to_string("/proc/thread-self/net/packet")
            .unwrap()
            .lines()
            .skip(1)
            .all(|line| line.split_whitespace().nth(6) == Some("0"))
    });
    run!("nfs-cp", local_file(b"small").path(), format!("{EXPORT}/small"));
    let captured = recording.finish();
    assert!(captured.lost_details > 10, "{}", captured.lost_details);
    assert!(only(&captured.calls, Write).any(|call| call.event.transferred == Some(5)));
}

#[test]
fn a_replay_makes_one_call_for_each_operation() {
    require_root!();
    let Some(_server) = ganesha(2049) else { return };
    let rows = [
        "null,,,,,,,,",
        "fsinfo,1,,,,,,,",
        "lookup,2,1,old,,,,,",
        "getattr,2,,,,,,,",
        "access,2,,,,,,,",
        "read,2,,,,,4096,8192,",
        "lookup,,1,absent,,,,,2",
        "mkdir,3,1,folder,,,,,",
        "create,4,3,new,,,,,",
        "write,4,,,,,0,5000,",
        "write,4,,,,,5000,5000,",
        "commit,4,,,,,,,",
        "read,4,,,,,0,10000,",
        "setattr,4,,,,,100,,",
        "setattr,4,,,,,,,",
        "link,4,,,1,hard,,,",
        "symlink,5,3,soft,,,,,",
        "readlink,5,,,,,,,",
        "rename,,3,new,1,moved,,,",
        "readdir,3,,,,,,,",
        "readdirplus,1,,,,,,,",
        "mknod,6,1,pipe,,,,,",
        "mkdir,,1,folder,,,,,17",
        "remove,,3,soft,,,,,",
        "rmdir,,1,folder,,,,,",
        "fsstat,1,,,,,,,",
        "pathconf,1,,,,,,,",
    ];
    let header =
        "time_ns,layer,op,inode,parent,path,other_parent,other_path,offset,size,error\n".to_owned();
    let trace =
        local_file(rows.iter().fold(header, |all, row| all + "0,nfs," + row + "\n").as_bytes());
    let replay = |flags: &str| {
        let mut replay = Command::new(env!("CARGO_BIN_EXE_iomold"));
        replay
            .arg("replay")
            .arg(trace.path())
            .args(["--json", "--target", EXPORT])
            .args(flags.split(' '));
        let output = replay.output().unwrap();
        let report: Value =
            serde_json::from_slice(&output.stdout).unwrap_or_else(|_| panic!("{output:?}"));
        assert_eq!(report["failures"], serde_json::json!({}));
        assert!(report["requests"] == rows.len() && report["bytes"] == 28_192, "{report}");
    };
    replay("--mode flat-out");
    assert_eq!(run!("nfs-ls", EXPORT), "");

    let recording = Recording::start(&from(NfsSource::Packets));
    replay("--mode completion --keep");
    let calls = recording.finish().calls;
    let replayed: Vec<_> =
        calls.iter().map(|call| call.event).skip_while(|event| event.op != Null).collect();
    let found = replayed.iter().map(|event| (event.op.name(), event.error.is_some()));
    let expected = rows.map(|row| (row.split(',').next().unwrap(), !row.ends_with(',')));
    assert_eq!(found.collect::<Vec<_>>(), expected);
}
