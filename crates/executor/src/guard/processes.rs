//! Finds a process that writes to a target, such as a virtual machine.

use iomold_units::printable;
use procfs::process::{FDPermissions, FDTarget, MMPermissions, MMapPath, Process};

use super::{
    identity::{Identity, Overlap},
    objection::Objection,
};

/// Only root sees other users' processes.
pub(super) fn writer_of(overlap: &Overlap) -> Result<Option<String>, Objection> {
    let hidden = |error| Objection::Unknown(format!("/proc cannot be read: {error}"));
    let own = Process::myself().map_err(hidden)?;
    let ancestors = ancestors_of(&own);
    for process in procfs::process::all_processes().map_err(hidden)?.flatten() {
        // A script that has set up a loop device for this replay may well still hold its file.
        let is_excused =
            |file: Identity| overlap.is_file_under_target(file) && ancestors.contains(&process.pid);
        let is_writer = || {
            open_for_writing(&process).any(|file| overlap.has(file) && !is_excused(file))
                || has_mapped(&process, overlap)
        };
        if process.pid != own.pid && is_writer() {
            let name = process.stat().map(|stat| printable(&stat.comm)).unwrap_or_default();
            return Ok(Some(format!("process {} ({name})", process.pid)));
        }
    }
    Ok(None)
}

fn ancestors_of(process: &Process) -> Vec<i32> {
    let mut ancestors = Vec::new();
    let mut stat = process.stat();
    while let Ok(parent) = stat.map(|stat| stat.ppid)
        && !ancestors.contains(&parent)
    {
        ancestors.push(parent);
        stat = Process::new(parent).and_then(|parent| parent.stat());
    }
    ancestors
}

fn open_for_writing(process: &Process) -> impl Iterator<Item = Identity> {
    process
        .fd()
        .into_iter()
        .flatten()
        .flatten()
        .filter(|open| open.mode().contains(FDPermissions::WRITE))
        .filter(|open| matches!(open.target, FDTarget::Path(_)))
        .filter_map(|open| Identity::at(&format!("/proc/{}/fd/{}", process.pid, open.fd)))
}

/// A mapping outlives the descriptor that it was made from.
fn has_mapped(process: &Process, overlap: &Overlap) -> bool {
    for map in process.maps().into_iter().flatten() {
        let is_writable = map.perms.contains(MMPermissions::SHARED | MMPermissions::WRITE);
        if !is_writable || !matches!(map.pathname, MMapPath::Path(_)) {
            continue;
        }
        // Only root may follow the link. The numbers in the list are wrong for a device, and on btrfs.
        let (start, end) = map.address;
        let link = format!("/proc/{}/map_files/{start:x}-{end:x}", process.pid);
        let device = libc::makedev(map.dev.0.cast_unsigned(), map.dev.1.cast_unsigned());
        if overlap.has(Identity::at(&link).unwrap_or(Identity::File { device, inode: map.inode })) {
            return true;
        }
    }
    false
}
