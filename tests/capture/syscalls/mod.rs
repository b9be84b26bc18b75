//! The syscall layer.

mod asynchronous;
mod data;
mod filters;
mod mounts;
mod names;
mod programs;
mod service;

use std::{
    fs::{self, File},
    os::{fd::AsRawFd, unix::fs::MetadataExt},
    path::{Path, PathBuf},
};

use iomold_agent::Options;
use iomold_trace::{FileId, FileOp, Layer};

use crate::support::*;

/// A new ext4 file system.
struct Volume {
    mount: Mount,
    device: LoopDevice,
}

impl Volume {
    fn new() -> Self {
        let device = LoopDevice::new();
        Self { mount: Mount::formatted("ext4", &device.path), device }
    }

    fn root(&self) -> &Path {
        self.mount.path()
    }

    fn at(&self, name: &str) -> PathBuf {
        self.root().join(name)
    }

    fn file(&self, name: &str, bytes: usize, flags: i32) -> File {
        fs::write(self.at(name), noise(bytes)).unwrap();
        open(self.at(name), flags)
    }
}

/// With room for the calls of the tests that run beside this one.
fn below(path: &Path) -> Options {
    let mut options = Options::default();
    (options.layers, options.paths) = (vec![Layer::Syscall], vec![path.into()]);
    options.buffer_bytes = Some(32 << 20);
    options
}

fn in_this_process(path: &Path) -> Options {
    let mut options = below(path);
    options.pids = vec![std::process::id()];
    options
}

fn in_children(path: &Path) -> Options {
    let mut options = below(path);
    options.only_descendants = true;
    options
}

#[track_caller]
fn calls(options: &Options, work: impl FnOnce()) -> Vec<Call> {
    let recording = Recording::start(options);
    work();
    let captured = recording.finish();
    assert_eq!((captured.lost, captured.lost_details), (0, 0));
    captured.calls
}

/// Those that this thread makes below `path`.
#[track_caller]
fn own_calls(path: &Path, work: impl FnOnce()) -> Vec<Call> {
    own(calls(&in_this_process(path), work))
}

fn own(mut calls: Vec<Call>) -> Vec<Call> {
    let thread = rustix::thread::gettid().as_raw_pid().cast_unsigned();
    calls.retain(|call| call.event.submitter.tid.is_some_and(|tid| tid.get() == thread));
    calls
}

fn only(calls: &[Call], op: FileOp) -> impl Iterator<Item = &Call> + Clone {
    calls.iter().filter(move |call| call.event.op == op)
}

fn bytes(calls: &[Call], op: FileOp) -> u64 {
    only(calls, op).filter_map(|call| call.event.transferred).sum()
}

fn identity(file: &File) -> FileId {
    const FS_IOC_GETVERSION: libc::Ioctl = 0x8008_7601;
    let (metadata, mut generation) = (file.metadata().unwrap(), 0_u64);
    // SAFETY: the request writes at most a `long`.
    assert_eq!(unsafe { libc::ioctl(file.as_raw_fd(), FS_IOC_GETVERSION, &raw mut generation) }, 0);
    let device = libc::major(metadata.dev()) << 20 | libc::minor(metadata.dev());
    FileId { device, inode: metadata.ino(), generation: generation as u32 }
}

/// Makes the very call that is named, which a library's wrapper may not.
macro_rules! syscall {
    ($call:ident $(, $argument:expr)*) => {{
        #[allow(clippy::cast_lossless, clippy::cast_possible_wrap, reason = "a register takes anything")]
        let arguments = [$($argument as libc::c_long,)* 0, 0, 0, 0, 0];
        let [a, b, c, d, e, f, ..] = arguments;
        // SAFETY: each test passes pointers that are valid for the call that it names.
        unsafe { libc::syscall(libc::$call, a, b, c, d, e, f) }
    }};
}
use syscall;
