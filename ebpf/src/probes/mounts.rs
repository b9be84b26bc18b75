//! Lists a mount namespace's mounts whenever they have changed.

use aya_ebpf::{
    macros::map,
    maps::{LruHashMap, PerCpuArray},
};
use iomold_ebpf::{
    layout::MountLayout,
    mounts::{MAX_LISTED_MOUNTS, MOUNT_POINT, MOUNTED_FOLDER, Mounted, MountsListed},
    syscall::FILE_LAYER,
};

use crate::{
    files::{Context, FILE_LAYOUT, member},
    kernel::{Task, probe, repeat},
    opaque,
    paths::{KernelPath, Walk, Way},
    ring::{self, Worth, send},
    setting,
};

#[unsafe(no_mangle)]
// SAFETY: `MountLayout` is `Zeroable`.
pub static MOUNT_LAYOUT: MountLayout = unsafe { core::mem::zeroed() };

/// As [`member`], with an offset from `MOUNT_LAYOUT`.
macro_rules! mount_member {
    ($address:expr, $member:ident) => {
        $crate::kernel::probe($address, $crate::setting!($crate::mounts::MOUNT_LAYOUT.$member))
    };
}
pub(crate) use mount_member;

/// The version of each namespace that the agent has been told of. The agent sizes it.
#[map]
static LISTED: LruHashMap<u32, u64> = LruHashMap::with_max_entries(1, 0);

#[map]
static TOURS: PerCpuArray<Tour> = PerCpuArray::with_max_entries(1, 0);

/// A listing takes about this many records for each mount.
const RECORDS_PER_MOUNT: u32 = 12;

/// The address of the kernel's `struct mount`.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
#[repr(transparent)]
pub struct Mount(u64);

impl Mount {
    /// The one that holds this `struct vfsmount`.
    #[inline(always)]
    pub fn of_view(view: u64) -> Self {
        Self(view.wrapping_sub(setting!(FILE_LAYOUT.mount_view).into()))
    }

    #[inline(always)]
    pub fn view(self) -> u64 {
        self.0.wrapping_add(setting!(FILE_LAYOUT.mount_view).into())
    }

    #[inline(always)]
    pub fn id(self) -> u32 {
        member!(self.0, mount_id)
    }

    /// The topmost is its own parent.
    #[inline(always)]
    pub fn parent(self) -> Self {
        member!(self.0, mount_parent)
    }

    /// The entry of its parent that it covers.
    #[inline(always)]
    pub fn point(self) -> u64 {
        member!(self.0, mount_point)
    }

    /// Whether the kernel keeps it for itself, outside all namespaces.
    #[inline(always)]
    pub fn is_internal(self) -> bool {
        const INTERNAL: i64 = -22;
        let namespace: i64 = mount_member!(self.0, mount_namespace);
        namespace == INTERNAL
    }

    #[inline(always)]
    fn first_child(self) -> Option<Self> {
        self.child_at(mount_member!(self.0, mount_children))
    }

    #[inline(always)]
    fn next_sibling(self) -> Option<Self> {
        self.parent().child_at(mount_member!(self.0, mount_siblings))
    }

    /// The child that has this link of the circular list of children, unless it is the list's head.
    #[inline(always)]
    fn child_at(self, link: u64) -> Option<Self> {
        let head = self.0.wrapping_add(setting!(MOUNT_LAYOUT.mount_children).into());
        (link != head)
            .then(|| Self(link.wrapping_sub(setting!(MOUNT_LAYOUT.mount_siblings).into())))
    }
}

/// A visit to each mount, depth first.
#[repr(C)]
struct Tour {
    root: Mount,
    at: Mount,
    /// The record for `at`.
    mounted: Mounted,
    /// It has come back up to `at`, which has been listed with all that is below it.
    is_returning: bool,
    is_complete: bool,
}

impl Tour {
    #[inline(always)]
    fn own() -> Option<&'static mut Self> {
        // SAFETY: the value is this CPU's, and only a thread's own context uses it.
        TOURS.get_ptr_mut(0).map(|tour| unsafe { &mut *tour })
    }
}

/// Tells the agent of the current thread's mounts, unless it knows them. Global, so that the
/// verifier checks it once.
#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn report_changed_mounts(namespace: u64) -> u32 {
    let (number, version): (u32, u64) =
        (member!(namespace, namespace_inode), version_of(namespace));
    // SAFETY: the value is a word that stays readable while this program runs.
    if LISTED.get_ptr(number).is_some_and(|listed| unsafe { *listed } == version) {
        return 0;
    }
    // No lock is held, so a listing counts only if nothing has changed meanwhile.
    let is_complete = list(namespace) && version_of(namespace) == version;
    end_listing(number, version, is_complete.into())
}

/// A function of its own, so that its stack does not add to the listing's.
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn end_listing(number: u32, version: u64, is_complete: u32) -> u32 {
    let top = KernelPath::root_of(Task::current()).top_mount();
    let listed = MountsListed { namespace: number, top, is_complete };
    // It is marked last, so that no call on another CPU overtakes the listing.
    if send(&listed, FILE_LAYER, Worth::Detail) {
        let _ = LISTED.insert(number, version, 0);
    }
    0
}

/// Changes with every mount and unmount, and when another namespace gets the same inode number.
#[inline(always)]
fn version_of(namespace: u64) -> u64 {
    let serial: u64 = mount_member!(namespace, namespace_serial);
    serial << 32 ^ probe::<u64>(namespace, setting!(MOUNT_LAYOUT.namespace_change))
}

/// Returns whether all got through.
#[inline(always)]
fn list(namespace: u64) -> bool {
    let Some(tour) = Tour::own() else { return false };
    let mounts: u32 = mount_member!(namespace, namespace_mounts);
    // Half of what is free is left for the calls themselves.
    if mounts > MAX_LISTED_MOUNTS || ring::free_slots() < u64::from(2 * RECORDS_PER_MOUNT * mounts)
    {
        return false;
    }
    let root = mount_member!(namespace, namespace_root);
    (tour.root, tour.at, tour.mounted.index) = (root, root, 0);
    (tour.is_returning, tour.is_complete) = (false, false);
    repeat(2 * MAX_LISTED_MOUNTS, visit_next, &mut 0);
    opaque(&tour.is_complete)
}

extern "C" fn visit_next(_: u64, _: &mut u32) -> i64 {
    let Some(tour) = Tour::own() else { return 1 };
    if !tour.is_returning {
        if report_mount() == 0 {
            return 1;
        }
        tour.mounted.index += 1;
        if let Some(child) = tour.at.first_child() {
            tour.at = child;
            return 0;
        }
    }
    if tour.at == tour.root {
        tour.is_complete = true;
        return 1;
    }
    let sibling = tour.at.next_sibling();
    (tour.at, tour.is_returning) = (sibling.unwrap_or(tour.at.parent()), sibling.is_none());
    0
}

/// Reports the mount that the tour is at. Returns 0 unless all got through. Global, so that the verifier checks it once.
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn report_mount() -> u32 {
    let Some(walk) = Walk::of(Context::Thread as u32) else { return 0 };
    let Some(Tour { at: mount, mounted, .. }) = Tour::own() else { return 0 };
    let top = KernelPath::top_of(*mount);
    let device = top.file_system().device().unwrap_or(0);
    if device != 0 && !top.file_system().announce(device, Context::Thread) {
        return 0;
    }
    (mounted.id, mounted.parent, mounted.device) = (mount.id(), mount.parent().id(), device);
    let is_whole = send(mounted, FILE_LAYER, Worth::Detail)
        && walk.report_way(top, Way::AcrossMounts, 0, MOUNT_POINT)
        && walk.report_way(top, Way::WithinFileSystem, 0, MOUNTED_FOLDER);
    is_whole.into()
}
