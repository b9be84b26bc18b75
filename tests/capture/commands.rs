//! `record`, `agent` and `doctor`, as a user runs them.

use std::{
    fs,
    path::{Path, PathBuf},
    process::{Command, Stdio},
};

use rustix::process::Signal;
use serde_json::Value;

use crate::support::{binary::*, *};

#[track_caller]
fn assert_fails(command: &mut Command, code: i32, message: &str) {
    let output = command.output().unwrap();
    let said = String::from_utf8_lossy(&output.stderr) + String::from_utf8_lossy(&output.stdout);
    assert!(
        output.status.code() == Some(code) && said.contains(message),
        "{}: {said}",
        output.status
    );
}

#[test]
fn a_recorder_that_falls_behind_samples_and_still_counts_everything() {
    require_root!();
    let bench = Bench::new();
    let recorder = Daemon::start(&mut bench.iomold("record -o m.iom --buffer-size 1MiB"));
    recorder.signal(Signal::STOP);
    // Three records each, of which at least two are on this CPU: from 62% to 94% of its ring.
    output_of(&mut fio(
        &bench.device.path,
        "--rw=randread --size=64k --io_size=20m --iodepth=1 --cpus_allowed=0",
    ));
    recorder.signal(Signal::CONT);
    recorder.stop(Signal::INT);
    let stream = bench.model();
    assert_eq!((&stream["ops"]["read"]["count"], &stream["lost"]), (&5120.into(), &0.into()));
    assert!(stream["sampled_out_under_load"].as_u64().unwrap() > 500, "{stream}");
}

#[test]
fn at_the_highest_rate_the_model_equals_the_kernels_counters() {
    require_root!();
    let bench = Bench::new();
    let load = fio(
        &bench.device.path,
        "--rw=randrw --bs=4k --size=64m --time_based --runtime=2 --output=fio.json",
    );
    let before = Counters::of(&bench.device.path);
    let summary =
        output_of(bench.iomold("record -o m.iom").args(["--", "fio"]).args(load.get_args()));
    let kernel = Counters::of(&bench.device.path) - before;

    let stream = bench.model();
    let (reads, writes) = (&stream["ops"]["read"], &stream["ops"]["write"]);
    assert_eq!(
        [&writes["count"], &writes["bytes"], &stream["lost"]],
        [kernel.writes, kernel.write_bytes, 0]
    );
    // udev, where it runs, reads a device after a writer has closed it.
    assert!(reads["count"] == kernel.reads || Path::new("/run/udev/control").exists());
    assert_eq!(writes["flags"]["sync"], kernel.writes);
    let report: Value =
        serde_json::from_slice(&fs::read(bench.folder.path().join("fio.json")).unwrap()).unwrap();
    let latency = reads["latency_ns"]["mean"].as_f64().unwrap();
    assert!(
        0.0 < latency && latency <= report["jobs"][0]["read"]["lat_ns"]["mean"].as_f64().unwrap()
    );
    assert!(
        summary.contains(&bench.device.name) && summary.contains("100% synchronous"),
        "{summary}"
    );
}

#[test]
fn each_signal_to_stop_leaves_a_whole_model() {
    require_root!();
    let bench = Bench::new();
    for (pages, signal) in [(10, Signal::INT), (20, Signal::TERM), (30, Signal::HUP)] {
        let record = Daemon::start(&mut bench.iomold("record -o m.iom"));
        bench.read_pages(pages);
        record.stop(signal);
        assert_eq!(bench.model()["ops"]["read"]["count"], pages);
    }
    assert_eq!(fs::read_dir(bench.folder.path()).unwrap().count(), 1);
}

#[test]
fn a_flood_does_not_keep_it_from_stopping() {
    require_root!();
    let bench = Bench::new();
    let record = Daemon::start(&mut bench.iomold("record -o m.iom"));
    let mut flood =
        fio(&bench.device.path, "--rw=randread --bs=4k --thread --time_based --runtime=600");
    let mut flood = Daemon(flood.stdout(Stdio::null()).spawn().unwrap());
    let stat = format!("/sys/block/{}/stat", bench.device.name);
    let reads = || {
        fs::read_to_string(&stat)
            .unwrap()
            .split_whitespace()
            .next()
            .unwrap()
            .parse::<u64>()
            .unwrap()
    };
    wait_until(|| reads() > 20_000);
    record.stop(Signal::TERM);
    assert!(flood.0.try_wait().unwrap().is_none());
    assert!(bench.model()["ops"]["read"]["count"].as_u64().unwrap() > 19_000);
}

#[test]
fn losses_are_stored_and_shown() {
    require_root!();
    let bench = Bench::new();
    let record = Daemon::start(&mut bench.iomold("record -o m.iom --buffer-size 4KiB"));
    record.signal(Signal::STOP);
    bench.read_pages(1000);
    record.signal(Signal::CONT);
    record.stop(Signal::INT);

    let stream = bench.model();
    let lost = stream["lost"].as_u64().unwrap();
    assert!(lost > 900 && stream["ops"]["read"]["count"] == 1000 - lost, "{stream}");
    assert!(
        run!(IOMOLD, "show", bench.folder.path().join("m.iom"))
            .contains(&format!("{lost} requests"))
    );
}

#[test]
fn a_failing_command_fails_after_the_model_is_written() {
    require_root!();
    let bench = Bench::new();
    assert_fails(
        bench.iomold("record -o m.iom").args(["--", "sh", "-c", "exit 3"]),
        1,
        "exit status: 3",
    );
    assert_eq!(bench.model()["lost"], 0);
    assert_fails(
        bench.iomold("record -o m.iom").args(["--", "no-such-program"]),
        1,
        "cannot start no-such-program",
    );
}

#[test]
fn the_duration_ends_the_command_and_its_children_too() {
    require_root!();
    let bench = Bench::new();
    let script = "(trap 'touch stopped; exit 9' TERM; while :; do sleep 0.1; done); true";
    output_of(bench.iomold("record -o m.iom --duration 1s").args(["--", "sh", "-c", script]));
    assert!(bench.model()["duration_ns"].as_u64().unwrap() >= 1_000_000_000);
    assert!(bench.folder.path().join("stopped").exists());
}

#[test]
fn the_agents_models_add_up_and_those_sealed_survive_kill_9() {
    require_root!();
    let bench = Bench::new();
    let command = || bench.iomold("agent --segment 1s --store store");
    let agent = Daemon::start(&mut command());
    for sealed in 1..=2 {
        bench.read_pages(100);
        wait_until(|| bench.stored_models().len() >= sealed);
    }
    bench.read_pages(100);
    agent.stop(Signal::TERM);
    let reads = |model: &PathBuf| stream_in(model)["ops"]["read"]["count"].as_u64().unwrap_or(0);
    assert_eq!(bench.stored_models().iter().map(reads).sum::<u64>(), 300);

    let earlier = bench.stored_models().len();
    let agent = Daemon::start(&mut command());
    wait_until(|| bench.stored_models().len() > earlier);
    drop(agent);
    assert_eq!(bench.stored_models().iter().map(reads).sum::<u64>(), 300);
}

#[test]
fn a_store_needs_no_hard_links() {
    require_root!();
    let bench = Bench::new();
    let mut strace = Command::new("strace");
    strace.args([
        "-Df",
        "-o/dev/null",
        "--seccomp-bpf",
        "-etrace=linkat",
        "-einject=linkat:error=EPERM",
        IOMOLD,
    ]);
    strace.args(bench.iomold("agent --store store").get_args()).current_dir(bench.folder.path());
    let agent = Daemon::start(&mut strace);
    bench.read_pages(100);
    agent.stop(Signal::TERM);
    assert_eq!(stream_in(&bench.stored_models()[0])["ops"]["read"]["count"], 100);
}

#[test]
fn a_terminal_gets_a_status_line_and_a_pipe_does_not() {
    require_root!();
    let bench = Bench::new();
    let mut record = bench.iomold("record -o m.iom --duration 2s");
    assert!(!String::from_utf8(record.output().unwrap().stderr).unwrap().contains("0 lost"));

    let mut terminal = Command::new("script");
    terminal.args([
        "-qec",
        r#"stty cols 100; "$IOMOLD" record -o m.iom --duration 2s"#,
        "/dev/null",
    ]);
    terminal
        .env("IOMOLD", IOMOLD)
        .env("TERM", "xterm")
        .env("SHELL", "/bin/sh")
        .env_remove("NO_COLOR");
    let screen = output_of(terminal.current_dir(bench.folder.path()));
    assert!(screen.contains("IOPS") && screen.contains("0 lost"), "{screen}");
}

#[test]
fn without_privilege_or_btf_the_message_says_what_to_do() {
    require_root!();
    let folder = tempfile::tempdir().unwrap();
    let hide_btf = r#"mount -nt tmpfs none /sys/kernel/btf && exec "$@""#;
    let handicaps = [
        (&["setpriv", "--bounding-set=-bpf,-sys_admin"][..], "run it with sudo"),
        (&["unshare", "--mount", "sh", "-c", hide_btf, "sh"], "CONFIG_DEBUG_INFO_BTF"),
    ];
    for (wrapper, cure) in handicaps {
        for arguments in
            [&["record", "-o", "m.iom"][..], &["agent", "--store", "store"], &["doctor"]]
        {
            let mut command = Command::new(wrapper[0]);
            assert_fails(
                command.args(&wrapper[1..]).arg(IOMOLD).args(arguments).current_dir(&folder),
                1,
                cure,
            );
        }
    }
    assert_eq!(fs::read_dir(&folder).unwrap().count(), 0);
}

#[test]
fn two_capabilities_are_enough() {
    require_root!();
    let device = LoopDevice::new();
    let report = run!("setpriv", "--bounding-set=-all,+bpf,+perfmon", IOMOLD, "doctor");
    assert!(
        report.contains("the probes load and attach") && report.contains(&device.name),
        "{report}"
    );
}

#[test]
fn wrong_targets_are_explained_before_anything_starts() {
    require_root!();
    let bench = Bench::new();
    let partition = bench.device.add_partition(1, 1 << 20, 1 << 20);
    let cases = [
        ("record -o m.iom --device /dev/absent", 1, "`iomold doctor` lists them"),
        ("record -o m.iom --device /dev/null", 1, "not a block device"),
        (
            &format!("record -o m.iom --device {}", partition.display()),
            1,
            "whole disk is named too",
        ),
        ("record -o m.iom --pid 4194304", 1, "no such process"),
        ("record -o m.iom --cgroup /proc", 1, "not a version 2 cgroup"),
        ("record -o m.iom --buffer-size 12", 1, "choose from 4KiB"),
        ("record -o m.iom --duration 30", 2, "such as 500ms"),
        ("record -o absent/m.iom", 1, "cannot write the model to absent/m.iom"),
        (&format!("record -o {}", bench.device.path.display()), 1, "it is a block device"),
        ("agent --store gopher://x", 1, "file:///"),
    ];
    for (arguments, code, message) in cases {
        assert_fails(&mut bench.iomold(arguments), code, message);
    }
    assert_eq!(fs::read_dir(bench.folder.path()).unwrap().count(), 0);
}

#[test]
fn a_trace_says_what_the_model_says() {
    require_root!();
    let bench = Bench::new();
    let load =
        fio(&bench.device.path, "--rw=randrw --bssplit=4k/80:64k/20 --io_size=30m --fsync=100");
    output_of(
        bench.iomold("record -o m.iom --trace t.iot").args(["--", "fio"]).args(load.get_args()),
    );
    assert_eq!(stream_in(&bench.folder.path().join("t.iot")), bench.model());
    assert!(bench.model()["ops"]["flush"]["count"].as_u64().unwrap() > 0);
}

#[test]
fn a_trace_survives_kill_9() {
    require_root!();
    let bench = Bench::new();
    let (record, trace) = (
        Daemon::start(&mut bench.iomold("record -o m.iom --trace t.iot")),
        bench.folder.path().join("t.iot"),
    );
    bench.read_pages(500);
    wait_until(|| stream_in(&trace)["ops"]["read"]["count"] == 500);
    drop(record);
    assert_fails(Command::new(IOMOLD).arg("show").arg(&trace), 0, "cut short");
    assert_eq!(stream_in(&trace)["ops"]["read"]["count"], 500);
}

#[test]
fn the_traces_own_writes_are_not_captured() {
    require_root!();
    let (bench, busy) = (Bench::new(), LoopDevice::new());
    let mount = Mount::formatted("ext4", &bench.device.path);
    let trace = mount.path().join("t.csv");
    // In a PID namespace of its own, where its process id is not the one that the probes see.
    let mut record = Command::new("unshare");
    record
        .args(["--pid", "--fork", "--mount-proc", IOMOLD])
        .args(bench.iomold("record -o m.iom").get_args());
    record.arg("--device").arg(&busy.path).arg("--trace").arg(&trace).current_dir(&bench.folder);
    let script = r#"fio "$@" && sleep 1 && sync --file-system "$0""#;
    let load = fio(&busy.path, "--rw=randread --bs=4k --io_size=80m");
    output_of(record.args(["--", "sh", "-c", script]).arg(mount.path()).args(load.get_args()));

    let rows = fs::read_to_string(trace).unwrap();
    assert!(rows.len() > 1 << 20);
    let on_this_device =
        rows.lines().filter(|row| row.contains(&format!("/{},", bench.device.name)));
    let data_writes: Vec<_> = on_this_device
        .filter(|row| {
            row.contains(",write,") && !row.contains("meta") && !row.contains("ext4lazyinit")
        })
        .collect();
    assert_eq!(data_writes, [""; 0]);
}

#[test]
fn no_probe_or_map_outlives_kill_9() {
    require_root!();
    let bench = Bench::new();
    isolate_network();
    let agent = Daemon::start(&mut bench.iomold(
        "agent --store store --layer block,syscall,nfs --nfs-source packets --path . --content-hash",
    ));
    let descriptors = fs::read_dir(format!("/proc/{}/fdinfo", agent.0.id())).unwrap();
    let facts: String =
        descriptors.filter_map(|entry| fs::read_to_string(entry.ok()?.path()).ok()).collect();
    let ids = |key: &str| -> Vec<u32> {
        facts.lines().filter_map(|line| line.strip_prefix(key)?.trim().parse().ok()).collect()
    };
    let (programs, maps) = (ids("prog_id:"), ids("map_id:"));
    let left = || {
        let loaded = aya::programs::loaded_programs().flatten();
        [
            loaded.filter(|program| programs.contains(&program.id())).count(),
            aya::maps::loaded_maps().flatten().filter(|map| maps.contains(&map.id())).count(),
        ]
    };
    assert!(left().iter().all(|count| *count > 5), "{:?}", left());

    drop(agent);
    wait_until(|| left() == [0, 0]);
}
