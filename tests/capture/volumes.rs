//! Device mapper and md: each layer's bytes equal its own counters.

use std::{
    fs,
    os::unix::fs::FileExt,
    path::{Path, PathBuf},
};

use iomold_trace::{BlockOp::*, Flags};

use crate::support::*;

struct Mapped(&'static str, PathBuf);

impl Mapped {
    fn new(name: &'static str, table: &str) -> Self {
        run!("modprobe", "dm_mod");
        run!("dmsetup", "create", "--noudevsync", name, "--table", table);
        let node = run!("dmsetup", "info", "--columns", "--noheadings", "-o", "blkdevname", name);
        Self(name, Path::new("/dev").join(node))
    }
}

impl Drop for Mapped {
    fn drop(&mut self) {
        run!("dmsetup", "remove", "--noudevsync", "--retry", self.0);
    }
}

/// An array without metadata, assembled through sysfs.
fn array(name: &str, level: &str, members: &[LoopDevice]) -> PathBuf {
    run!("modprobe", level);
    fs::write("/sys/module/md_mod/parameters/new_array", name).unwrap();
    let set = |attribute: &str, value: &str| {
        fs::write(format!("/sys/block/{name}/md/{attribute}"), value)
            .unwrap_or_else(|e| panic!("{attribute}: {e}"));
    };
    set("metadata_version", "none");
    set("level", level);
    set("raid_disks", &members.len().to_string());
    set("chunk_size", "65536");
    set("resync_start", "none");
    for (slot, member) in members.iter().enumerate() {
        set("new_dev", &fs::read_to_string(format!("/sys/block/{}/dev", member.name)).unwrap());
        set(&format!("dev-{}/size", member.name), "65536");
        set(&format!("dev-{}/slot", member.name), &slot.to_string());
    }
    set("component_size", "65536");
    set("array_state", "active");
    Path::new("/dev").join(name)
}

/// Returns the volume's stream, having checked it and the members' against the kernel.
fn exercise(volume: &Path, label: &str, members: &[LoopDevice]) -> Captured {
    let paths: Vec<&Path> =
        [volume].into_iter().chain(members.iter().map(|member| &*member.path)).collect();
    let counters = || paths.iter().map(|path| Counters::of(path)).collect::<Vec<_>>();
    let (recording, before) = (Recording::start(&on(&paths)), counters());
    let load =
        "--rw=randrw --bssplit=4k/60:256k/40 --blockalign=4k --size=32m --io_size=24m --fsync=50";
    output_of(&mut fio(volume, load));
    let (after, captured) = (counters(), recording.finish());

    let labels = [label].into_iter().chain(members.iter().map(|member| member.name.as_str()));
    for (label, (after, before)) in labels.zip(after.into_iter().zip(before)) {
        assert!((after - before).write_bytes > 0);
        assert_eq!(captured.only(label).counters().bytes(), (after - before).bytes(), "{label}");
    }
    let volume = captured.only(label);
    assert!(volume.device().bio_based() && volume.of(Flush).count() > 0);
    assert!(volume.of(Write).all(|write| [4096, 256 << 10].contains(&write.size)));
    assert!(volume.requests.iter().all(|request| request.submitter.name.to_str() == "fio"));
    let untimed = volume.requests.iter().filter(|request| request.latency_ns.is_none()).count();
    assert!(untimed * 50 < volume.requests.len(), "{untimed} have no latency");
    volume
}

#[test]
#[ignore = "needs device mapper"]
fn a_striped_volume() {
    let members = [LoopDevice::new(), LoopDevice::new()];
    let [first, second] = members.each_ref().map(|member| member.path.display());
    let volume = Mapped::new("vg-striped", &format!("0 262144 striped 2 128 {first} 0 {second} 0"));
    let captured = exercise(&volume.1, "vg-striped", &members);
    assert!(captured.device().name.starts_with("dm-"));
}

#[test]
#[ignore = "needs device mapper"]
fn a_volume_is_counted_exactly_within_a_budget() {
    let member = LoopDevice::new();
    let volume = Mapped::new("vg-linear", &format!("0 131072 linear {} 0", member.path.display()));
    crate::budget::assert_exact_within_a_budget(&volume.1);
}

#[test]
#[ignore = "needs dm-crypt"]
fn an_encrypted_volume() {
    let members = [LoopDevice::new()];
    let key = "0123456789abcdef".repeat(2);
    let table = format!("0 262144 crypt aes-ecb {key} 0 {} 0", members[0].path.display());
    exercise(&Mapped::new("secret", &table).1, "secret", &members);
}

#[test]
#[ignore = "needs md"]
fn md_arrays() {
    for (name, level) in [("md90", "raid0"), ("md91", "raid1")] {
        let members = [LoopDevice::new(), LoopDevice::new()];
        exercise(&array(name, level, &members), name, &members);
        fs::write(format!("/sys/block/{name}/md/array_state"), "clear").unwrap();
    }
}

#[test]
#[ignore = "needs device mapper"]
fn a_volume_reports_flags_and_errors_and_its_number_may_be_reused() {
    let member = LoopDevice::new();
    let recording = Recording::start(&iomold_agent::Options::default());
    let write = |volume: &Mapped| {
        let written = open(&volume.1, libc::O_DIRECT | libc::O_DSYNC)
            .write_at(&Aligned::new().0[..4096], 8192);
        // The agent asks for a volume's name when it next drains.
        std::thread::sleep(std::time::Duration::from_secs(1));
        (volume.1.clone(), written.is_ok())
    };
    let good = write(&Mapped::new("good", &format!("0 2048 linear {} 0", member.path.display())));
    let bad = write(&Mapped::new("bad", "0 2048 error"));
    let captured = recording.finish();

    assert_eq!((good.0, good.1, bad.1), (bad.0, true, false));
    let (good, bad) = (captured.only("good").requests[0], captured.only("bad").requests[0]);
    assert_eq!(
        (good.op, good.offset, good.flags, good.error),
        (Write, 8192, Flags::SYNC | Flags::FUA, None)
    );
    assert_eq!((good.queue_ns, bad.error.unwrap().get().into()), (None, libc::EIO));
}
