//! Runs the capture tests, or any program, in QEMU, on kernels and drivers that the host may lack.
//!
//! A guest boots a small initramfs, mounts the host's root read-only over 9p, and runs the
//! program from there. It has no network, its one disk holds no data, and it is emulated, so it needs
//! no privilege.

use std::{
    ffi::OsStr,
    io::{BufRead, BufReader},
    path::{Path, PathBuf},
    process::{Child, Command, Stdio},
    thread,
};

use anyhow::{Context, Result, ensure};
use xshell::{Shell, cmd};

use crate::{debian, run};

/// Debian's names for its current 6.1 and 6.12 kernels.
const KERNELS: [&str; 2] = ["linux-image-amd64", "linux-image-6.12-amd64"];
const EMULATOR: &[&str] =
    &["qemu-system-x86", "qemu-system-common", "qemu-system-data", "seabios", "busybox-static"];
const TOOLS: &[(&str, &str)] = &[
    ("depmod", "kmod"),
    ("dmsetup", "dmsetup"),
    ("xz", "xz-utils"),
    ("blktrace", "blktrace"),
    ("systemctl", "systemd"),
];
const HOME: &str = "target/guests";
const BOOT_MODULES: [&str; 3] = ["virtio_pci", "9pnet_virtio", "9p"];
const PASSED: &str = "the guest's program exited with 0";

pub(crate) fn run_tests(shell: &Shell, filter: Option<&str>) -> Result<()> {
    let home = shell.create_dir(HOME)?;
    let is_ready = KERNELS.iter().all(|kernel| home.join(kernel).exists());
    if !is_ready && !debian::offers(shell, KERNELS[1])? {
        let reason = "they need Debian 12's packages for x86-64";
        ensure!(std::env::var_os("CI").is_none(), "cannot run the guest tests: {reason}");
        eprintln!("skipped the guest tests: {reason}");
        return Ok(());
    }
    debian::provide(shell, run::TEST_TOOLS)?;
    run::provide_nfs_servers(shell)?;
    let tests =
        run::built(cmd!(shell, "cargo test --workspace --no-run --test capture"), "capture")?;
    let script = include_str!("guest-tests.sh").as_ref();
    let filter = filter.unwrap_or_default().as_ref();
    boot(shell, &KERNELS, &["sh".as_ref(), "-c".as_ref(), script, tests.as_os_str(), filter])
}

pub(crate) fn run_program(
    shell: &Shell,
    program: &Path,
    arguments: &[impl AsRef<OsStr>],
) -> Result<()> {
    let words: Vec<&OsStr> =
        [program.as_os_str()].into_iter().chain(arguments.iter().map(AsRef::as_ref)).collect();
    boot(shell, &KERNELS[1..], &words)
}

/// Runs the command of these `words` on each kernel, all at once.
fn boot(shell: &Shell, kernels: &[&str], words: &[&OsStr]) -> Result<()> {
    debian::provide(shell, TOOLS)?;
    let home = shell.create_dir(HOME)?;
    let emulator = home.join("emulator");
    if !emulator.exists() {
        // Installing QEMU itself could replace packages that the machine relies on.
        debian::install_libraries_of(shell, EMULATOR[0])?;
        debian::unpack(shell, EMULATOR, &emulator)?;
    }

    let mut guests = Vec::new();
    for package in kernels {
        let kernel = Kernel::unpack(shell, package, home.join(package))?;
        let initramfs = kernel.initramfs(shell, &emulator, words)?;
        eprintln!("booting Linux {}", kernel.release);
        let guest = kernel.guest(shell, &emulator, &initramfs).stdout(Stdio::piped()).spawn()?;
        guests.push((kernel.release, guest));
    }
    // The first console is shown as it comes. The others are held back, so that they do not mix.
    let consoles: Vec<_> = (0..)
        .zip(guests)
        .map(|(index, (release, guest))| {
            (release.clone(), thread::spawn(move || read_console(&release, guest, index == 0)))
        })
        .collect();
    let mut failed = Vec::new();
    for (release, console) in consoles {
        let (unshown, has_passed) =
            console.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))?;
        print!("{unshown}");
        if !has_passed {
            failed.push(release);
        }
    }
    ensure!(failed.is_empty(), "it failed on Linux {}", failed.join(" and "));
    Ok(())
}

/// Returns what it has not shown, and whether the program succeeded.
fn read_console(release: &str, mut guest: Child, is_shown: bool) -> Result<(String, bool)> {
    let console = BufReader::new(guest.stdout.take().context("the guest has no console")?);
    let (mut unshown, mut has_passed) = (format!("Linux {release}:\n"), false);
    for line in console.split(b'\n') {
        let line = String::from_utf8_lossy(&line?).into_owned();
        has_passed |= line.contains(PASSED);
        unshown.extend([&line, "\n"]);
        if is_shown {
            print!("{}", std::mem::take(&mut unshown));
        }
    }
    guest.wait()?;
    Ok((unshown, has_passed))
}

struct Kernel {
    root: PathBuf,
    release: String,
}

impl Kernel {
    fn unpack(shell: &Shell, package: &str, root: PathBuf) -> Result<Self> {
        if !root.exists() {
            debian::unpack(shell, &[&debian::dependency(shell, package, "linux-image-")?], &root)?;
        }
        let modules = shell.read_dir(root.join("lib/modules"))?.pop();
        let modules = modules.with_context(|| format!("{package} has no modules"))?;
        let release = modules.file_name().unwrap_or_default().to_string_lossy().into_owned();
        if !modules.join("modules.dep").exists() {
            cmd!(shell, "/sbin/depmod --basedir {root} {release}").quiet().run()?;
        }
        Ok(Self { root, release })
    }

    fn initramfs(&self, shell: &Shell, emulator: &Path, words: &[&OsStr]) -> Result<PathBuf> {
        let Self { root, release } = self;
        let tree = shell.create_temp_dir()?;
        let _inside = shell.push_dir(tree.path());
        let busybox = emulator.join("bin/busybox");
        shell.copy_file(&busybox, "busybox")?;

        let plan = cmd!(shell, "/sbin/modprobe --all --show-depends -d {root} -S {release}");
        let plan = plan.args(BOOT_MODULES).read()?;
        let mut modules: Vec<&str> = Vec::new();
        for module in plan.lines().filter_map(|line| line.strip_prefix("insmod ")).map(str::trim) {
            if !modules.contains(&module) {
                let content = cmd!(shell, "xz -dcf {module}").output()?.stdout;
                shell.write_file(format!("modules/{:02}.ko", modules.len()), content)?;
                modules.push(module);
            }
        }

        // Settings go in as files, so that the script never has to quote them.
        shell.write_file("kernel", root.as_os_str().as_encoded_bytes())?;
        for (index, word) in words.iter().enumerate() {
            shell.write_file(format!("words/{index:03}"), word.as_encoded_bytes())?;
        }
        shell.write_file("init", include_str!("guest-init.sh"))?;
        cmd!(shell, "chmod +x init").quiet().run()?;

        let names = cmd!(shell, "find .").read()?;
        let archive = cmd!(shell, "{busybox} cpio -o -H newc").stdin(names).output()?.stdout;
        let path = root.join("initramfs");
        shell.write_file(&path, archive)?;
        Ok(path)
    }

    /// One thread emulates both CPUs. With one each, QEMU 7.2 can keep a stale translation of the
    /// breakpoint that Linux writes while it patches a tracepoint, and the guest dies of `int3`.
    fn guest(&self, shell: &Shell, emulator: &Path, initramfs: &Path) -> Command {
        let Self { root, release } = self;
        let mut guest: Command = cmd!(
            shell,
            "timeout 1500 {emulator}/usr/bin/qemu-system-x86_64
                -L {emulator}/usr/share/qemu -L {emulator}/usr/share/seabios
                -accel tcg,thread=single -cpu max -smp 2 -m 3G -nodefaults -no-reboot
                -display none -nic none -serial stdio
                -blockdev null-co,node-name=nothing,size=268435456,read-zeroes=on
                -device nvme-subsys,id=shared -device nvme,serial=1,subsys=shared
                -device nvme-ns,drive=nothing
                -kernel {root}/boot/vmlinuz-{release} -initrd {initramfs}
                -append 'console=ttyS0 loglevel=1 panic=-1 mitigations=off'
                -virtfs local,path=/,mount_tag=host,security_model=none,readonly=on,multidevs=remap"
        )
        .into();
        let modules = emulator.join("usr/lib/x86_64-linux-gnu/qemu");
        guest.env("QEMU_MODULE_DIR", modules).stdin(Stdio::null()).stderr(Stdio::inherit());
        guest
    }
}
