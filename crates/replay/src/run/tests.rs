//! The modes, on a simulated device with simulated time.

use std::{cmp::Reverse, collections::BinaryHeap};

use iomold_events::{BlockOp, BlockRequest, Cause, FileOp, Flags, StreamId, Timebase, Wait, Waits};
use iomold_executor::Outcome;
use iomold_model::{Builder, Model};

use super::*;
use crate::measure::{Op, Role};

/// Each is an interval of a plan.
const HOUR: u64 = 3_600_000_000_000;

fn request(op: BlockOp, issued_ns: u64, latency_ns: u64) -> Recorded {
    Recorded {
        stream: StreamId(0),
        op: Op::Block(op),
        issued_ns,
        queue_ns: 0,
        latency_ns: Some(latency_ns),
        bytes: 4096,
        buffer_bytes: 4096,
        has_failed: false,
        thread: None,
        wait: None,
        cause: None,
        flags: Flags::empty(),
        is_awaited: true,
        blocks_thread: false,
    }
}

fn options(mode: Mode, speed: Option<f64>, depth: u16) -> Options {
    Options { mode, speed, depth: NonZero::new(depth), ..Options::default() }
}

/// When each request is issued, if the one with number `n` takes `latency(n)`.
fn simulate(
    options: &Options,
    model: Option<&Model>,
    requests: &[Recorded],
    latency: impl Fn(usize) -> u64,
) -> Vec<u64> {
    let (survey, control, open) = (Survey::default(), Control::default(), || unreachable!());
    let workload = &model.map_or(Workload::Trace(&open), |model| Workload::Model(model, 0));
    let run = Run {
        workload,
        survey: &survey,
        options,
        control: &control,
        engine: Engine::Threads,
        max_depth: 64,
    };
    let (sender, receiver) = mpsc::sync_channel(requests.len());
    let mut feed = Feed::new(run.options, run.depth(), run.workload.model(), sender);
    for (number, request) in requests.iter().enumerate() {
        feed.set_role(Role::Measured((request.issued_ns / HOUR) as u16), request.issued_ns, true);
        feed.push(*request, number, false);
    }
    feed.flush();
    drop(feed);

    let mut schedule = Schedule::new(receiver, Clock::start(), options.window, &control);
    let (mut now_ns, mut issued, mut taken) =
        (0, vec![0; requests.len()], vec![None; requests.len()]);
    let mut running = BinaryHeap::new();
    while !schedule.is_finished() {
        while let Some((step, number)) = schedule.take(now_ns) {
            (issued[number], taken[number]) = (now_ns, Some(step));
            running.push(Reverse((now_ns + latency(number), number)));
        }
        let next_ns = schedule.next_ns(now_ns);
        match running
            .peek()
            .copied()
            .filter(|Reverse((end_ns, _))| next_ns.is_none_or(|ns| *end_ns <= ns))
        {
            Some(Reverse((completed_ns, number))) => {
                running.pop();
                now_ns = completed_ns;
                let outcome = Outcome { issued_ns: issued[number], completed_ns, result: Ok(0) };
                schedule.complete(taken[number].unwrap(), &outcome);
            }
            None if schedule.is_finished() => {}
            None => now_ns = now_ns.max(next_ns.expect("it is stuck")),
        }
    }
    issued
}

/// A read; a write after it; two reads that overlap; and a write after both.
fn five() -> [Recorded; 5] {
    use BlockOp::{Read, Write};
    [(Read, 0), (Write, 20), (Read, 40), (Read, 45), (Write, 70)]
        .map(|(op, time_ns)| request(op, 1000 + time_ns, 10))
}

#[test]
fn timed_keeps_its_deadlines_whatever_came_late() {
    assert_eq!(
        simulate(&options(Mode::Timed, None, 8), None, &five(), |_| 100),
        [0, 20, 40, 45, 70]
    );
    assert_eq!(
        simulate(&options(Mode::Timed, Some(5.0), 8), None, &five(), |_| 1),
        [0, 4, 8, 9, 14]
    );
    let first_is_slow = |number| if number == 0 { 30 } else { 1 };
    assert_eq!(
        simulate(&options(Mode::Timed, None, 1), None, &five(), first_is_slow),
        [0, 30, 40, 45, 70]
    );
}

#[test]
fn the_idle_time_between_intervals_is_cut_to_a_second() {
    let requests =
        [HOUR - 5, HOUR, 5 * HOUR, 5 * HOUR + 9].map(|time_ns| request(BlockOp::Read, time_ns, 1));
    let issued = simulate(&options(Mode::Timed, None, 8), None, &requests, |_| 1);
    assert_eq!(issued, [0, 5, 1_000_000_006, 1_000_000_015]);
}

#[test]
fn flat_out_keeps_its_depth() {
    assert_eq!(simulate(&options(Mode::FlatOut, None, 2), None, &five(), |_| 7), [0, 0, 7, 7, 14]);
}

#[test]
fn completion_keeps_only_the_order_unless_it_has_a_speed() {
    assert_eq!(
        simulate(&options(Mode::Completion, None, 8), None, &five(), |_| 7),
        [0, 7, 14, 14, 21]
    );
    assert_eq!(
        simulate(&options(Mode::Completion, Some(1.0), 8), None, &five(), |_| 10),
        [0, 20, 40, 45, 70]
    );
}

#[test]
fn reads_block_and_writes_do_not() {
    let blocking = options(Mode::BlockingReads, None, 8);
    assert_eq!(simulate(&blocking, None, &five(), |_| 10), [0, 20, 40, 45, 70]);
    assert_eq!(simulate(&blocking, None, &five(), |_| 100), [0, 110, 130, 135, 250]);
    // The earlier of the two reads ends last, and both think times are kept.
    assert_eq!(
        simulate(&blocking, None, &five(), |number| if number == 2 { 50 } else { 1 }),
        [0, 11, 31, 36, 101]
    );
}

#[test]
fn hints_tie_a_request_to_its_own_thread_and_a_sync_to_the_journal() {
    let (sync, journal) = (Some(Cause::Call(FileOp::Fsync)), Some(Cause::Journal));
    let made = |thread, cause, issued_ns, waited: Option<(u64, u64)>| Recorded {
        thread: NonZero::new(thread),
        wait: waited.map(|(earlier_ns, think_ns)| Wait {
            earlier_ns: earlier_ns.try_into().unwrap(),
            think_ns,
        }),
        cause,
        ..request(BlockOp::Write, issued_ns, 10)
    };
    let requests = [
        made(1, journal, 0, None),
        made(2, None, 1, None),
        made(3, sync, 20, None),
        made(1, journal, 35, Some((35, 25))),
        made(3, sync, 50, Some((30, 20))),
        made(2, None, 60, Some((59, 49))),
    ];
    let dependency = options(Mode::Dependency, None, 8);
    assert_eq!(simulate(&dependency, None, &requests, |_| 10), [0, 1, 20, 35, 50, 60]);
    assert_eq!(simulate(&dependency, None, &requests, |_| 100), [0, 1, 20, 125, 230, 150]);
}

#[test]
fn a_model_slows_down_as_its_closed_loops_would() {
    // Four threads, each of which thinks for 300 µs and then waits for 100 µs.
    let (mut batch, mut waits, mut requests) = (Batch::default(), Waits::default(), Vec::new());
    batch.streams.push(iomold_events::Stream::new(
        StreamId(0),
        "disk".to_owned(),
        iomold_events::Setting::default(),
    ));
    for number in 0..2 * HORIZON {
        let mut one =
            BlockRequest::new(StreamId(0), number * 100_000, BlockOp::Read, number * 4096, 4096);
        (one.latency_ns, one.submitter.tid) = (Some(100_000), NonZero::new(1 + number as u32 % 4));
        one.wait = waits.of_block(&one);
        batch.requests.push(one);
        requests.push(request(BlockOp::Read, one.issued_ns, 0));
    }
    let (mut builder, end_ns) =
        (Builder::new(Timebase::at(None), iomold_model::Options::default()), 2 * HORIZON * 100_000);
    builder.push(&batch);
    let model = builder.seal(end_ns);
    for (latency_ns, slowdown) in [(100_000, 1.0), (900_000, 3.0), (20_000, 0.8)] {
        let issued =
            simulate(&options(Mode::Dependency, None, 64), Some(&model), &requests, |_| latency_ns);
        let found = *issued.last().unwrap() as f64 / end_ns as f64;
        assert!((found / slowdown - 1.0).abs() < 0.001, "{found} for {slowdown}");
    }
}

#[test]
fn a_request_that_hangs_holds_up_only_those_a_horizon_later() {
    let requests: Vec<_> =
        (0..HORIZON + 2).map(|number| request(BlockOp::Read, number, 1)).collect();
    let issued = simulate(&options(Mode::Timed, None, 8), None, &requests, |number| {
        if number == 0 { 1 << 30 } else { 1 }
    });
    assert_eq!(issued[HORIZON as usize - 1..], [HORIZON - 1, 1 << 30, 1 << 30]);
}
