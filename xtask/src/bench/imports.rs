//! Speed and memory on trace files.

use std::{
    fs::{self, File},
    io::{self, BufWriter, Write},
    path::Path,
    process::{Command, Stdio},
    time::Instant,
};

use anyhow::{Context, Result, ensure};
use xshell::{Cmd, Shell, cmd};

use super::quartiles;

const ROUNDS: usize = 5;

pub(super) fn speed(shell: &Shell, iomold: &Path) -> Result<()> {
    const ROWS: u64 = 10_000_000;
    const REQUESTS: u64 = 500_000;
    let folder = tempfile::tempdir_in("/dev/shm")?;
    let _inside = shell.push_dir(folder.path());

    write_csv(File::create(folder.path().join("t.csv"))?, workload(ROWS))?;
    let sum = "{ bytes += $4 } END { print bytes }";
    let (seconds, ratio) =
        race(&cmd!(shell, "{iomold} model t.csv -o m.iom"), &cmd!(shell, "mawk -F, {sum} t.csv"))?;
    println!(
        "model from CSV: {:.2} million requests a second, {ratio:.2} times as fast as mawk sums a column",
        ROWS as f64 / seconds / 1e6
    );

    write_blktrace(folder.path(), REQUESTS)?;
    let (seconds, ratio) = race(
        &cmd!(shell, "{iomold} convert sda -o out.csv"),
        &cmd!(shell, "blkparse -i sda -o out.txt"),
    )?;
    let rows = fs::read_to_string(folder.path().join("out.csv"))?.lines().count() as u64;
    let issues = fs::read_to_string(folder.path().join("out.txt"))?.matches("  D ").count() as u64;
    ensure!(rows == REQUESTS + 1 && issues >= REQUESTS, "one of the two did not read it all");
    println!(
        "convert from blktrace: {:.2} million requests a second, {ratio:.1} times as fast as blkparse",
        REQUESTS as f64 / seconds / 1e6
    );
    Ok(())
}

pub(super) fn synth_speed(shell: &Shell, iomold: &Path) -> Result<()> {
    const ROWS: u64 = 2_000_000;
    let folder = tempfile::tempdir_in("/dev/shm")?;
    let _inside = shell.push_dir(folder.path());
    write_csv(File::create(folder.path().join("t.csv"))?, workload(ROWS))?;
    cmd!(shell, "{iomold} model t.csv -o m.iom").output()?;
    let rows = ROWS.to_string();
    let (seconds, ratio) = race(
        &cmd!(shell, "{iomold} synth m.iom -o out.csv"),
        &cmd!(
            shell,
            "fio --name=peer --ioengine=null --rw=randrw --size=1t --norandommap --number_ios={rows}
                --random_distribution=zoned:50/1:50/99 --write_iolog=out.log"
        ),
    )?;
    println!(
        "synth to CSV: {:.2} million requests a second, {ratio:.2} times as fast as fio logs null I/O",
        ROWS as f64 / seconds / 1e6
    );
    Ok(())
}

pub(super) fn cache_speed(shell: &Shell, iomold: &Path) -> Result<()> {
    // A page's first access costs the most, and on the larger disk most accesses are that.
    [4 << 30, 1 << 40].into_iter().try_for_each(|bytes| cache_speed_on_disk(shell, iomold, bytes))
}

fn cache_speed_on_disk(shell: &Shell, iomold: &Path, disk_bytes: u64) -> Result<()> {
    let folder = tempfile::tempdir_in("/dev/shm")?;
    let _inside = shell.push_dir(folder.path());
    let on_disk = |request: Request| Request { offset: request.offset % disk_bytes, ..request };
    write_csv(File::create(folder.path().join("t.csv"))?, workload(3_000_000).map(on_disk))?;
    cmd!(shell, "{iomold} convert t.csv -o t.iot").output()?;
    let exact = cmd!(shell, "{iomold} cache t.iot --json").read()?;
    let exact: serde_json::Value = serde_json::from_str(&exact)?;
    let accesses = exact["accesses"].as_f64().context("the report has no accesses")?;
    println!("{accesses} page accesses, to {} bytes", exact["working_set_bytes"]);
    for flags in [
        "--size=1GiB",
        "--size=1GiB --policy=arc",
        "--size=1GiB --policy=s3-fifo",
        "--policy=lru",
        "--sample=1%",
    ] {
        let (seconds, ratio) = race(
            &cmd!(shell, "{iomold} cache t.iot").args(flags.split(' ')),
            &cmd!(shell, "{iomold} model t.iot -o m.iom"),
        )?;
        println!(
            "cache {flags}: {:.1} million a second, {ratio:.2} times as fast as `model`",
            accesses / seconds / 1e6
        );
    }
    Ok(())
}

pub(super) fn memory(shell: &Shell, iomold: &Path) -> Result<()> {
    let folder = shell.create_temp_dir()?;
    for job in ["model", "convert --to=iot", "convert --to=parquet"] {
        let [short, long] = [1_000_000, 100_000_000]
            .map(|rows| peak_mib(iomold, job, rows, &folder.path().join("peak")));
        println!(
            "{job}: peak memory {:.0} MiB for 1 million requests and {:.0} MiB for 100 million",
            short?, long?
        );
    }
    Ok(())
}

fn peak_mib(iomold: &Path, job: &str, rows: u64, report: &Path) -> Result<f64> {
    let mut timed = Command::new("time");
    timed.args(["--format=%M", "--output"]).args([report, iomold]).args(job.split(' ')).args([
        "-",
        "-o",
        "/dev/null",
    ]);
    let mut child = timed.stdin(Stdio::piped()).stderr(Stdio::null()).spawn()?;
    write_csv(child.stdin.take().context("no pipe")?, workload(rows))?;
    ensure!(child.wait()?.success(), "iomold {job} failed");
    Ok(fs::read_to_string(report)?.trim().parse::<f64>()? / 1024.0)
}

/// Our median time in seconds, and the median of how many times longer the peer takes.
pub(super) fn race(ours: &Cmd<'_>, peer: &Cmd<'_>) -> Result<(f64, f64)> {
    let time = |command: &Cmd<'_>| {
        let start = Instant::now();
        command.output().map(|_| start.elapsed().as_secs_f64())
    };
    let (mut seconds, mut ratios) = (Vec::new(), Vec::new());
    for round in 0..ROUNDS {
        seconds.push(time(ours)?);
        ratios.push(time(peer)? / seconds[round]);
    }
    Ok((quartiles(seconds)[1], quartiles(ratios)[1]))
}

struct Request {
    time_ns: u64,
    is_write: bool,
    offset: u64,
    size: u64,
    latency_ns: u64,
}

/// About 5,000 IOPS: a third of it a log, a third in a hot gibibyte, and a third anywhere in a tebibyte.
fn workload(requests: u64) -> impl Iterator<Item = Request> {
    let (mut state, mut time_ns, mut log_end) = (0x2545_f491_4f6c_dd1d_u64, 1_000_000, 0);
    (0..requests).map(move |_| {
        state ^= state << 13;
        state ^= state >> 7;
        state ^= state << 17;
        time_ns += 1000 + state % 400_000;
        let size = [4096, 4096, 4096, 4096, 8192, 8192, 16_384, 65_536][(state >> 20) as usize % 8];
        let (is_write, offset) = match state % 3 {
            0 => (true, log_end),
            1 => (false, (state >> 30) % (1 << 18) * 4096),
            _ => (false, (state >> 30) % (1 << 28) * 4096),
        };
        log_end += if is_write { size } else { 0 };
        Request { time_ns, is_write, offset, size, latency_ns: 50_000 + (state >> 40) % 900_000 }
    })
}

fn write_csv(out: impl Write, requests: impl Iterator<Item = Request>) -> io::Result<()> {
    let mut out = BufWriter::with_capacity(1 << 16, out);
    writeln!(out, "time_ns,op,offset,size,latency_ns")?;
    for Request { time_ns, is_write, offset, size, latency_ns } in requests {
        writeln!(
            out,
            "{time_ns},{},{offset},{size},{latency_ns}",
            if is_write { "write" } else { "read" }
        )?;
    }
    out.flush()
}

/// Four CPUs' files, with a Q, G, I, D and C event for each request.
fn write_blktrace(folder: &Path, requests: u64) -> io::Result<()> {
    const QUEUEING: u32 = 1 << 20;
    const ACTIONS: [u32; 5] =
        [1 | QUEUEING, 4 | QUEUEING, 0xc | QUEUEING, 7 | 1 << 22, 8 | 1 << 23];
    const FILE_SYSTEM: u32 = 1 << 24;
    let mut cpus: [Vec<(u64, u64, u32, u32)>; 4] = Default::default();
    for (index, request) in workload(requests).enumerate() {
        let direction = if request.is_write { 1 << 17 } else { 1 << 16 };
        for (delay_ns, action) in [0, 100, 200, 300, request.latency_ns].into_iter().zip(ACTIONS) {
            cpus[index % 4].push((
                request.time_ns + delay_ns,
                request.offset / 512,
                request.size as u32,
                action | direction | FILE_SYSTEM,
            ));
        }
    }
    for (cpu, mut events) in (0..).zip(cpus) {
        events.sort_unstable();
        let mut file = BufWriter::new(File::create(folder.join(format!("sda.blktrace.{cpu}")))?);
        for (sequence, (time_ns, sector, bytes, action)) in (1..).zip(events) {
            file.write_all([0x6561_7407, sequence].map(u32::to_ne_bytes).as_flattened())?;
            file.write_all([time_ns, sector].map(u64::to_ne_bytes).as_flattened())?;
            file.write_all(
                [bytes, action, 700, 8 << 20, cpu, 0].map(u32::to_ne_bytes).as_flattened(),
            )?;
        }
        file.flush()?;
    }
    Ok(())
}
