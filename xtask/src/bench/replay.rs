//! The replayer's speed, punctuality and memory, on a loop device in memory.

use std::{
    fs::{self, File},
    io::{BufWriter, Write},
    path::Path,
};

use anyhow::{Context, Result};
use serde_json::Value;
use xshell::{Cmd, Shell, cmd};

use super::{quartiles, rig::Rig};
use crate::fidelity::Response;

const ROUNDS: usize = 7;
const GAP_NS: u64 = 200_000;

pub(super) fn run(shell: &Shell, iomold: &Path) -> Result<()> {
    let rig = Rig::new(shell, iomold)?;
    let _inside = shell.push_dir(rig.folder.path());
    speed(shell, &rig)?;
    punctuality(shell, &rig)?;
    let (device, mut peaks) = (&rig.device, Vec::new());
    for requests in [200_000, 20_000_000] {
        write_reads(shell, &rig, requests)?;
        cmd!(
            shell,
            "time --format=%M --output=peak {iomold} replay t.iot --target {device} --mode flat-out"
        )
        .output()?;
        peaks.push(format!(
            "{:.0} MiB for {requests} requests",
            shell.read_file("peak")?.trim().parse::<f64>()? / 1024.0
        ));
    }
    println!("peak memory: {}", peaks.join(" and "));
    Ok(())
}

fn speed(shell: &Shell, rig: &Rig<'_>) -> Result<()> {
    let (iomold, device) = (rig.iomold, &rig.device);
    write_reads(shell, rig, 400_000)?;
    for (engine, depth, peer) in [
        ("io_uring", "32", "--ioengine=io_uring --iodepth=32"),
        (
            "io_uring",
            "32",
            "--ioengine=io_uring --iodepth=32 --iodepth_batch_submit=32 --iodepth_batch_complete_max=32",
        ),
        ("io_uring", "1", "--ioengine=io_uring --iodepth=1"),
        ("threads", "8", "--ioengine=psync --numjobs=8 --thread --group_reporting"),
    ] {
        let limit = format!("--until={}s", if depth == "1" { 16 } else { 80 });
        let ours = cmd!(
            shell,
            "{iomold} replay t.iot {limit} --target {device} --mode flat-out --engine {engine} --depth {depth} --json"
        );
        let theirs = cmd!(
            shell,
            "fio --name=peer --filename={device} --direct=1 --rw=randread --bs=4k --norandommap --time_based --runtime=2 --output-format=json"
        );
        let (theirs, mut rates, mut shares) =
            (theirs.args(peer.split(' ')), Vec::new(), Vec::new());
        for round in 0..ROUNDS {
            rates.push(figure(&ours, "/iops")?);
            shares.push(rates[round] / figure(&theirs, "/jobs/0/read/iops")?);
        }
        let [low, median, high] = quartiles(shares).map(|share| share * 100.0);
        println!(
            "flat-out: {:.0} IOPS, {median:.0}% (quartiles {low:.0} and {high:.0}) of fio {peer}",
            quartiles(rates)[1]
        );
    }
    Ok(())
}

/// As the device saw it, so that both are measured alike.
fn punctuality(shell: &Shell, rig: &Rig<'_>) -> Result<()> {
    let (iomold, device) = (rig.iomold, &rig.device);
    write_reads(shell, rig, 50_000)?;
    cmd!(shell, "{iomold} convert t.iot -o t.iolog").output()?;
    let replay = cmd!(shell, "{iomold} replay t.iot --target {device} --json");
    let report: Value = serde_json::from_str(&replay.read()?)?;
    println!("timed, at 5,000 IOPS: lateness in ns of {}", report["lateness_ns"]);
    let ours = [&iomold.to_string_lossy(), "replay", "t.iot", "--target", device]
        .map(str::to_owned)
        .to_vec();
    let peer = format!(
        "fio --name=peer --direct=1 --ioengine=io_uring --iodepth=32 --read_iolog=t.iolog --replay_redirect={device}"
    );
    for (name, command) in [("iomold", ours), ("fio", peer.split(' ').map(str::to_owned).collect())]
    {
        cmd!(shell, "{iomold} record --device {device} -o m.iom --trace seen.csv -- {command...}")
            .output()?;
        let Response(seen) = Response::read(&rig.folder.path().join("seen.csv"))?;
        let drifts: Vec<_> = seen
            .iter()
            .zip(0..)
            .map(|(one, index)| (one.time_ns - (index * GAP_NS) as f64) / 1e3)
            .collect();
        let (first, last) = (
            quartiles(drifts[..1000].to_vec())[1],
            quartiles(drifts[drifts.len() - 1000..].to_vec())[1],
        );
        println!("  {name} drifts by {:.0} µs over {} requests", last - first, drifts.len());
    }
    Ok(())
}

/// Leaves `t.iot`: 4 KiB at random places of the device, evenly spaced.
fn write_reads(shell: &Shell, rig: &Rig<'_>, requests: u64) -> Result<()> {
    let (path, iomold) = (rig.folder.path().join("t.csv"), rig.iomold);
    let mut out = BufWriter::new(File::create(&path)?);
    writeln!(out, "time_ns,op,offset,size")?;
    for index in 0..requests {
        writeln!(
            out,
            "{},read,{},4096",
            index * GAP_NS,
            (index.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 46) * 4096
        )?;
    }
    out.flush()?;
    cmd!(shell, "{iomold} convert t.csv -o t.iot").output()?;
    Ok(fs::remove_file(path)?)
}

fn figure(command: &Cmd<'_>, key: &str) -> Result<f64> {
    let report: Value = serde_json::from_slice(&command.output()?.stdout)?;
    report.pointer(key).and_then(Value::as_f64).with_context(|| format!("{command} gave no {key}"))
}
