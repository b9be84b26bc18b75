//! From descriptors to files, and from files to their paths.

use aya_ebpf::{
    helpers::generated::{bpf_probe_read_kernel, bpf_probe_read_user_str},
    macros::map,
    maps::PerCpuArray,
};
use bytemuck::Zeroable;
use iomold_ebpf::{
    filter::folder_key,
    layout::FileLayout,
    syscall::{FILE_LAYER, File, Root, TEXT_BYTES, Text},
};

use crate::{
    filter,
    kernel::{Task, probe, repeat},
    opaque,
    ring::{Worth, send},
    setting,
};

#[unsafe(no_mangle)]
// SAFETY: `FileLayout` is `Zeroable`.
pub static FILE_LAYOUT: FileLayout = unsafe { core::mem::zeroed() };

#[unsafe(no_mangle)]
static ROOT: Root = Root { mount: 0, inode: 0 };

/// The member of the kernel's struct at `$address` whose offset is `FILE_LAYOUT.$member`.
macro_rules! member {
    ($address:expr, $member:ident) => {
        $crate::kernel::probe($address, $crate::setting!($crate::files::FILE_LAYOUT.$member))
    };
}
pub(crate) use member;

/// One for threads' own contexts, and one for completions, which may interrupt them.
#[map]
static WALKS: PerCpuArray<Walk> = PerCpuArray::with_max_entries(2, 0);

#[derive(Clone, Copy)]
pub enum Context {
    Thread,
    Completion,
}

/// Each step reports a part of a name, or goes up one folder or mount.
const MAX_STEPS: u32 = 1024;

/// The kernel shows its own state through these, by their magic numbers.
const PSEUDO_FILE_SYSTEMS: [u32; 16] = [
    0x9fa0,      // proc
    0x6265_6572, // sysfs
    0x0027_e0eb, // cgroup
    0x6367_7270, // cgroup2
    0x6462_6720, // debugfs
    0x7472_6163, // tracefs
    0x7363_6673, // securityfs
    0xcafe_4a11, // bpf
    0x6265_6570, // configfs
    0xde5e_81e4, // efivarfs
    0xf97c_ff8c, // selinuxfs
    0x0000_1cd1, // devpts
    0x1980_0202, // mqueue
    0x4249_4e4d, // binfmt_misc
    0x6759_6969, // rpc_pipefs
    0x6e66_7364, // nfsd
];

/// A place in the tree of mounts and folders, as in the kernel's `struct path`.
#[repr(C)]
#[derive(Clone, Copy, Default)]
pub struct Place {
    mount: u64,
    entry: u64,
}

impl Place {
    #[inline(always)]
    pub fn of_file(file: u64) -> Self {
        member!(file, file_path)
    }

    #[inline(always)]
    pub fn root_of(task: Task) -> Self {
        member!(task.load(setting!(FILE_LAYOUT.task_places)), places_root)
    }

    #[inline(always)]
    pub fn working_folder_of(task: Task) -> Self {
        member!(task.load(setting!(FILE_LAYOUT.task_places)), places_working)
    }

    /// Its file system's number, if that holds real files.
    #[inline(always)]
    pub fn device(self) -> Option<u32> {
        real_device(member!(self.entry, entry_super))
    }

    #[inline(always)]
    pub fn inode(self) -> u64 {
        inode_number(self.entry)
    }

    #[inline(always)]
    pub fn parent_inode(self) -> u64 {
        inode_number(member!(self.entry, entry_parent))
    }

    /// Whether it is one of the chosen folders or below one.
    #[inline(always)]
    fn is_chosen(self, mut context: u32) -> bool {
        let Some(walk) = Walk::of(context) else { return false };
        walk.enter(self);
        walk.is_done = false;
        repeat(MAX_STEPS, look_for_chosen, &mut context);
        opaque(&walk.is_done)
    }
}

#[inline(always)]
fn inode_number(entry: u64) -> u64 {
    member!(member!(entry, entry_inode), inode_number)
}

#[inline(always)]
fn real_device(file_system: u64) -> Option<u32> {
    const MOUNTED_BY_KERNEL: u32 = 1 << 22;
    let device: u32 = member!(file_system, super_device);
    // Only those with a made-up number can be pseudo file systems.
    if device >> 20 == 0 {
        let (magic, flags): (u32, u32) =
            (member!(file_system, super_magic), member!(file_system, super_flags));
        if device == 0
            || flags & MOUNTED_BY_KERNEL != 0
            || PSEUDO_FILE_SYSTEMS.into_iter().any(|pseudo| pseudo == magic)
        {
            return None;
        }
    }
    Some(device)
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
    // SAFETY: the pointer is a reference's.
    unsafe { describe_file(file, context as u32, found) != 0 }
}

/// Global, so that the verifier checks it once.
///
/// # Safety
///
/// `found` is null or valid for reads and writes.
#[unsafe(no_mangle)]
#[inline(never)]
unsafe extern "C" fn describe_file(file: u64, context: u32, found: *mut File) -> u32 {
    // SAFETY: the caller vouches for it.
    unsafe { found.as_mut() }.and_then(|found| fill_in(file, context, found)).is_some().into()
}

#[inline(always)]
fn fill_in(file: u64, context: u32, found: &mut File) -> Option<()> {
    const KIND: u16 = 0o170_000;
    const REGULAR: u16 = 0o100_000;
    const FOLDER: u16 = 0o040_000;
    let inode: u64 = member!(file, file_inode);
    let mode: u16 = member!(inode, inode_mode);
    matches!(mode & KIND, REGULAR | FOLDER).then_some(())?;
    found.device = real_device(member!(inode, inode_super))?;
    (!filter::has_folders() || Place::of_file(file).is_chosen(context)).then_some(())?;
    found.is_folder = (mode & KIND == FOLDER).into();
    found.inode = member!(inode, inode_number);
    found.size = member!(inode, inode_size);
    found.generation = member!(inode, inode_generation);
    found.position = member!(file, file_position);
    found.flags = member!(file, file_flags);
    Some(())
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

/// A way up to the root.
#[repr(C)]
pub struct Walk {
    written: [u8; 4096],
    text: Text,
    place: Place,
    mount_root: u64,
    /// What is left of the name being reported.
    name: u64,
    name_bytes: u64,
    device: u32,
    is_in_root_mount: bool,
    is_done: bool,
}

impl Walk {
    #[inline(always)]
    pub fn of(context: u32) -> Option<&'static mut Self> {
        // SAFETY: the value is this CPU's and this context's.
        WALKS.get_ptr_mut(context).map(|walk| unsafe { &mut *walk })
    }

    /// Fetches a path from the caller, and returns its first eight bytes. No path is an empty one.
    #[inline(always)]
    pub fn read_written(&mut self, address: u64) -> [u8; 8] {
        self.written[..8].fill(0);
        // SAFETY: the pointer and the size are those of `written`; the helper checks the address.
        let length = unsafe {
            bpf_probe_read_user_str(self.written.as_mut_ptr().cast(), 4096, address as *const _)
        };
        (self.name, self.name_bytes) = (self.written.as_ptr() as u64, (length - 1).max(0) as u64);
        core::array::from_fn(|index| self.written[index])
    }

    /// Reports what was last read, and then the way from `start` up. Returns whether all got through.
    #[inline(always)]
    pub fn report(&mut self, start: Place, tid: u32, role: u8) -> bool {
        self.text = Text { tid, role, ..Text::zeroed() };
        self.enter(start);
        // Even a path with no names at all makes one record.
        self.is_done = !self.report_part();
        if !self.is_done {
            repeat(MAX_STEPS, report_next, &mut (Context::Thread as u32));
        }
        opaque(&self.place.entry) == 0
    }

    #[inline(always)]
    fn report_part(&mut self) -> bool {
        let length = opaque(&self.name_bytes).min(TEXT_BYTES as u64);
        // SAFETY: the length is at most that of `bytes`; the helper checks the address.
        unsafe {
            bpf_probe_read_kernel(
                self.text.bytes.as_mut_ptr().cast(),
                length as u32,
                self.name as *const _,
            )
        };
        self.text.length = length as u8;
        (self.name, self.name_bytes) = (self.name + length, self.name_bytes - length);
        let is_sent = send(&self.text, self.device | FILE_LAYER, Worth::Detail);
        self.text.begins_name = 0;
        is_sent
    }

    #[inline(always)]
    fn enter(&mut self, place: Place) {
        self.place = place;
        self.mount_root = member!(place.mount, view_root);
        let mount = place.mount.wrapping_sub(setting!(FILE_LAYOUT.mount_view).into());
        let id: u32 = member!(mount, mount_id);
        self.is_in_root_mount = u64::from(id) == setting!(ROOT.mount);
        self.device = member!(member!(place.entry, entry_super), super_device);
    }

    /// Returns the entry that it has left if that has a name, or else zero. Past the root, the
    /// place's entry is zero.
    #[inline(always)]
    fn go_up(&mut self) -> u64 {
        let Place { mount: view, entry } = self.place;
        let is_root = || match setting!(ROOT.inode) {
            0 => entry == self.mount_root,
            root => inode_number(entry) == root,
        };
        if self.is_in_root_mount && is_root() {
            self.place.entry = 0;
            return 0;
        }
        if entry != self.mount_root {
            let parent = member!(entry, entry_parent);
            self.place.entry = if parent == entry { 0 } else { parent };
            return entry;
        }
        let offset = u64::from(setting!(FILE_LAYOUT.mount_view));
        let mount = view.wrapping_sub(offset);
        let parent: u64 = member!(mount, mount_parent);
        if parent == mount {
            self.place.entry = 0;
        } else {
            self.enter(Place {
                mount: parent.wrapping_add(offset),
                entry: member!(mount, mount_point),
            });
        }
        0
    }
}

extern "C" fn look_for_chosen(_: u64, context: &mut u32) -> i64 {
    let Some(walk) = Walk::of(*context) else { return 1 };
    if filter::is_chosen_folder(folder_key(walk.device, inode_number(walk.place.entry))) {
        walk.is_done = true;
        return 1;
    }
    walk.go_up();
    (walk.place.entry == 0).into()
}

extern "C" fn report_next(_: u64, context: &mut u32) -> i64 {
    let Some(walk) = Walk::of(*context) else { return 1 };
    if walk.name_bytes == 0 {
        if walk.place.entry == 0 {
            return 1;
        }
        let entry = walk.go_up();
        if entry == 0 {
            return 0;
        }
        let length: u32 = member!(entry, entry_name_length);
        (walk.name, walk.name_bytes) = (member!(entry, entry_name), length.min(255).into());
        walk.text.begins_name = 1;
    }
    if walk.report_part() {
        return 0;
    }
    walk.place.entry = 1;
    1
}
