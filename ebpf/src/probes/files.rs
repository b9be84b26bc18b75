//! From descriptors and mappings to files.

use bytemuck::Zeroable;
use iomold_ebpf::{
    layout::{BackingLayout, FileLayout},
    syscall::{FILE_LAYER, File},
};

use crate::{
    filter,
    kernel::{Task, probe},
    paths::KernelPath,
    ring::{Worth, send},
    setting,
    superblock::{FileSystem, subvolume_of},
};

#[unsafe(no_mangle)]
// SAFETY: `FileLayout` is `Zeroable`.
pub static FILE_LAYOUT: FileLayout = unsafe { core::mem::zeroed() };

#[unsafe(no_mangle)]
static BACKING_LAYOUT: BackingLayout = BackingLayout { user_path: 0 };

/// The member of the kernel's struct at `$address` whose offset is `FILE_LAYOUT.$member`.
macro_rules! member {
    ($address:expr, $member:ident) => {
        $crate::kernel::probe($address, $crate::setting!($crate::files::FILE_LAYOUT.$member))
    };
}
pub(crate) use member;

/// Where a probe runs. A completion may interrupt a thread.
#[derive(Clone, Copy)]
pub enum Context {
    Thread,
    Completion,
}

/// The address of an open file, or zero.
#[inline(always)]
pub fn file_of(task: Task, descriptor: u64) -> u64 {
    let table =
        task.follow(setting!(FILE_LAYOUT.task_files)).follow(setting!(FILE_LAYOUT.files_table));
    if descriptor as u32 >= table.load::<u32>(setting!(FILE_LAYOUT.table_length)) {
        return 0;
    }
    probe(
        table.load::<u64>(setting!(FILE_LAYOUT.table_files)) + 8 * u64::from(descriptor as u32),
        0,
    )
}

/// Fills in all of `found` but its owner and role. Returns false for a socket, a pipe, a device,
/// part of a pseudo file system, or what is outside the filter.
#[inline(always)]
pub fn describe(file: u64, context: Context, found: &mut File) -> bool {
    let (path_at, inode) = (setting!(FILE_LAYOUT.file_path), member!(file, file_inode));
    describe_inode(file, path_at, inode, context, found)
}

/// As [`describe`], for the file of a mapping. Overlayfs maps the file of one of its layers in place
/// of its own, and only that file's path still leads into the overlay.
#[inline(always)]
pub fn describe_mapped(file: u64, found: &mut File) -> bool {
    let (own, user_path_at) = (KernelPath::of_file(file), setting!(BACKING_LAYOUT.user_path));
    let is_of_a_layer = user_path_at != 0
        && own.mount().is_internal()
        && own.file_system().device().is_some()
        && probe::<KernelPath>(file, user_path_at).file_system().is_overlay();
    let path_at = if is_of_a_layer { user_path_at } else { setting!(FILE_LAYOUT.file_path) };
    let inode = probe::<KernelPath>(file, path_at).inode();
    describe_inode(file, path_at, inode, Context::Thread, found)
}

/// `path_at` is where `file` has the path that leads to `inode`.
#[inline(always)]
fn describe_inode(file: u64, path_at: u32, inode: u64, context: Context, found: &mut File) -> bool {
    // SAFETY: the pointer is a reference's.
    let file_system =
        FileSystem(unsafe { describe_file(file, path_at, inode, context as u32, found) });
    if file_system.0 == 0 {
        return false;
    }
    // A subvolume's number means nothing to the agent until it is announced.
    if !file_system.announce(found.device, context) {
        found.device = file_system.number();
    }
    true
}

/// Returns the address of its file system, or zero. Global, so that the verifier checks it once.
///
/// # Safety
///
/// `found` is null or valid for reads and writes.
#[unsafe(no_mangle)]
#[inline(never)]
unsafe extern "C" fn describe_file(
    file: u64,
    path_at: u32,
    inode: u64,
    context: u32,
    found: *mut File,
) -> u64 {
    // SAFETY: the caller vouches for it.
    let found = unsafe { found.as_mut() };
    found
        .and_then(|found| fill_in(file, path_at, inode, context, found))
        .map_or(0, |file_system| file_system.0)
}

#[inline(always)]
fn fill_in(
    file: u64,
    path_at: u32,
    inode: u64,
    context: u32,
    found: &mut File,
) -> Option<FileSystem> {
    const KIND: u16 = 0o170_000;
    const REGULAR: u16 = 0o100_000;
    const FOLDER: u16 = 0o040_000;
    let mode: u16 = member!(inode, inode_mode);
    matches!(mode & KIND, REGULAR | FOLDER).then_some(())?;
    let file_system: FileSystem = member!(inode, inode_super);
    found.device = file_system.device()?;
    (!filter::has_folders() || probe::<KernelPath>(file, path_at).is_chosen(context))
        .then_some(())?;
    if file_system.has_subvolumes(found.device) {
        found.device = subvolume_of(inode);
    }
    found.is_folder = (mode & KIND == FOLDER).into();
    found.inode = member!(inode, inode_number);
    found.size = member!(inode, inode_size);
    found.generation = member!(inode, inode_generation);
    found.position = member!(file, file_position);
    found.flags = member!(file, file_flags);
    Some(file_system)
}

#[inline(always)]
pub fn is_created(file: u64) -> bool {
    const CREATED: u32 = 1 << 20;
    let mode: u32 = member!(file, file_mode);
    mode & CREATED != 0
}

/// To be filled in by [`describe`].
#[inline(always)]
pub fn blank(owner: u64, role: u16) -> File {
    File { owner, role, ..File::zeroed() }
}

#[inline(always)]
pub fn report(file: &File) -> bool {
    send(file, file.device | FILE_LAYER, Worth::Request)
}
