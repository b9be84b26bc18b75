//! What is left out.

use std::{io::Write, os::unix::net::UnixStream, process::Command};

use iomold_trace::FileOp::*;

use super::*;

#[test]
fn sockets_pipes_devices_and_pseudo_file_systems_are_left_out() {
    require_root!();
    let volume = Volume::new();
    let (mut file, mut options) = (volume.file("data", 0, 0), in_this_process(volume.root()));
    options.paths.clear();
    let calls = own(calls(&options, || {
        let ((mut socket, _peer), (_reader, mut pipe)) =
            (UnixStream::pair().unwrap(), std::io::pipe().unwrap());
        socket.write_all(b"x").and(pipe.write_all(b"x")).and(fs::write("/dev/null", "x")).unwrap();
        for path in ["/proc/self/stat", "/sys/kernel/uevent_seqnum"] {
            fs::metadata(path).and(fs::read(path)).unwrap();
        }
        fs::metadata("/dev/null").unwrap();
        file.write_all(b"x").unwrap();
    }));
    assert_eq!(calls.iter().map(|call| call.event.op).collect::<Vec<_>>(), [Write], "{calls:#?}");
}

#[test]
fn a_path_holds_however_a_call_spells_it() {
    require_root!();
    let volume = Volume::new();
    let script = "echo 1 > chosen/a; echo 22 > chosen-not/a; echo 333 > link/b; echo 4444 > chosen/out/c
        cd chosen; echo 55555 > ../chosen-not/d; mkdir e ../f; mv ../chosen-not/a e/g; rm ../link/b out/c
        cd ../chosen-not; rm d ../chosen/a; echo 666666 >&3; echo 7777777 > ../chosen/mounted/h";
    for name in ["chosen/mounted", "chosen-not"] {
        fs::create_dir_all(volume.at(name)).unwrap();
    }
    std::os::unix::fs::symlink("chosen", volume.at("link")).unwrap();
    std::os::unix::fs::symlink("../chosen-not", volume.at("chosen/out")).unwrap();
    let mounted = volume.at("chosen/mounted");
    run!("mount", "--no-mtab", "-t", "tmpfs", "none", &mounted);
    let mut shell = Command::new("sh");
    shell.current_dir(volume.root()).args(["-c", &format!("exec 3>&1 >/dev/null; {script}")]);
    shell.stdout(volume.file("chosen/inherited", 0, 0));

    let calls = calls(&in_children(&volume.at("link")), || _ = output_of(&mut shell));
    run!("umount", "--no-mtab", "--lazy", &mounted);
    let written: Vec<_> = only(&calls, Write).filter_map(|call| call.event.transferred).collect();
    assert_eq!(written, [2, 4, 7, 8]);
    let paths = |op| only(&calls, op).map(|call| call.path.clone()).collect::<Vec<_>>();
    assert_eq!(paths(Mkdir), [volume.at("chosen/e")]);
    assert_eq!(paths(Rename), [volume.at("chosen-not/a")]);
    assert_eq!(paths(Unlink), [volume.at("chosen/b"), volume.at("chosen/a")]);
}

#[test]
fn a_tree_is_followed_to_its_orphans_and_no_further() {
    require_root!();
    let volume = Volume::new();
    let mut outsider = Command::new("sh");
    outsider.current_dir(volume.root()).args(["-c", "read go; echo outsider > a"]);
    let mut outsider = outsider.stdin(std::process::Stdio::piped()).spawn().unwrap();
    let calls = calls(&in_children(volume.root()), || {
        fs::write(volume.at("b"), "the agent itself").unwrap();
        outsider.wait().unwrap();
        let script = "(sh -c 'sleep 0.1; echo 12 > c' &); echo 1 > d";
        output_of(Command::new("sh").current_dir(volume.root()).args(["-c", script]));
    });
    assert_eq!((bytes(&calls, Write), fs::read(volume.at("a")).unwrap().len()), (5, 9));
}

#[test]
fn a_cgroup_takes_in_what_runs_there() {
    require_root!();
    let (volume, cgroup) = (Volume::new(), Cgroup::new(&Cgroup::root(), "calls"));
    let mut options = below(volume.root());
    options.cgroups = vec![cgroup.0.clone()];
    let calls = calls(&options, || {
        let script = "echo 1 > a; echo $$ > \"$0\"/cgroup.procs; echo 12 > a";
        output_of(
            Command::new("sh").current_dir(volume.root()).args(["-c", script]).arg(&cgroup.0),
        );
    });
    let found: Vec<_> = only(&calls, Write)
        .map(|Call { event, .. }| (event.transferred, event.submitter.cgroup.map(u64::from)))
        .collect();
    assert_eq!(found, [(Some(3), Some(cgroup.id()))]);
}
