//! Whatever breaks, the store ends up with what the kernel counted: each request once, or counted as lost.

use std::{fs, path::Path, thread::sleep, time::Duration};

use rustix::process::Signal;

use crate::{rig::*, support::*};

#[test]
fn the_collector_may_be_killed_at_any_moment() {
    require_root!();
    let (rig, device, address) = (Rig::new(), LoopDevice::new(), fixed_address());
    // It compacts too, so that some of the kills fall into that.
    let collector = || {
        rig.start(&format!(
            "collector --listen {address} --store store --compact-after 1s --metrics 127.0.0.1:0"
        ))
    };
    let agent = rig
        .agent(&device, &format!("--collector http://{address} --segment 1s --send-buffer 4MiB"));
    let (load, mut random) = (SteadyLoad::on(&device), fastrand::Rng::with_seed(7));
    for round in 0..16 {
        let doomed = collector();
        if round % 4 == 0 {
            doomed.reaches("events_total", 1);
        }
        sleep(Duration::from_millis(random.u64(..1000) >> (round % 4 * 2)));
    }
    let (issued, last) = (load.stop(), collector());
    agent.reaches("acknowledged_events_total", issued);
    agent.stop();
    last.stop();
    assert_eq!(rig.stored(), (issued, 0));
}

#[test]
fn an_agent_fails_over_and_the_collector_that_was_given_up_for_dead_doubles_nothing() {
    require_root!();
    let (rig, device) = (Rig::new(), LoopDevice::new());
    let (first, second) = (rig.collector(""), rig.collector(""));
    let agent = rig.agent(
        &device,
        &format!("--collector {} --collector {} --segment 3s", first.url(), second.url()),
    );
    let load = SteadyLoad::on(&device);
    first.reaches("stored_segments_total", 1);
    first.moves_on("events_total");
    first.signal(Signal::STOP);
    second.reaches("stored_segments_total", 3);
    // It now finds whole segments in its socket, and stores them too.
    first.signal(Signal::CONT);
    wait_until(|| first.metric("agents") < 1.0);
    second.moves_on("events_total");
    second.stop();
    first.moves_on("events_total");

    let issued = load.stop();
    agent.stop();
    first.stop();
    assert_eq!(rig.stored(), (issued, 0));
    rig.check_tables("store", issued);
}

#[test]
fn the_collector_keeps_what_a_killed_agent_sent_and_the_gap_is_shown() {
    require_root!();
    let (rig, device) = (Rig::new(), LoopDevice::new());
    let collector = rig.collector("");
    let start = || rig.agent(&device, &format!("--collector {}", collector.url()));
    let agent = start();
    load(&device, 500);
    collector.reaches("events_total", 500);
    drop(agent);
    collector.reaches("stored_segments_total", 1);

    let agent = start();
    load(&device, 300);
    agent.stop();
    let summary = rig.pull(&collector.url());
    assert_eq!(totals(&summary), (800, 0));
    assert!(summary["edits"][0].as_str().unwrap().starts_with("nothing of db1 was recorded for "));
}

#[test]
fn a_spool_outlives_a_killed_agent_and_a_stopped_one() {
    require_root!();
    let (rig, device, address) = (Rig::new(), LoopDevice::new(), fixed_address());
    let arguments = format!("--collector http://{address} --spool spool --segment 2s");
    let collector =
        || rig.start(&format!("collector --listen {address} --store store --metrics 127.0.0.1:0"));

    // The collector stores a part of what the spool will hold too.
    let (first, agent) = (collector(), rig.agent(&device, &arguments));
    load(&device, 500);
    first.reaches("events_total", 500);
    assert_eq!(rig.files("spool"), [""; 0], "the disk is left alone while all is well");
    first.stop();
    load(&device, 200);
    agent.reaches("events_total", 700);
    for _ in 0..3 {
        agent.moves_on("spool_bytes");
    }
    rig.refuses(
        &format!("agent --device {} {arguments}", device.path.display()),
        1,
        "another agent is using it",
    );
    drop(agent);
    let torn = rig.path(rig.files("spool").last().unwrap());
    fs::write(&torn, [fs::read(&torn).unwrap(), vec![9; 5]].concat()).unwrap();

    let agent = rig.agent(&device, &arguments);
    load(&device, 40);
    assert!(agent.stop().contains("the spool keeps 40 events"));

    let (_second, agent) = (collector(), rig.agent(&device, &arguments));
    wait_until(|| agent.log().matches("an earlier run left").count() == 2);
    agent.stop();
    assert_eq!((rig.stored(), rig.files("spool")), ((740, 0), vec![]));
    rig.check_tables("store", 740);
}

#[test]
fn a_partition_is_noticed_by_both_sides_and_heals() {
    require_root!();
    let (mut rig, device) = (Rig::new(), LoopDevice::new());
    let mut network = rig.spawn(
        rig.command("unshare", "--net sh -c")
            .arg("ip link set lo up && echo ready && exec sleep 600"),
    );
    network.awaits("ready");
    rig.wrapper =
        vec!["nsenter".into(), "--net".into(), format!("--target={}", network.child.id())];
    let mut collector = rig.collector("");
    let mut agent = rig.agent(&device, &format!("--collector {} --segment 2s", collector.url()));
    let load = SteadyLoad::on(&device);
    wait_until(|| !rig.files("store/models").is_empty());

    output_of(&mut rig.command("ip", "link set lo down"));
    agent.awaits("trying again");
    collector.awaits("db1 is cut off");
    output_of(&mut rig.command("ip", "link set lo up"));
    agent.awaits("connected to");

    let issued = load.stop();
    agent.stop();
    collector.stop();
    assert_eq!(rig.stored(), (issued, 0));
    rig.check_tables("store", issued);
}

#[test]
fn a_full_buffer_and_a_full_spool_disk_drop_events_and_the_model_counts_them() {
    require_root!();
    let (rig, device, address) = (Rig::new(), LoopDevice::new(), fixed_address());
    let tiny = Mount::new("tmpfs", Path::new("tmpfs"), "size=256k");
    let spool = tiny.path().display();
    let mut agent = rig.agent(
        &device,
        &format!("--collector http://{address} --send-buffer 64KiB --spool {spool}"),
    );
    let mut issued = 0;
    while agent.metric("dropped_events_total") < 1.0 || !agent.log().contains("No space left") {
        load(&device, 5000);
        issued += 5000;
    }
    assert!(agent.metric("send_buffer_bytes") < 400_000.0);
    let _collector = rig.start(&format!("collector --listen {address} --store store"));
    agent.awaits("connected to");
    wait_until(|| agent.metric("send_buffer_bytes") < 65_536.0);
    assert!(agent.stop().contains("had no room for"));

    let (requests, lost) = rig.stored();
    assert!(requests > 0 && lost > 0);
    assert_eq!(requests + lost, issued);
}

#[test]
fn nothing_is_acknowledged_while_the_stores_disk_is_full() {
    require_root!();
    let (rig, device) = (Rig::new(), LoopDevice::new());
    let disk = Mount::new("tmpfs", Path::new("tmpfs"), "size=8m");
    std::os::unix::fs::symlink(disk.path(), rig.path("store")).unwrap();
    let mut collector = rig.collector("");
    let mut embedded = rig.agent(&device, "--store store/embedded --segment 1s");
    let ballast = disk.path().join("ballast");
    assert!(fs::write(&ballast, vec![1; 9 << 20]).is_err());
    let agent = rig.agent(&device, &format!("--collector {} --segment 1s", collector.url()));
    load(&device, 1000);
    collector.awaits("No space left");
    embedded.awaits("No space left");
    collector.moves_on("store_failures_total");
    assert!(agent.metric("acknowledged_events_total") < 1.0);

    fs::remove_file(ballast).unwrap();
    agent.stop();
    embedded.stop();
    assert_eq!([rig.stored(), totals(&rig.pull("store/embedded"))], [(1000, 0); 2]);
    rig.check_tables("store", 1000);
}

#[test]
fn steps_of_the_clock_move_the_dates_and_lose_nothing() {
    require_root!();
    let (mut rig, device) = (Rig::new(), LoopDevice::new());
    let library =
        format!("/usr/lib/{}-linux-gnu/faketime/libfaketimeMT.so.1", std::env::consts::ARCH);
    if !is_provided(Path::new(&library).exists(), "libfaketime") {
        return;
    }
    let clock = rig.path("clock");
    let step_to =
        |offset: &str| iomold_trace::AtomicFile::write(&clock, offset.as_bytes()).unwrap();
    step_to("+0");
    rig.environment = vec![
        ("LD_PRELOAD", library),
        ("FAKETIME_TIMESTAMP_FILE", clock.display().to_string()),
        ("FAKETIME_NO_CACHE", "1".into()),
        ("FAKETIME_DONT_FAKE_MONOTONIC", "1".into()),
    ];
    let collector = rig.collector("--retention 2d --compact-after 1s");
    let agent = rig.agent(&device, &format!("--collector {} --segment 1s", collector.url()));
    rig.environment.clear();
    let load = SteadyLoad::on(&device);
    collector.reaches("stored_segments_total", 2);
    // Back by less than has been recorded, and forward by more than is retained.
    for (steps, offset) in (1..).zip(["-2", "+30d"]) {
        step_to(offset);
        wait_until(|| agent.log().matches("the clock has stepped").count() == steps);
        for _ in 0..3 {
            collector.moves_on("stored_segments_total");
        }
    }
    let issued = load.stop();
    agent.stop();

    let summary = rig.pull("store");
    assert_eq!(totals(&summary), (issued, 0));
    let notes = summary["edits"].to_string();
    assert!(
        notes.contains("overlap in time")
            && notes.contains("nothing of db1 was recorded for 30days"),
        "{notes}"
    );
}

#[test]
fn an_agent_whose_collector_is_gone_still_stops_and_says_what_is_lost() {
    require_root!();
    let (rig, device) = (Rig::new(), LoopDevice::new());
    let collector = rig.collector("");
    let agent = rig.agent(&device, &format!("--collector {}", collector.url()));
    agent.reaches("connected", 1);
    collector.signal(Signal::STOP);
    load(&device, 70);
    assert!(agent.stop().contains("no collector has acknowledged 70 events"));
}
