pub(crate) mod binary;
mod cgroup;
mod devices;
mod recording;

use std::{
    ffi::OsStr,
    fs::{File, OpenOptions},
    os::unix::fs::OpenOptionsExt,
    path::Path,
    process::Command,
    time::{Duration, Instant},
};

pub(crate) use cgroup::Cgroup;
pub(crate) use devices::{Counters, LoopDevice, Mount};
pub(crate) use recording::{Call, Captured, Recording, capture, on};

/// Ends the test, saying so, unless it runs as root. In CI that is a failure.
macro_rules! require_root {
    () => {
        if !$crate::support::is_root_or_say_so() {
            return;
        }
    };
}
pub(crate) use require_root;

pub(crate) fn is_root_or_say_so() -> bool {
    use std::io::Write;

    let is_root = rustix::process::geteuid().is_root();
    if !is_root {
        assert!(std::env::var_os("CI").is_none(), "this test needs root");
        // Not `eprintln`, whose output the harness would hide.
        let test = std::thread::current().name().unwrap_or_default().to_owned();
        let _ =
            writeln!(std::io::stderr(), "SKIPPED {test}: it needs root; run `cargo xtask test`");
    }
    is_root
}

/// Runs a program that must succeed, and returns what it printed.
macro_rules! run {
    ($program:expr $(, $argument:expr)* $(,)?) => {
        $crate::support::output_of(std::process::Command::new($program)$(.arg($argument))*)
    };
}
pub(crate) use run;

#[track_caller]
pub(crate) fn output_of(command: &mut Command) -> String {
    let output = command.output().unwrap_or_else(|error| panic!("{command:?}: {error}"));
    assert!(output.status.success(), "{command:?}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8_lossy(&output.stdout).trim().to_owned()
}

/// Moves this thread, and so all that it starts, into a network that has only loopback.
pub(crate) fn isolate_network() {
    // SAFETY: only the table of descriptors is unsafe to unshare.
    unsafe { rustix::thread::unshare_unsafe(rustix::thread::UnshareFlags::NEWNET) }.unwrap();
    run!("ip", "link", "set", "lo", "up");
}

/// fio with direct, asynchronous I/O on `target`, and `options` on top.
pub(crate) fn fio(target: &Path, options: &str) -> Command {
    let mut fio = Command::new("fio");
    fio.args(["--name=load", "--direct=1", "--ioengine=libaio", "--iodepth=32", "--norandommap"])
        .args(["--output-format=json", "--filename"])
        .arg(target)
        .args(options.split_whitespace());
    fio
}

pub(crate) fn open(path: impl AsRef<OsStr>, flags: i32) -> File {
    let mut options = OpenOptions::new();
    options.read(true).write(true).custom_flags(flags).open(path.as_ref()).unwrap()
}

/// Memory that direct I/O accepts.
#[repr(align(4096))]
pub(crate) struct Aligned(pub(crate) [u8; 256 << 10]);

impl Aligned {
    #[expect(clippy::large_stack_arrays, reason = "a test's stack has room")]
    pub(crate) fn new() -> Box<Self> {
        Box::new(Self([0x5a; _]))
    }
}

/// Waits for something that is bound to happen. The limit only turns a hang into a failure.
#[track_caller]
pub(crate) fn wait_until(mut has_happened: impl FnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_mins(2);
    while !has_happened() {
        assert!(Instant::now() < deadline, "it never happened");
        std::thread::sleep(Duration::from_millis(10));
    }
}

pub(crate) fn noise(bytes: usize) -> Vec<u8> {
    let mut data = vec![0; bytes];
    fastrand::Rng::with_seed(bytes as u64).fill(&mut data);
    data
}

/// The unkeyed hash of each whole block of `data` at `offset`, by the block's number.
pub(crate) fn hashes_of(data: &[u8], offset: u64) -> std::collections::BTreeMap<u64, u64> {
    let blocks = data[(offset.next_multiple_of(4096) - offset) as usize..].chunks_exact(4096);
    let hash = |block: &[u8]| {
        if block == [0; 4096] {
            iomold_trace::ZERO_CONTENT
        } else {
            twox_hash::XxHash64::oneshot(0, block)
        }
    };
    (offset.div_ceil(4096)..).zip(blocks.map(hash)).collect()
}
