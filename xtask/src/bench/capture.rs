//! What a long capture costs, and what it sends.

use std::{
    fs,
    path::Path,
    process::Command,
    time::{Duration, Instant},
};

use anyhow::Result;
use xshell::Shell;

use super::{quartiles, rig::Rig};

pub(super) fn endurance(shell: &Shell, iomold: &Path, seconds: u32) -> Result<()> {
    const IDLE: Duration = Duration::from_secs(20);
    let rig = Rig::new(shell, iomold)?;
    let mut starts_ms = Vec::new();
    for _ in 0..9 {
        let began = Instant::now();
        let _ready = rig.record(&[])?;
        starts_ms.push(began.elapsed().as_secs_f64() * 1e3);
    }
    println!("start-up: {:.0} ms", quartiles(starts_ms)[1]);

    let record = rig.record(&[])?;
    let before = record.cpu_ns()?;
    std::thread::sleep(IDLE);
    println!(
        "idle: {:.3}% of a core",
        (record.cpu_ns()? - before) / IDLE.as_nanos() as f64 * 100.0
    );

    let before = rig.kernel_requests()?;
    let load = rig.fio(seconds, &Rig::BATCHED)?;
    let issued = rig.kernel_requests()? - before;
    let peak_mib = record.peak_mib()?;
    record.stop()?;
    let (requests, lost) = rig.recorded()?;
    println!(
        "{seconds} s at {:.0} IOPS: the kernel counted {issued} requests; the model has {requests} in {} bytes, \
         {lost} lost; peak memory {peak_mib:.1} MiB",
        load.iops,
        fs::metadata(rig.model())?.len(),
    );
    Ok(())
}

/// Counts every byte that crosses loopback in a network namespace of the two daemons' own, so TCP,
/// HTTP/2 and the acknowledgements are included.
pub(super) fn wire(shell: &Shell, iomold: &Path) -> Result<()> {
    const URL: &str = "http://127.0.0.1:7465";
    let rig = Rig::new(shell, iomold)?;
    let loads: [(&str, &[&str]); 4] = [
        ("4 KiB random reads, 32 deep", &[]),
        ("random reads and writes, one at a time", &["--rw=randrw", "--iodepth=1"]),
        ("4 to 64 KiB at 128 MiB/s", &["--rw=randrw", "--bsrange=4k-64k", "--rate=64m"]),
        ("4 KiB random reads at 100 IOPS", &["--rate_iops=100"]),
    ];
    for (name, options) in loads {
        let mut collector = Command::new("unshare");
        collector.args([
            "--net",
            "sh",
            "-c",
            r#"ip link set lo up && exec "$0" collector --store "$1""#,
        ]);
        let collector =
            rig.start(collector.arg(iomold).arg(rig.folder.path().join("store")), "ready")?;
        let mut agent = Command::new("nsenter");
        agent.arg("--net").arg(format!("--target={}", collector.0.id())).arg(iomold);
        let agent =
            rig.start(agent.args(["agent", "--collector", URL, "--device", &rig.device]), "ready")?;
        let sent = || {
            Ok::<_, anyhow::Error>(
                collector
                    .process()?
                    .dev_status()?
                    .values()
                    .map(|link| link.sent_bytes)
                    .sum::<u64>(),
            )
        };
        let before = (sent()?, rig.kernel_requests()?, agent.cpu_ns()?);
        rig.fio(10, options)?;
        // The last batch waits for up to a second.
        std::thread::sleep(Duration::from_millis(1500));
        let requests = (rig.kernel_requests()? - before.1) as f64;
        println!(
            "{name}: {:.1} bytes a request, at {:.0} IOPS; the agent spent {:.0} ns on each",
            (sent()? - before.0) as f64 / requests,
            requests / 10.0,
            (agent.cpu_ns()? - before.2) / requests,
        );
    }
    Ok(())
}
