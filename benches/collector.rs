//! A real collector process under simulated agents: its speed on one core, and its memory.

#![expect(clippy::unwrap_used, reason = "a benchmark fails by panicking")]

use std::{
    fs::{self, File},
    num::NonZero,
    path::Path,
    process::{Child, Command},
    thread::sleep,
    time::Duration,
};

use iomold_agent::{Shipper, Shipping};
use iomold_rpc::{Client, Credentials, Schedule};
use iomold_trace::{
    Batch, BlockOp, BlockRequest, Flags, OutputFormat, ProcessName, Setting, Stream, StreamId,
    Timebase, TraceWriter, Waits,
};
use procfs::process::Process;

const IOMOLD: &str = env!("CARGO_BIN_EXE_iomold");
const SECOND: u64 = 1_000_000_000;
const SEGMENT_SECONDS: u64 = 300;
const ORIGIN: Timebase = Timebase { origin_unix_ns: Some(1_800_000_000_000_000_000), start_ns: 0 };

fn main() {
    let folder = tempfile::tempdir().unwrap();
    let busy = Fleet { agents: 1, disks: 1, iops: 50_000, seconds: 200 };
    let (ours, peer) = (busy.run(folder.path()), busy.model_from_file(folder.path()));
    println!(
        "  that is {:.2} times the speed of `iomold model` on the same events in a file",
        peer / ours
    );
    Fleet { agents: 200, disks: 1, iops: 500, seconds: 2 * SEGMENT_SECONDS }.run(folder.path());
    Fleet { agents: 200, disks: 4, iops: 1000, seconds: SEGMENT_SECONDS + 30 }.run(folder.path());
}

#[derive(Clone, Copy)]
struct Fleet {
    agents: u64,
    disks: u16,
    /// Of each agent.
    iops: u64,
    seconds: u64,
}

impl Fleet {
    /// Returns the collector's seconds of CPU.
    fn run(self, folder: &Path) -> f64 {
        let Self { agents, disks, iops, seconds } = self;
        let store = tempfile::tempdir_in(folder).unwrap();
        let (mut collector, url) = start_collector(store.path());
        let schedule =
            Schedule::new(Duration::from_secs(SEGMENT_SECONDS), Some(Duration::from_secs(seconds)));
        let start = |number: u64| {
            let host = Host::new(number, self);
            let mut shipping = Shipping::new(
                host.name.parse().unwrap(),
                Client::new(&url, &Credentials::default()).unwrap(),
                [],
            );
            // A simulated agent is far ahead of the clock, and must not drop for that.
            shipping.buffer_bytes = 1 << 30;
            (host, Shipper::start(shipping, ORIGIN, schedule).unwrap())
        };
        let mut fleet: Vec<_> = (0..agents).map(start).collect();
        for second in 0..seconds {
            for (host, shipper) in &mut fleet {
                shipper.push(&mut host.second(second));
            }
        }
        let process = Process::new(collector.id().cast_signed()).unwrap();
        let cpu_seconds = || {
            process.stat().map(|stat| (stat.utime + stat.stime) as f64).unwrap()
                / procfs::ticks_per_second() as f64
        };
        // All stay connected until the collector has caught up.
        let mut before = -1.0;
        while cpu_seconds() - before > 0.1 {
            before = cpu_seconds();
            sleep(Duration::from_secs(1));
        }
        let deliveries: Vec<_> =
            fleet.into_iter().map(|(_, shipper)| shipper.finish().unwrap()).collect();
        let events: u64 = deliveries.iter().map(|delivery| delivery.acknowledged).sum();
        assert_eq!(events, agents * iops * seconds);

        let (cpu, peak_mib) =
            (cpu_seconds(), process.status().unwrap().vmhwm.unwrap() as f64 / 1024.0);
        let segments = agents * seconds.div_ceil(SEGMENT_SECONDS);
        let [models, tables] = ["models", "tables"]
            .map(|collection| bytes_in(&store.path().join(collection)) / segments / 1000);
        println!(
            "{agents} agents, each with {iops} IOPS on {disks} disks for {seconds} s: {:.2} million events a second of CPU, \
             {peak_mib:.0} MiB at most; a segment has {models} kB of model and {tables} kB of tables",
            events as f64 / cpu / 1e6,
        );
        collector.kill().and_then(|()| collector.wait()).unwrap();
        cpu
    }

    /// Returns the seconds of CPU that it takes.
    fn model_from_file(self, folder: &Path) -> f64 {
        let (trace, mut host) = (folder.join("trace.iot"), Host::new(0, self));
        let mut writer =
            TraceWriter::new(OutputFormat::Iot, File::create(&trace).unwrap(), ORIGIN).unwrap();
        for second in 0..self.seconds {
            writer.write(&host.second(second)).unwrap();
        }
        writer.finish().unwrap();
        let children = || {
            Process::myself()
                .unwrap()
                .stat()
                .map(|stat| (stat.cutime + stat.cstime) as f64)
                .unwrap()
        };
        let before = children();
        assert!(
            Command::new(IOMOLD)
                .arg("model")
                .arg(trace)
                .args(["-o", "/dev/null"])
                .output()
                .unwrap()
                .status
                .success()
        );
        (children() - before) / procfs::ticks_per_second() as f64
    }
}

/// Eight threads that read and write 4 to 64 KiB all over disks of 256 GiB, a third of it in sequence.
struct Host {
    name: String,
    fleet: Fleet,
    random: fastrand::Rng,
    waits: Waits,
    end: u64,
}

impl Host {
    fn new(number: u64, fleet: Fleet) -> Self {
        Self {
            name: format!("host{number}"),
            fleet,
            random: fastrand::Rng::with_seed(number),
            waits: Waits::default(),
            end: 0,
        }
    }

    fn second(&mut self, second: u64) -> Batch {
        let (mut batch, random, step_ns) =
            (Batch::default(), &mut self.random, SECOND / self.fleet.iops);
        let disk =
            |id| Stream::new(StreamId(id), format!("{}/disk{id}", self.name), Setting::default());
        batch.streams.extend((0..self.fleet.disks).filter(|_| second == 0).map(disk));
        for index in 0..self.fleet.iops {
            let (op, flags) = if random.u8(..10) < 7 {
                (BlockOp::Read, Flags::empty())
            } else {
                (BlockOp::Write, Flags::SYNC)
            };
            // Skewed, so that there is reuse at every distance.
            let pages = 1 << random.u32(12..=26);
            let offset = if random.u8(..3) == 0 { self.end } else { random.u64(..pages) * 4096 };
            let size = [4096, 4096, 4096, 8192, 16_384, 65_536][random.usize(..6)];
            self.end = offset + u64::from(size);
            let time_ns = second * SECOND + index * step_ns + random.u64(..step_ns);
            let mut request = BlockRequest::new(
                StreamId(random.u16(..self.fleet.disks)),
                time_ns,
                op,
                offset,
                size,
            );
            (request.flags, request.in_flight) = (flags, NonZero::new(random.u32(1..8)));
            (request.queue_ns, request.latency_ns) =
                (Some(random.u64(500..3000)), Some(random.u64(50_000..150_000)));
            (request.submitter.name, request.submitter.tid) =
                (ProcessName::new(b"database"), NonZero::new(random.u32(100..108)));
            request.wait = self.waits.of_block(&request);
            batch.requests.push(request);
        }
        batch.until_ns = (second + 1) * SECOND;
        batch
    }
}

fn start_collector(store: &Path) -> (Child, String) {
    let log = store.join("log");
    let mut command = Command::new(IOMOLD);
    command.args(["collector", "--listen", "127.0.0.1:0", "--store"]).arg(store);
    let mut collector = command.stderr(File::create(&log).unwrap()).spawn().unwrap();
    while collector.try_wait().unwrap().is_none() {
        if let Some((_, url)) = fs::read_to_string(&log)
            .unwrap()
            .strip_suffix('\n')
            .and_then(|said| said.split_once("listening on "))
        {
            return (collector, url.to_owned());
        }
        sleep(Duration::from_millis(20));
    }
    panic!("the collector did not start: {}", fs::read_to_string(&log).unwrap())
}

fn bytes_in(path: &Path) -> u64 {
    match fs::read_dir(path) {
        Ok(entries) => entries.map(|entry| bytes_in(&entry.unwrap().path())).sum(),
        Err(_) => path.metadata().unwrap().len(),
    }
}
