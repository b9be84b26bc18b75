//! Nothing goes missing uncounted, and no capture is thrown away.

use std::time::Duration;

use iomold_agent::Capture;

use crate::support::{binary::*, *};

/// The probes note the time of a loss to within this.
const TICK: Duration = Duration::from_millis(270);

#[test]
fn with_a_tiny_ring_and_a_paused_reader_delivered_plus_lost_equals_issued() {
    require_root!();
    let device = LoopDevice::new();
    let mut options = on(&[&device.path]);
    options.buffer_bytes = Some(4096);
    let mut load = fio(&device.path, "--rw=randread --bs=4k --io_size=40m --readonly");

    let paused = Capture::start(&options).unwrap();
    let before = Counters::of(&device.path);
    output_of(&mut load);
    let recording = Recording::resume(paused);
    output_of(&mut load);
    let kernel = Counters::of(&device.path) - before;
    let captured = recording.finish();

    assert!(
        captured.lost > 10_000 && captured.lost_details > 10_000 && captured.requests.len() > 20
    );
    assert_eq!(captured.requests.len() as u64 + captured.lost, kernel.reads);
    assert_eq!(captured.streams.len(), 1);
    let named = captured.requests.iter().filter(|request| request.submitter.pid.is_some());
    assert!(named.clone().all(|request| request.submitter.name.to_str() == "fio"));
}

#[test]
fn losses_have_the_times_when_they_happened_and_not_when_they_were_noticed() {
    require_root!();
    let device = LoopDevice::new();
    let mut options = on(&[&device.path]);
    options.buffer_bytes = Some(4096);
    let paused = Capture::start(&options).unwrap();
    let pause = || std::thread::sleep(Duration::from_secs(1));
    let bursts = [1000, 3000].map(|reads| {
        let start = paused.elapsed();
        output_of(&mut fio(
            &device.path,
            &format!("--rw=randread --number_ios={reads} --readonly"),
        ));
        let end = paused.elapsed();
        pause();
        (reads, start.saturating_sub(TICK)..end + TICK)
    });
    let captured = Recording::resume(paused).finish();

    for (reads, span) in bursts {
        let is_within = |time_ns: u64| span.contains(&Duration::from_nanos(time_ns));
        let seen = captured.requests.iter().filter(|request| is_within(request.issued_ns)).count();
        let lost = captured.losses.iter().filter(|loss| is_within(loss.time_ns));
        assert_eq!(seen as u64 + lost.map(|loss| loss.requests).sum::<u64>(), reads);
    }
}

#[test]
fn a_recording_outlives_the_disk_that_it_is_written_to() {
    require_root!();
    let (bench, small) = (Bench::new(), Mount::new("tmpfs", "none".as_ref(), "size=1m"));
    let (model, filler) = (small.path().join("m.iom"), small.path().join("filler"));
    let record = |script: &str| {
        let mut record = bench.iomold(&format!("record -o {}", model.display()));
        let record = record.env("TMPDIR", bench.folder.path()).args(["--", "sh", "-c", script]);
        let output = record.output().unwrap();
        (output.status.success(), String::from_utf8(output.stderr).unwrap())
    };
    let fill = format!("cat /dev/zero >> {} 2>/dev/null; true", filler.display());
    assert!(record(&fill).0 && model.exists());

    run!("sh", "-c", &fill);
    let (is_success, said) = record("touch started");
    assert!(!is_success && said.contains("No space left"), "{said}");
    assert!(!bench.folder.path().join("started").exists());

    std::fs::remove_file(&filler).unwrap();
    let (is_success, said) = record(&format!("rm {0}; mkdir {0}", model.display()));
    assert!(!is_success && said.contains("it is saved as"), "{said}");
    assert_eq!(stream_in(&bench.stored_models()[0])["lost"], 0);
}
