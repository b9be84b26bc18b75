//! A loop device in memory, as it is or behind a delay.

use std::{
    fs::File,
    path::PathBuf,
    process::{Child, Command},
    time::Duration,
};

use anyhow::{Result, ensure};
use tempfile::TempDir;
use xshell::{Shell, cmd};

const BYTES: u64 = 1 << 30;

pub(super) struct Disk<'a> {
    shell: &'a Shell,
    pub(super) device: String,
    /// Serves the delayed image through FUSE.
    throttle: Option<(Child, PathBuf)>,
    _folder: TempDir,
}

/// The disk's file system, for as long as this lives.
pub(super) struct Mounted<'a> {
    shell: &'a Shell,
    pub(super) folder: TempDir,
}

impl<'a> Disk<'a> {
    /// If it is throttled, each read and write takes 1 ms more.
    pub(super) fn new(shell: &'a Shell, is_throttled: bool) -> Result<Self> {
        let folder = tempfile::tempdir_in("/dev/shm")?;
        let (mut image, mut throttle) = (folder.path().join("image"), None);
        // In full, so that the first run does not pay for the memory.
        rustix::fs::fallocate(
            File::create(&image)?,
            rustix::fs::FallocateFlags::empty(),
            0,
            BYTES,
        )?;
        if is_throttled {
            let mount = shell.create_dir(folder.path().join("throttled"))?;
            let mut server = Command::new("nbdfuse");
            server.arg(mount.join("image")).args([
                "--command",
                "nbdkit",
                "-s",
                "--filter=delay",
                "file",
            ]);
            let mut server = server.arg(&image).args(["rdelay=1ms", "wdelay=1ms"]).spawn()?;
            image = mount.join("image");
            while !image.exists() {
                ensure!(server.try_wait()?.is_none(), "nbdfuse has failed; it needs /dev/fuse");
                std::thread::sleep(Duration::from_millis(20));
            }
            throttle = Some((server, mount));
        }
        let direct = is_throttled.then_some("--direct-io=on");
        let device = cmd!(shell, "losetup --find --show {direct...} {image}").read()?;
        Ok(Self { shell, device, throttle, _folder: folder })
    }

    pub(super) fn format(&self) -> Result<()> {
        let device = &self.device;
        Ok(cmd!(self.shell, "mkfs.ext4 -qF -b4096 -Enodiscard,lazy_itable_init=0 {device}")
            .quiet()
            .run()?)
    }

    pub(super) fn mount(&self) -> Result<Mounted<'a>> {
        let (shell, device, folder) = (self.shell, &self.device, tempfile::tempdir()?);
        cmd!(shell, "mount {device}").arg(folder.path()).quiet().run()?;
        Ok(Mounted { shell, folder })
    }
}

impl Drop for Mounted<'_> {
    fn drop(&mut self) {
        let _ = self.shell.cmd("umount").arg(self.folder.path()).quiet().run();
    }
}

impl Drop for Disk<'_> {
    fn drop(&mut self) {
        let _ = self.shell.cmd("losetup").args(["--detach", &self.device]).quiet().run();
        if let Some((server, mount)) = &mut self.throttle {
            let _ = self.shell.cmd("umount").arg("--lazy").arg(mount).quiet().run();
            let _ = server.wait();
        }
    }
}
