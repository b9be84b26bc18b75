use std::{
    fs::{self, File},
    ops::Sub,
    os::{fd::AsRawFd, unix::fs::MetadataExt},
    path::{Path, PathBuf},
    process::Command,
    sync::atomic::{AtomicU32, Ordering},
};

use tempfile::{NamedTempFile, TempDir};

use super::run;

const LOOP_CTL_ADD: libc::Ioctl = 0x4c80;
const LOOP_CTL_REMOVE: libc::Ioctl = 0x4c81;

/// A new loop device, so that its settings go with it. Its minor number is above 255.
pub(crate) struct LoopDevice {
    pub(crate) path: PathBuf,
    pub(crate) name: String,
    number: u32,
    backing: Option<NamedTempFile>,
}

impl LoopDevice {
    pub(crate) fn new() -> Self {
        Self::backed_in(Path::new("/dev/shm"), 512 << 20)
    }

    pub(crate) fn backed_in(folder: &Path, bytes: u64) -> Self {
        let backing = NamedTempFile::new_in(folder).unwrap();
        backing.as_file().set_len(bytes).unwrap();
        let mut device = Self::over(backing.path(), &["--partscan"]);
        device.backing = Some(backing);
        device
    }

    /// `flags` are those of `losetup`.
    pub(crate) fn over(backing: &Path, flags: &[&str]) -> Self {
        static NEXT: AtomicU32 = AtomicU32::new(300);
        let mut numbers = (0..1000).map(|_| NEXT.fetch_add(1, Ordering::Relaxed));
        let number = numbers.find(|number| loop_control(LOOP_CTL_ADD, *number)).unwrap();
        let name = format!("loop{number}");
        let path = Path::new("/dev").join(&name);
        super::output_of(Command::new("losetup").args(flags).arg(&path).arg(backing));
        settle();
        Self { path, name, number, backing: None }
    }

    pub(crate) fn add_partition(&self, number: u32, start_bytes: u64, bytes: u64) -> PathBuf {
        let [start, sectors] = [start_bytes, bytes].map(|bytes| (bytes / 512).to_string());
        run!("addpart", &self.path, number.to_string(), start, sectors);
        settle();
        format!("/dev/{}p{number}", self.name).into()
    }

    pub(crate) fn tune(&self, attribute: &str, value: &str) {
        fs::write(format!("/sys/block/{}/queue/{attribute}", self.name), value).unwrap();
    }
}

impl Drop for LoopDevice {
    fn drop(&mut self) {
        let _ = Command::new("losetup").arg("--detach").arg(&self.path).status();
        (0..100).any(|_| {
            std::thread::sleep(std::time::Duration::from_millis(10));
            loop_control(LOOP_CTL_REMOVE, self.number)
        });
    }
}

fn loop_control(request: libc::Ioctl, number: u32) -> bool {
    let control = File::open("/dev/loop-control").unwrap();
    // SAFETY: both requests take a plain number and touch no memory.
    unsafe { libc::ioctl(control.as_raw_fd(), request, libc::c_ulong::from(number)) >= 0 }
}

/// Where udev runs, it reads each new device.
fn settle() {
    if Path::new("/run/udev/control").exists() {
        run!("udevadm", "settle");
    }
}

pub(crate) struct Mount(TempDir);

impl Mount {
    pub(crate) fn new(kind: &str, source: &Path, options: &str) -> Self {
        let folder = tempfile::tempdir().unwrap();
        run!("mount", "--no-mtab", "-t", kind, "-o", options, source, folder.path());
        Self(folder)
    }

    /// A new file system that does no work of its own in the background.
    pub(crate) fn formatted(kind: &str, device: &Path) -> Self {
        let options = if kind == "ext4" {
            ["-q", "-b4096", "-Elazy_itable_init=0"]
        } else {
            ["-q", "-f", "-K"]
        };
        super::output_of(Command::new(format!("mkfs.{kind}")).args(options).arg(device));
        settle();
        Self::new(kind, device, "noatime")
    }

    pub(crate) fn path(&self) -> &Path {
        self.0.path()
    }
}

impl Drop for Mount {
    fn drop(&mut self) {
        // A child that another test has forked may hold one of our files for a moment.
        (0..200).any(|_| {
            std::thread::sleep(std::time::Duration::from_millis(10));
            let unmounted = Command::new("umount").arg("--no-mtab").arg(self.path()).output();
            unmounted.is_ok_and(|output| output.status.success())
        });
    }
}

/// What the kernel has counted for a device.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Counters {
    pub(crate) reads: u64,
    pub(crate) read_bytes: u64,
    /// Includes each request for a flush, which is an empty write until it is issued.
    pub(crate) writes: u64,
    pub(crate) write_bytes: u64,
    pub(crate) discards: u64,
    pub(crate) discard_bytes: u64,
    pub(crate) flushes: u64,
}

impl Counters {
    pub(crate) fn of(device: &Path) -> Self {
        let number = fs::metadata(device).unwrap().rdev();
        let path = format!("/sys/dev/block/{}:{}/stat", libc::major(number), libc::minor(number));
        let mut fields: Vec<u64> = Vec::new();
        // A request is counted just after its submitter is woken.
        super::wait_until(|| {
            let stat = fs::read_to_string(&path).unwrap();
            fields = stat.split_whitespace().map(|field| field.parse().unwrap()).collect();
            fields[8] == 0
        });
        Self {
            reads: fields[0],
            read_bytes: fields[2] * 512,
            writes: fields[4],
            write_bytes: fields[6] * 512,
            discards: fields[11],
            discard_bytes: fields[13] * 512,
            flushes: fields[15],
        }
    }

    pub(crate) fn bytes(self) -> [u64; 3] {
        [self.read_bytes, self.write_bytes, self.discard_bytes]
    }
}

impl Sub for Counters {
    type Output = Self;

    fn sub(self, before: Self) -> Self {
        Self {
            reads: self.reads - before.reads,
            read_bytes: self.read_bytes - before.read_bytes,
            writes: self.writes - before.writes,
            write_bytes: self.write_bytes - before.write_bytes,
            discards: self.discards - before.discards,
            discard_bytes: self.discard_bytes - before.discard_bytes,
            flushes: self.flushes - before.flushes,
        }
    }
}
