//! An agent on all layers for a long time, while devices, mounts, files and processes come and go.

use std::{
    fs::{self, File},
    os::fd::AsRawFd,
    path::Path,
    process::{Command, Stdio},
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use rustix::thread::UnshareFlags;
use serde_json::Value;
use xshell::{Shell, cmd};

use super::rig::{MIB, Rig, Tracer};
use crate::{debian, run};

const EXPORT: &str = "nfs://127.0.0.1/memory";
const SAMPLES: u32 = 10;
/// A device's name is used again after this many, as on a host that runs containers.
const DEVICE_NAMES: u32 = 64;

pub(super) fn run(shell: &Shell, iomold: &Path, minutes: u32) -> Result<()> {
    debian::provide(shell, run::TEST_TOOLS)?;
    run::provide_nfs_servers(shell)?;
    let servers = shell.current_dir().join("target/nfs-servers");
    // A thread of its own takes its network and its mounts with it.
    let soaked = std::thread::scope(|scope| scope.spawn(|| soak(iomold, &servers, minutes)).join());
    soaked.unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}

fn soak(iomold: &Path, servers: &Path, minutes: u32) -> Result<()> {
    // SAFETY: only the table of descriptors is unsafe to unshare.
    unsafe { rustix::thread::unshare_unsafe(UnshareFlags::NEWNET | UnshareFlags::NEWNS) }?;
    let shell = &Shell::new()?;
    cmd!(shell, "mount --make-rprivate /").quiet().run()?;
    cmd!(shell, "ip link set lo up").quiet().run()?;
    let rig = Rig::new(shell, iomold)?;
    shell.change_dir(rig.folder.path());
    shell.create_dir("traced/mount")?;
    let _server = serve_nfs(shell, servers)?;

    let mut agent = Command::new(iomold);
    agent.args(
        "agent --layer block,syscall,nfs --path traced --store store --segment 1m".split(' '),
    );
    let agent = rig.start(&mut agent, "ready")?;
    let (began, mut turns) = (Instant::now(), 0);
    for sample in 1..=SAMPLES {
        while began.elapsed() < Duration::from_mins(minutes.into()) * sample / SAMPLES {
            rig.fio(1, &["--rw=randrw", "--rate_iops=10000"])?;
            churn(shell, turns)?;
            turns += 1;
        }
        let process = agent.process()?;
        let status = process.status()?;
        println!(
            "{:4.1} min, {turns} devices: {:.1} MiB, {} descriptors, {} threads",
            began.elapsed().as_secs_f64() / 60.0,
            status.vmrss.context("the agent has ended")? as f64 * 1024.0 / MIB,
            process.fd_count()?,
            status.threads,
        );
    }
    agent.stop()?;

    cmd!(shell, "{iomold} pull --from store -o all.iom").quiet().ignore_stdout().run()?;
    let summary: Value =
        serde_json::from_str(&cmd!(shell, "{iomold} show --json all.iom").read()?)?;
    for layer in ["block", "syscall", "nfs"] {
        let streams = summary["streams"].as_array().into_iter().flatten();
        let streams = streams.filter(|stream| stream["layer"] == layer);
        let ops = streams.clone().filter_map(|stream| stream["ops"].as_object()).flatten();
        println!(
            "{layer}: {} events in {} streams, {} lost",
            ops.filter_map(|(_, op)| op["count"].as_u64()).sum::<u64>(),
            streams.clone().count(),
            streams.filter_map(|stream| stream["lost"].as_u64()).sum::<u64>(),
        );
    }
    Ok(())
}

fn serve_nfs(shell: &Shell, servers: &Path) -> Result<Tracer> {
    let script = concat!(
        include_str!("../../../tests/capture/nfs/rpcbind.sh"),
        include_str!("../../../tests/capture/nfs/ganesha.sh")
    );
    let mut server: Command = cmd!(
        shell,
        "unshare --mount --pid --fork --kill-child --mount-proc sh -ec {script} {servers} none"
    )
    .into();
    let server = Tracer(server.stdin(Stdio::piped()).spawn()?);
    let is_up = (0..100).any(|_| {
        std::thread::sleep(Duration::from_millis(100));
        cmd!(shell, "nfs-ls {EXPORT}").ignore_stderr().read().is_ok()
    });
    ensure!(is_up, "the NFS server did not start");
    Ok(server)
}

/// Makes a device and a file system, works on that and on the NFS export, and removes both.
fn churn(shell: &Shell, turn: u32) -> Result<()> {
    let device = Transient::new(shell, turn)?;
    let (path, name) = (device.path(), format!("turn-{turn}"));
    for step in [
        cmd!(shell, "mkfs.ext4 -q {path}"),
        cmd!(shell, "mount --no-mtab {path} traced/mount"),
        cmd!(
            shell,
            "fio --name={name} --directory=traced/mount --nrfiles=50 --size=4m --rw=randrw --fsync=16"
        ),
        cmd!(shell, "cp -r traced/mount traced/{name}"),
        cmd!(shell, "nfs-cp traced/{name}/{name}.0.0 {EXPORT}/{name}"),
        cmd!(shell, "nfs-cat {EXPORT}/{name}"),
        cmd!(shell, "rm -r traced/{name}"),
        cmd!(shell, "umount --no-mtab traced/mount"),
    ] {
        step.quiet().ignore_stdout().run()?;
    }
    Ok(())
}

/// A loop device that did not exist before, and does not afterwards.
struct Transient<'a> {
    shell: &'a Shell,
    number: u32,
}

impl<'a> Transient<'a> {
    const ADD: libc::Ioctl = 0x4c80;
    const REMOVE: libc::Ioctl = 0x4c81;

    fn new(shell: &'a Shell, turn: u32) -> Result<Self> {
        let number = 2000 + turn % DEVICE_NAMES;
        Self::control(Self::ADD, number).with_context(|| format!("cannot add loop{number}"))?;
        let device = Self { shell, number };
        let backing = shell.current_dir().join("transient");
        File::create(&backing)?.set_len(64 << 20)?;
        shell.cmd("losetup").arg(device.path()).arg(&backing).quiet().run()?;
        fs::remove_file(backing)?;
        Ok(device)
    }

    fn path(&self) -> String {
        format!("/dev/loop{}", self.number)
    }

    fn control(request: libc::Ioctl, number: u32) -> std::io::Result<()> {
        let control = File::open("/dev/loop-control")?;
        // SAFETY: both requests take a plain number and touch no memory.
        let result =
            unsafe { libc::ioctl(control.as_raw_fd(), request, libc::c_ulong::from(number)) };
        if result < 0 { Err(std::io::Error::last_os_error()) } else { Ok(()) }
    }
}

impl Drop for Transient<'_> {
    fn drop(&mut self) {
        let _ = self.shell.cmd("losetup").arg("--detach").arg(self.path()).quiet().run();
        (0..100).any(|_| {
            std::thread::sleep(Duration::from_millis(10));
            Self::control(Self::REMOVE, self.number).is_ok()
        });
    }
}
