//! Which file system, or which subvolume of one, a file is on.

use aya_ebpf::{
    macros::map,
    maps::{Array, PerCpuArray},
};
use iomold_ebpf::{layout::BtrfsLayout, mounts::Superblock, syscall::FILE_LAYER};

use crate::{
    files::{Context, member},
    kernel::{probe, probe_into},
    mounts::{MOUNT_LAYOUT, mount_member},
    ring::{Worth, send},
    setting,
};

#[unsafe(no_mangle)]
// SAFETY: `BtrfsLayout` is `Zeroable`.
static BTRFS_LAYOUT: BtrfsLayout = unsafe { core::mem::zeroed() };

const PLACE_BITS: u32 = 12;

/// A digest of what each number was last announced as. Numbers that share a place are announced
/// more often than they need be, which does no harm.
#[map]
static SUPERBLOCKS: Array<u64> = Array::with_max_entries(1 << PLACE_BITS, 0);

/// An announcement in the making, for each context. The deepest callers leave no room for it on the stack.
#[map]
static ANNOUNCEMENTS: PerCpuArray<Superblock> = PerCpuArray::with_max_entries(2, 0);

const BTRFS: u32 = 0x9123_683e;
const OVERLAY: u32 = 0x794c_7630;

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

/// A mounted file system: the address of the kernel's `struct super_block`.
#[derive(Clone, Copy, Default)]
#[repr(transparent)]
pub struct FileSystem(pub u64);

impl FileSystem {
    /// Its number, if it holds real files.
    #[inline(always)]
    pub fn device(self) -> Option<u32> {
        const MOUNTED_BY_KERNEL: u32 = 1 << 22;
        let device = self.number();
        // Only those with a made-up number can be pseudo file systems.
        if is_made_up(device) {
            let (magic, flags): (u32, u32) = (self.magic(), member!(self.0, super_flags));
            if device == 0
                || flags & MOUNTED_BY_KERNEL != 0
                || PSEUDO_FILE_SYSTEMS.into_iter().any(|pseudo| pseudo == magic)
            {
                return None;
            }
        }
        Some(device)
    }

    #[inline(always)]
    pub fn number(self) -> u32 {
        member!(self.0, super_device)
    }

    #[inline(always)]
    pub fn is_overlay(self) -> bool {
        self.magic() == OVERLAY
    }

    /// Whether its inode numbers are unique only within a subvolume. `device` is its number.
    #[inline(always)]
    pub fn has_subvolumes(self, device: u32) -> bool {
        is_made_up(device) && setting!(BTRFS_LAYOUT.inode_common) != 0 && self.magic() == BTRFS
    }

    /// Makes sure that the agent knows what `device` stands for. Returns whether it does.
    #[inline(always)]
    pub fn announce(self, device: u32, context: Context) -> bool {
        announce_superblock(self.0, device, context as u32) != 0
    }

    #[inline(always)]
    fn magic(self) -> u32 {
        member!(self.0, super_magic)
    }
}

/// The number that `stat` gives for an inode of a file system that has subvolumes.
#[inline(always)]
pub fn subvolume_of(inode: u64) -> u32 {
    let whole = inode.wrapping_sub(setting!(BTRFS_LAYOUT.inode_common).into());
    let subvolume = probe(whole, setting!(BTRFS_LAYOUT.inode_subvolume));
    probe(subvolume, setting!(BTRFS_LAYOUT.subvolume_device))
}

#[inline(always)]
fn is_made_up(device: u32) -> bool {
    device >> 20 == 0
}

/// Global, so that the verifier checks it once.
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn announce_superblock(address: u64, device: u32, context: u32) -> u32 {
    let place = device.wrapping_mul(0x9e37_79b1) >> (32 - PLACE_BITS);
    let Some(announced) = SUPERBLOCKS.get_ptr_mut(place) else { return 0 };
    let (uuid, name): (u64, u64) =
        (mount_member!(address, super_uuid), mount_member!(address, super_name));
    let digest = (address ^ uuid ^ name).wrapping_add(device.into());
    // SAFETY: the value is an aligned word, and a race only repeats an announcement.
    if unsafe { announced.read_volatile() } == digest {
        return 1;
    }
    // SAFETY: the value is this CPU's and this context's.
    let Some(superblock) = ANNOUNCEMENTS.get_ptr_mut(context).map(|at| unsafe { &mut *at }) else {
        return 0;
    };
    (superblock.device, superblock.file_system) = (device, member!(address, super_device));
    // A disk's file system outlives its superblock. One in memory does not.
    superblock.identity =
        if uuid == 0 && is_made_up(superblock.file_system) { address } else { uuid };
    probe_into(&mut superblock.name, address + u64::from(setting!(MOUNT_LAYOUT.super_name)));
    probe_into(&mut superblock.kind, mount_member!(mount_member!(address, super_type), type_name));
    if !send(superblock, FILE_LAYER, Worth::Detail) {
        return 0;
    }
    // SAFETY: as above. It is written last, so no record on another CPU overtakes the announcement.
    unsafe { announced.write_volatile(digest) };
    1
}
