//! Nothing goes missing uncounted.

use iomold_agent::Capture;

use crate::support::*;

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
