//! What a replay refuses to overwrite.

use std::{
    fs::{self, File},
    path::{Path, PathBuf},
    process::Command,
};

use tempfile::TempDir;

use crate::support::*;

const IOMOLD: &str = env!("CARGO_BIN_EXE_iomold");

/// Replays a write and a read in a mount namespace of its own, after `setup`. `$1` is the target.
/// Returns the error, if it is refused.
fn refusal(setup: &str, target: &Path, flag: &str) -> Option<String> {
    let script = format!(
        "set -e; {setup}
        printf 'time_ns,op,offset,size\\n0,write,0,4096\\n1,read,0,4096\\n' |
            $WRAPPER {IOMOLD} replay - --target $1 --buffered {flag}"
    );
    let mut shell = Command::new("unshare");
    let output = shell.args(["--mount", "sh", "-c", &script, "sh"]).arg(target).output().unwrap();
    let said = String::from_utf8_lossy(&output.stderr).into_owned();
    assert!(output.status.success() || said.contains("iomold: error"), "{said}");
    (!output.status.success()).then_some(said)
}

#[track_caller]
fn assert_refused(setup: &str, target: &Path, why: &str) {
    let said = refusal(setup, target, "--overwrite").expect("it was overwritten");
    assert!(said.contains(why), "{said}");
}

#[track_caller]
fn assert_allowed(setup: &str, target: &Path) {
    assert_eq!(refusal(setup, target, "--overwrite"), None);
}

fn image_in(folder: &Path) -> PathBuf {
    let image = folder.join("image");
    File::create(&image).unwrap().set_len(16 << 20).unwrap();
    image
}

fn folder() -> TempDir {
    tempfile::tempdir_in("/dev/shm").unwrap()
}

#[test]
fn a_device_in_use_is_refused_even_with_overwrite() {
    require_root!();
    let device = LoopDevice::new();
    let partition = device.add_partition(1, 1 << 20, 16 << 20);
    for held in [&device.path, &partition] {
        let _writer = open(held, 0);
        assert_refused("", &device.path, "in use by process");
        assert_refused("", &partition, "in use by process");
    }

    let neighbour = device.add_partition(2, 32 << 20, 16 << 20);
    let _mount = Mount::formatted("ext4", &partition);
    assert_refused("", &partition, "is in use");
    assert_refused("", &device.path, "is in use");
    assert_allowed("", &neighbour);
    assert_eq!(refusal("", &partition, "--read-only"), None);
}

#[test]
fn an_image_under_a_loop_device_is_refused_by_any_name() {
    require_root!();
    let (home, elsewhere) = (folder(), folder());
    let (image, link) = (image_in(home.path()), home.path().join("link"));
    assert_allowed("", &image);

    let device = LoopDevice::over(&image, &["--read-only"]);
    let user = format!("in use by /dev/{}", device.name);
    fs::hard_link(&image, &link).unwrap();
    fs::remove_file(&image).unwrap();
    assert_refused("", &link, &user);

    let (home, elsewhere) = (home.path().display(), elsewhere.path());
    let moved = format!("mount --bind {home} {}; mount -t tmpfs none {home}", elsewhere.display());
    assert_refused(&moved, &elsewhere.join("link"), &user);
}

#[test]
fn an_image_is_refused_from_either_side_of_an_overlay() {
    require_root!();
    let home = folder();
    let [lower, upper, work] = ["lower", "upper", "work"].map(|name| home.path().join(name));
    for layer in [&lower, &upper, &work] {
        fs::create_dir(layer).unwrap();
    }
    let inside = image_in(&upper);
    let [lower, upper, work] = [&lower, &upper, &work].map(|layer| layer.display());
    let options = format!("lowerdir={lower},upperdir={upper},workdir={work}");
    let overlay = Mount::new("overlay", Path::new("none"), &options);
    let outside = overlay.path().join("image");
    for (attached, target) in [(&inside, &outside), (&outside, &inside)] {
        let _device = LoopDevice::over(attached, &[]);
        assert_refused("", target, "is in use");
    }
}

#[test]
fn a_loop_device_is_refused_for_what_lies_under_it() {
    require_root!();
    let bottom = LoopDevice::new();
    let middle = LoopDevice::over(&bottom.path, &[]);
    let top = LoopDevice::over(&middle.path, &[]);
    assert_allowed("", &top.path);
    assert_refused("", &middle.path, &format!("in use by /dev/{}", top.name));
    {
        let _mount = Mount::formatted("ext4", &bottom.path);
        assert_refused("", &top.path, &format!("on /dev/{}, under it", bottom.name));
    }

    let home = folder();
    let image = image_in(home.path());
    let [one, twin] = [(); 2].map(|()| LoopDevice::over(&image, &[]));
    assert_refused("", &one.path, &format!("in use by /dev/{}", twin.name));
}

#[test]
fn a_writable_mapping_counts_without_its_descriptor() {
    require_root!();
    let (home, device) = (folder(), LoopDevice::new());
    for target in [&image_in(home.path()), &device.path] {
        let mapping = memmap2::MmapOptions::new().len(4096).map_raw(&open(target, 0)).unwrap();
        assert_refused("", target, "in use by process");
        drop(mapping);
    }
}

#[test]
fn what_cannot_be_examined_is_refused() {
    require_root!();
    let (home, device) = (folder(), LoopDevice::new());
    let image = image_in(home.path());
    for target in [&image, &device.path] {
        assert_refused("mount -t tmpfs none /sys", target, "cannot tell");
    }

    // As in a container, which has neither the host's processes nor its loop devices.
    let other = LoopDevice::new();
    let hide = |device: &LoopDevice| format!("mount --bind /dev/null {}", device.path.display());
    assert_refused(&hide(&other), &device.path, "cannot tell");
    assert_allowed(&hide(&other), &image);
    {
        let reader = LoopDevice::over(&image, &["--read-only"]);
        assert_refused(&hide(&reader), &image, "cannot tell");
    }
    let _writer = open(&image, 0);
    assert_refused("WRAPPER='unshare --pid --fork --mount-proc'", &image, "hidden from here");
}
