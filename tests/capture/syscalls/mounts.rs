//! Which file, and which file system, a call is charged to.

use std::{collections::BTreeMap, process::Command};

use iomold_trace::FileOp::*;

use super::*;

/// How many calls of one kind each stream has, by the stream's name without the host's.
#[track_caller]
fn count_by_stream(options: &Options, op: FileOp, work: impl FnOnce()) -> BTreeMap<String, usize> {
    let recording = Recording::start(options);
    work();
    let captured = recording.finish();
    assert_eq!((captured.lost, captured.lost_details), (0, 0));
    let mut counts = BTreeMap::new();
    for call in only(&captured.calls, op) {
        let (_, label) = captured.streams[&call.event.stream].name.split_once('/').unwrap();
        *counts.entry(label.to_owned()).or_default() += 1;
    }
    counts
}

/// Runs a script in `folder`, in a mount namespace of its own.
fn in_new_namespace(folder: &Path, script: &str) {
    let mut unshare = Command::new("unshare");
    // The root of a guest is not the root of a namespace, and `unshare` would refuse that.
    unshare.args(["--mount", "--propagation=unchanged", "sh", "-ec"]);
    output_of(
        unshare.arg(format!("mount --no-mtab --make-rprivate .\n{script}")).current_dir(folder),
    );
}

#[test]
fn btrfs_subvolumes_share_a_stream_and_no_file() {
    require_root!();
    let device = LoopDevice::new();
    let pool = Mount::formatted("btrfs", &device.path);
    let files = ["asked", "other"].map(|name| {
        run!("btrfs", "subvolume", "create", pool.path().join(name));
        fs::write(pool.path().join(name).join("file"), name).unwrap();
        pool.path().join(name).join("file")
    });
    let [asked, other] = files.each_ref().map(|path| identity(&open(path, 0)));
    assert_eq!(asked.inode, other.inode);
    let work = || {
        for path in &files {
            fs::read(path).and(fs::metadata(path)).unwrap();
        }
    };

    let narrow = own_calls(&pool.path().join("asked"), work);
    assert!(only(&narrow, Stat).any(|call| call.path == files[0]));
    for call in &narrow {
        assert!(
            call.event.file.is_none_or(|file| file == asked) && call.path != files[1],
            "{call:?}"
        );
    }
    let wide = own_calls(pool.path(), work);
    let opened: Vec<_> = only(&wide, Open).filter_map(|call| call.event.file).collect();
    assert_eq!(opened, [asked, other]);
    assert!(wide.iter().all(|call| call.event.stream == wide[0].event.stream), "{wide:#?}");
}

#[test]
fn calls_by_name_from_another_namespace_go_to_the_file_system_that_it_sees() {
    require_root!();
    let (volume, private) = (Volume::new(), LoopDevice::new());
    run!("mkfs.ext4", "-q", &private.path);
    fs::create_dir(volume.at("point")).unwrap();
    let script = format!(
        "mkdir {root}/a {root}/point/covered
         mount --no-mtab {device} point
         mkdir {root}/point/b point/c point/c/d
         umount --no-mtab point
         mkdir {root}/point/e",
        root = volume.root().display(),
        device = private.path.display(),
    );
    let mut options = in_children(volume.root());
    options.paths.clear();
    let mut made = count_by_stream(&options, Mkdir, || in_new_namespace(volume.root(), &script));
    // The programs of the tests beside this one descend from this process too.
    let labels = [&volume.device, &private].map(|device| format!("ext4:{}", device.name));
    assert_eq!(labels.map(|label| made.remove(&label)), [Some(3), Some(3)], "{made:?}");
}

#[test]
fn a_path_holds_for_a_container_that_sees_it_elsewhere() {
    require_root!();
    let volume = Volume::new();
    for folder in ["chosen/part", "volume", "other"] {
        fs::create_dir_all(volume.at(folder)).unwrap();
    }
    let script = "mount --no-mtab --bind chosen/part volume
        echo 1 > volume/a; rm volume/a; echo 22 > other/b; rm other/b";
    let calls =
        calls(&in_children(&volume.at("chosen")), || in_new_namespace(volume.root(), script));
    let removed: Vec<_> = only(&calls, Unlink).map(|call| &call.path).collect();
    assert!(matches!(removed[..], [path] if path.ends_with("volume/a")), "{removed:?}");
    assert_eq!(bytes(&calls, Write), 2);
}

#[test]
fn a_namespace_with_too_many_mounts_to_list_is_read_from_proc() {
    require_root!();
    let volume = Volume::new();
    // One process does it all, and stays until the agent has had its look.
    let script = r#"mkdir many; exec python3 -c 'if True:
        import ctypes, os, time
        for _ in range(200): assert ctypes.CDLL(None).mount(b"none", b"many", b"tmpfs", 0, None) == 0
        os.mkdir("many/a"); time.sleep(3); os._exit(0)'"#;
    let mut options = in_children(volume.root());
    options.paths.clear();
    let recording = Recording::start(&options);
    in_new_namespace(volume.root(), script);
    let captured = recording.finish();
    let made = only(&captured.calls, Mkdir).find(|call| call.path.ends_with("many/a")).unwrap();
    let name = &captured.streams[&made.event.stream].name;
    // A guest's tests are under `chroot`, where `/proc` does not show the whole table.
    let is_under_chroot = made.path != volume.at("many/a");
    let expected = if is_under_chroot { "/(other file systems)" } else { "/tmpfs:" };
    assert!(name.contains(expected), "{name}");
}

#[test]
fn the_next_file_system_with_the_same_number_gets_its_own_stream() {
    require_root!();
    let (volume, device) = (Volume::new(), LoopDevice::new());
    fs::create_dir(volume.at("point")).unwrap();
    let script = format!(
        "visit() {{ mount --no-mtab {device} point; mkdir point/$1; umount --no-mtab point; }}
         mkfs.ext4 -qF {device}; visit a; visit b
         mkfs.ext4 -qF {device}; visit c
         mkfs.xfs -qfK {device}; visit d",
        device = device.path.display()
    );
    let made = count_by_stream(&in_children(volume.root()), Mkdir, || {
        in_new_namespace(volume.root(), &script);
    });
    let name = &device.name;
    let expected =
        [(format!("ext4:{name}"), 2), (format!("ext4:{name}#2"), 1), (format!("xfs:{name}"), 1)];
    assert_eq!(made, expected.into());
}

#[test]
fn a_major_fault_on_overlayfs_is_of_the_overlays_file() {
    require_root!();
    let volume = Volume::new();
    let [lower, upper, work] = ["lower", "upper", "work"].map(|name| {
        fs::create_dir(volume.at(name)).unwrap();
        volume.at(name).display().to_string()
    });
    let below = volume.file("lower/data", 4096, 0);
    below.sync_all().unwrap();
    rustix::fs::fadvise(&below, 0, None, rustix::fs::Advice::DontNeed).unwrap();
    let layers = format!("lowerdir={lower},upperdir={upper},workdir={work}");
    let overlay = Mount::new("overlay", Path::new("overlay"), &layers);

    let calls = own_calls(overlay.path(), || {
        let file = File::open(overlay.path().join("data")).unwrap();
        let page = syscall!(SYS_mmap, 0, 4096, libc::PROT_READ, libc::MAP_SHARED, file.as_raw_fd());
        // SAFETY: the page has just been mapped for reading.
        assert_eq!(unsafe { (page as *const u8).read_volatile() }, noise(4096)[0]);
        syscall!(SYS_munmap, page, 4096);
    });
    let subject =
        |op| only(&calls, op).map(|call| (call.event.stream, call.event.file)).collect::<Vec<_>>();
    assert_eq!((subject(Fault).len(), subject(Fault)), (1, subject(Open)));
}
