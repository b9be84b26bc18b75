//! Asks the kernel who has a file open. It grants a read lease only if nobody has the file open for
//! writing, and a write lease only if nobody else has it open at all. That takes in the users that
//! `/proc` does not show: other users' processes, other containers, and the kernel itself.

use std::{fs::File, io, os::fd::AsRawFd, path::Path};

use super::identity::is_on_overlay;

/// File systems that refuse a lease whenever their server has given them none: NFS, and SMB 1 and 2.
const REMOTE: [u32; 3] = [0x6969, 0xff53_4d42, 0xfe53_4d42];
const F_SETSIG: i32 = 10;

#[derive(Clone, Copy, Debug)]
pub(super) enum Openers {
    Nobody,
    Writer,
    /// There are readers, or the kernel will not say.
    Unknown,
}

pub(super) fn openers(path: &Path) -> Openers {
    let Ok(file) = File::open(path) else { return Openers::Unknown };
    let is_remote =
        rustix::fs::fstatfs(&file).is_ok_and(|all| REMOTE.contains(&(all.f_type as u32)));
    // Whoever opens the file meanwhile has us signalled. By default that signal would be fatal.
    if is_remote || control(&file, F_SETSIG, libc::SIGURG).is_err() {
        return Openers::Unknown;
    }
    // The lease ends as the file is closed.
    match control(&file, libc::F_SETLEASE, libc::F_RDLCK) {
        Err(error) if error.kind() == io::ErrorKind::WouldBlock => Openers::Writer,
        // An overlay knows only of those who opened the file through it.
        Ok(())
            if !is_on_overlay(path) && control(&file, libc::F_SETLEASE, libc::F_WRLCK).is_ok() =>
        {
            Openers::Nobody
        }
        _ => Openers::Unknown,
    }
}

fn control(file: &File, command: i32, value: i32) -> io::Result<()> {
    // SAFETY: the descriptor is open, and both commands take a plain number.
    let status = unsafe { libc::fcntl(file.as_raw_fd(), command, value) };
    if status < 0 { Err(io::Error::last_os_error()) } else { Ok(()) }
}
