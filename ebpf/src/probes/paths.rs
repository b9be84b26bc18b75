//! Places in the tree of mounts and folders, and the way from one up to the root.

use aya_ebpf::{
    helpers::generated::{bpf_probe_read_kernel, bpf_probe_read_user_str},
    macros::map,
    maps::PerCpuArray,
};
use bytemuck::Zeroable;
use iomold_ebpf::{
    filter::folder_key,
    syscall::{FILE_LAYER, Root, TEXT_BYTES, Text},
};

use crate::{
    files::{Context, FILE_LAYOUT, member},
    filter,
    kernel::{Task, repeat},
    mounts::Mount,
    opaque,
    ring::{Worth, send},
    setting,
    superblock::{FileSystem, subvolume_of},
};

#[unsafe(no_mangle)]
static ROOT: Root = Root { mount: 0, inode: 0 };

/// One for threads' own contexts, and one for completions, which may interrupt them.
#[map]
static WALKS: PerCpuArray<Walk> = PerCpuArray::with_max_entries(2, 0);

/// Each step reports a part of a name, or goes up one folder or mount.
const MAX_STEPS: u32 = 1024;

/// As in the kernel's `struct path`.
#[repr(C)]
#[derive(Clone, Copy, Default)]
pub struct KernelPath {
    /// A `struct vfsmount`.
    view: u64,
    entry: u64,
}

impl KernelPath {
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

    #[inline(always)]
    pub fn top_of(mount: Mount) -> Self {
        Self { view: mount.view(), entry: member!(mount.view(), view_root) }
    }

    #[inline(always)]
    pub fn mount(self) -> Mount {
        Mount::of_view(self.view)
    }

    #[inline(always)]
    pub fn file_system(self) -> FileSystem {
        member!(self.entry, entry_super)
    }

    /// The address of its inode.
    #[inline(always)]
    pub fn inode(self) -> u64 {
        member!(self.entry, entry_inode)
    }

    #[inline(always)]
    pub fn inode_number(self) -> u64 {
        inode_number(self.entry)
    }

    #[inline(always)]
    pub fn parent_inode_number(self) -> u64 {
        inode_number(member!(self.entry, entry_parent))
    }

    /// Whether it is one of the chosen folders or below one.
    #[inline(always)]
    pub fn is_chosen(self, mut context: u32) -> bool {
        let Some(walk) = Walk::of(context) else { return false };
        walk.is_done = false;
        walk.enter(self, Way::AcrossMounts);
        repeat(MAX_STEPS, look_for_chosen, &mut context);
        // A bind mount, such as a container's volume, hides the folders above its own.
        if !opaque(&walk.is_done) {
            walk.enter(Self::top_of(self.mount()), Way::WithinFileSystem);
            repeat(MAX_STEPS, look_for_chosen, &mut context);
        }
        opaque(&walk.is_done)
    }

    /// The id of the mount that holds the first name of its path.
    #[inline(always)]
    pub fn top_mount(self) -> u32 {
        let Some(walk) = Walk::of(Context::Thread as u32) else { return 0 };
        walk.enter(self, Way::AcrossMounts);
        walk.top_mount = self.mount().id();
        repeat(MAX_STEPS, look_for_top, &mut (Context::Thread as u32));
        opaque(&walk.top_mount)
    }
}

#[inline(always)]
fn inode_number(entry: u64) -> u64 {
    member!(member!(entry, entry_inode), inode_number)
}

/// Where a walk ends.
#[derive(Clone, Copy)]
pub enum Way {
    /// At the agent's root, or at that of another namespace.
    AcrossMounts,
    /// At the root of the file system that it starts in, mounted or not.
    WithinFileSystem,
}

/// A way up to the root.
#[repr(C)]
pub struct Walk {
    written: [u8; 4096],
    text: Text,
    place: KernelPath,
    /// The entry at which it leaves the mount, if it is to.
    mount_root: u64,
    /// What is left of the name being reported.
    name: u64,
    name_bytes: u64,
    device: u32,
    top_mount: u32,
    has_subvolumes: bool,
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
    pub fn report(&mut self, start: KernelPath, way: Way, tid: u32, role: u8) -> bool {
        self.text = Text { tid, role, ..Text::zeroed() };
        self.enter(start, way);
        // Even a path with no names at all makes one record.
        self.is_done = !self.report_part();
        if !self.is_done {
            repeat(MAX_STEPS, report_next, &mut (Context::Thread as u32));
        }
        opaque(&self.place.entry) == 0
    }

    /// As [`Self::report`], with nothing that the caller wrote.
    #[inline(always)]
    pub fn report_way(&mut self, start: KernelPath, way: Way, tid: u32, role: u8) -> bool {
        self.name_bytes = 0;
        self.report(start, way, tid, role)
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
    fn enter(&mut self, place: KernelPath, way: Way) {
        self.place = place;
        (self.mount_root, self.is_in_root_mount) = match way {
            Way::AcrossMounts => (
                member!(place.view, view_root),
                u64::from(place.mount().id()) == setting!(ROOT.mount),
            ),
            Way::WithinFileSystem => (0, false),
        };
        self.device = place.file_system().number();
        self.has_subvolumes = place.file_system().has_subvolumes(self.device);
    }

    /// Returns the entry that it has left if that has a name, or else zero. Past the root, the
    /// place's entry is zero.
    #[inline(always)]
    fn go_up(&mut self) -> u64 {
        let entry = self.place.entry;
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
        let mount = self.place.mount();
        let parent = mount.parent();
        if parent == mount {
            self.place.entry = 0;
        } else {
            self.enter(KernelPath { view: parent.view(), entry: mount.point() }, Way::AcrossMounts);
        }
        0
    }
}

extern "C" fn look_for_chosen(_: u64, context: &mut u32) -> i64 {
    let Some(walk) = Walk::of(*context) else { return 1 };
    let inode = walk.place.inode();
    let device = if walk.has_subvolumes { subvolume_of(inode) } else { walk.device };
    if filter::is_chosen_folder(folder_key(device, member!(inode, inode_number))) {
        walk.is_done = true;
        return 1;
    }
    walk.go_up();
    (walk.place.entry == 0).into()
}

extern "C" fn look_for_top(_: u64, context: &mut u32) -> i64 {
    let Some(walk) = Walk::of(*context) else { return 1 };
    if walk.go_up() != 0 {
        walk.top_mount = walk.place.mount().id();
    }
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
