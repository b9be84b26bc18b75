//! How block devices lie on each other and on files.

use std::{
    fs::{self, File, OpenOptions},
    io::{self, ErrorKind},
    os::{fd::AsRawFd, unix::fs::OpenOptionsExt},
    path::{Path, PathBuf},
};

use linux_raw_sys::loop_device::{LOOP_GET_STATUS64, loop_info64};

use super::{
    identity::{Identity, Overlap},
    objection::Objection,
};

/// A loop device that is attached.
#[derive(Debug)]
pub(super) struct Loop {
    pub(super) name: String,
    pub(super) number: u64,
    /// What it lies on, or why that is not known.
    pub(super) backing: Result<Identity, String>,
}

pub(super) fn loops() -> Result<Vec<Loop>, Objection> {
    let disks = fs::read_dir("/sys/block").map_err(|error| unreadable("/sys/block", &error))?;
    let mut loops = Vec::new();
    for disk in disks.flatten() {
        let folder = disk.path();
        let is_attached = || folder.join("loop").exists();
        if !is_attached() {
            continue;
        }
        let Some(number) = number_in(&folder) else { continue };
        let name = name_of(&folder);
        let backing = open_node(&name, number, 0).and_then(|device| backing_of(&device));
        // It may have been detached in the meantime.
        if backing.is_ok() || is_attached() {
            let backing = backing.map_err(|error| format!("/dev/{name} cannot be read: {error}"));
            loops.push(Loop { name, number, backing });
        }
    }
    Ok(loops)
}

/// Adds to `overlap` the partitions of a device, its disk, and all that lies under it.
///
/// A volume claims the devices under it, so the kernel keeps those from being mounted. A loop
/// device does not, so they are claimed here.
pub(super) fn descend(
    number: u64,
    loops: &[Loop],
    overlap: &mut Overlap,
    claims: &mut Vec<File>,
) -> Result<(), Objection> {
    let folder = folder_of(number)?;
    let disk = match folder.parent() {
        Some(disk) if is_partition(&folder) => disk,
        _ => &folder,
    };
    let disk_number = number_in(disk).unwrap_or(number);
    overlap.add(Identity::Device(number));
    overlap.add(Identity::Device(disk_number));
    for partition in entries(&folder).filter(|entry| is_partition(entry)) {
        if let Some(number) = number_in(&partition) {
            overlap.add(Identity::Device(number));
        }
    }

    for lower in entries(&disk.join("slaves")).filter_map(|entry| number_in(&entry)) {
        descend(lower, loops, overlap, claims)?;
    }
    let Some(own) = loops.iter().find(|one| one.number == disk_number) else { return Ok(()) };
    match own.backing.clone().map_err(Objection::Unknown)? {
        Identity::Device(lower) => {
            claims.push(claim(lower)?);
            descend(lower, loops, overlap, claims)
        }
        file @ Identity::File { .. } => {
            overlap.add(file);
            Ok(())
        }
    }
}

fn claim(number: u64) -> Result<File, Objection> {
    let name = name_of(&folder_of(number)?);
    open_node(&name, number, libc::O_EXCL).map_err(|error| {
        if error.kind() == ErrorKind::ResourceBusy {
            Objection::InUse(format!("a mount, a volume or a program on /dev/{name}, under it"))
        } else {
            unreadable(&format!("/dev/{name}"), &error)
        }
    })
}

fn backing_of(device: &File) -> io::Result<Identity> {
    // SAFETY: it holds only integers, for which zero is valid.
    let mut status: loop_info64 = unsafe { std::mem::zeroed() };
    // It fits in 16 bits, and so in the type that each C library has for requests.
    let request = (LOOP_GET_STATUS64 as u16).into();
    // SAFETY: the descriptor is open, and this request writes one `loop_info64`.
    if unsafe { libc::ioctl(device.as_raw_fd(), request, &raw mut status) } < 0 {
        return Err(io::Error::last_os_error());
    }
    Ok(match status.lo_rdevice {
        0 => Identity::File { device: status.lo_device, inode: status.lo_inode },
        number => Identity::Device(number),
    })
}

/// In a container, a node of that name may be another device.
fn open_node(name: &str, number: u64, flags: i32) -> io::Result<File> {
    let path = format!("/dev/{name}");
    if Identity::of(&fs::metadata(&path)?) != Identity::Device(number) {
        return Err(io::Error::other("it is another device here"));
    }
    OpenOptions::new().read(true).custom_flags(flags).open(path)
}

/// A device's folder in sysfs, which the functions below take.
fn folder_of(number: u64) -> Result<PathBuf, Objection> {
    let link = format!("/sys/dev/block/{}:{}", libc::major(number), libc::minor(number));
    fs::canonicalize(&link).map_err(|error| unreadable(&link, &error))
}

fn number_in(folder: &Path) -> Option<u64> {
    let number = fs::read_to_string(folder.join("dev")).ok()?;
    let (major, minor) = number.trim().split_once(':')?;
    Some(libc::makedev(major.parse().ok()?, minor.parse().ok()?))
}

/// sysfs writes the slash in a name such as `cciss/c0d0` as `!`.
fn name_of(folder: &Path) -> String {
    folder.file_name().unwrap_or_default().to_string_lossy().replace('!', "/")
}

fn is_partition(folder: &Path) -> bool {
    folder.join("partition").exists()
}

fn entries(folder: &Path) -> impl Iterator<Item = PathBuf> + use<> {
    fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path())
}

fn unreadable(path: &str, error: &io::Error) -> Objection {
    Objection::Unknown(format!("{path} cannot be read: {error}"))
}
