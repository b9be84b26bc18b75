//! Typed views of kernel structs, at the offsets in [`Layout`].

use aya_ebpf::helpers::{
    bpf_get_current_task_btf, bpf_loop, bpf_probe_read_kernel, bpf_probe_read_kernel_buf,
    bpf_probe_read_user, bpf_task_pt_regs,
};
use iomold_ebpf::layout::Layout;

use crate::setting;

#[unsafe(no_mangle)]
// SAFETY: `Layout` is `Zeroable`.
pub static LAYOUT: Layout = unsafe { core::mem::zeroed() };

/// The bit of [`Registers::mode`] that tells a 64-bit program from a 32-bit one, if it is set for
/// the former on this architecture.
#[unsafe(no_mangle)]
static NATIVE_MODE: u8 = 0;
const MODE_BIT: u8 = 0x10;

/// An address whose type the verifier knows. Loads through a null one give zero.
#[derive(Clone, Copy)]
#[repr(transparent)]
pub struct Pointer(*const u8);

impl Pointer {
    #[inline(always)]
    pub fn follow(self, offset: u32) -> Self {
        self.load(offset)
    }

    #[inline(always)]
    pub fn load<T: Copy>(self, offset: u32) -> T {
        // SAFETY: the verifier admits the load only if the struct has such a member at this
        // offset, and the kernel turns a fault into zero.
        unsafe { self.0.add(offset as usize).cast::<T>().read_volatile() }
    }
}

/// The slower read, for addresses that the verifier has lost track of.
#[inline(always)]
pub fn probe<T: Default>(address: u64, offset: u32) -> T {
    // SAFETY: the helper checks the address, and `T` is made of integers at every call.
    unsafe { bpf_probe_read_kernel((address + u64::from(offset)) as *const T) }.unwrap_or_default()
}

/// As [`probe`], without a copy on the stack.
#[inline(always)]
pub fn probe_into<const BYTES: usize>(bytes: &mut [u8; BYTES], address: u64) {
    // SAFETY: the helper checks the address, and leaves zeros if that is bad.
    let _ = unsafe { bpf_probe_read_kernel_buf(address as *const u8, bytes) };
}

/// From the current thread's own memory. What is not resident reads as zeros.
#[inline(always)]
pub fn from_user<T: Default>(address: u64) -> T {
    // SAFETY: the helper checks the address, and `T` is made of integers at every call.
    unsafe { bpf_probe_read_user(address as *const T) }.unwrap_or_default()
}

/// Calls `step` up to so many times, until it returns 1. The verifier checks it only once.
#[inline(always)]
pub fn repeat<T>(times: u32, step: extern "C" fn(u64, &mut T) -> i64, state: &mut T) {
    // SAFETY: `step` has the signature that the helper calls, and `state` is on the stack.
    unsafe { bpf_loop(times, step as *mut _, core::ptr::from_mut(state).cast(), 0) };
}

macro_rules! views {
    ($($view:ident { $($member:ident: $type:ty = $offset:ident,)* })*) => {$(
        #[derive(Clone, Copy)]
        #[repr(transparent)]
        pub struct $view(Pointer);

        impl $view {
            $(#[inline(always)]
            pub fn $member(self) -> $type {
                self.0.load(setting!(LAYOUT.$offset))
            })*
        }
    )*};
}

views! {
    Request {
        queue: Queue = request_queue,
        hardware_queue: HardwareQueue = request_hardware_queue,
        opf: u32 = request_opf,
        tag: i32 = request_tag,
        scheduler_tag: i32 = request_scheduler_tag,
        bytes: u32 = request_bytes,
        sector: u64 = request_sector,
        first_bio: Bio = request_first_bio,
        start_ns: u64 = request_start_ns,
        deadline: u64 = request_deadline,
    }
    HardwareQueue {
        tags: Tags = hardware_queue_tags,
        scheduler_tags: Tags = hardware_queue_scheduler_tags,
    }
    Tags {
        requests: u64 = tags_requests,
    }
    Queue {
        disk: Disk = queue_disk,
        mq_ops: u64 = queue_mq_ops,
    }
    Disk {
        major: u32 = disk_major,
        minor: u32 = disk_minor,
        queue: Queue = disk_queue,
        sequence: u64 = disk_sequence,
    }
    BlockDevice {
        number: u32 = device_number,
        start_sector: u64 = device_start_sector,
        disk: Disk = device_disk,
    }
    Bio {
        next: Bio = bio_next,
        device: BlockDevice = bio_device,
        opf: u32 = bio_opf,
        status: u8 = bio_status,
        sector: u64 = bio_sector,
        bytes: u32 = bio_bytes,
        private: u64 = bio_private,
        group: Group = bio_group,
    }
    Group {
        blkcg: Blkcg = group_blkcg,
    }
    Blkcg {
        cgroup: Cgroup = blkcg_cgroup,
    }
    Task {
        flags: u32 = task_flags,
        tid: u32 = task_tid,
        pid: u32 = task_pid,
        leader: Task = task_leader,
        cgroups: Cgroups = task_cgroups,
        thread: u64 = task_thread,
    }
    Registers {
        raw_call: u32 = registers_call,
        mode: u8 = registers_mode,
    }
    Cgroups {
        unified: Cgroup = cgroups_unified,
    }
    Cgroup {
        node: Node = cgroup_node,
        level: u32 = cgroup_level,
        root: CgroupRoot = cgroup_root,
        parent_state: CgroupState = cgroup_parent_state,
    }
    CgroupState {
        cgroup: Cgroup = state_cgroup,
    }
    CgroupRoot {
        hierarchy: u32 = root_hierarchy,
    }
    Node {
        id: u64 = node_id,
    }
}

impl Request {
    #[inline(always)]
    pub fn at(address: *const u8) -> Self {
        Self(Pointer(address))
    }

    #[inline(always)]
    pub fn address(self) -> u64 {
        self.0.0 as u64
    }

    #[inline(always)]
    pub fn op(self) -> u32 {
        self.opf() & ((1 << setting!(LAYOUT.op_bits)) - 1)
    }

    /// The bio that this flush was started for. A flush has no bio, but borrows the tag of the
    /// first request that waits for it.
    #[inline(always)]
    pub fn flush_cause(self) -> UntypedBio {
        let queue = self.hardware_queue();
        let (requests, tag) = match self.scheduler_tag() {
            ..0 => (queue.tags().requests(), self.tag()),
            tag => (queue.scheduler_tags().requests(), tag),
        };
        let lender: u64 = probe(requests, tag as u32 * size_of::<u64>() as u32);
        UntypedBio(probe(lender, setting!(LAYOUT.request_last_bio)))
    }
}

impl Queue {
    #[inline(always)]
    pub fn at(address: *const u8) -> Self {
        Self(Pointer(address))
    }

    #[inline(always)]
    pub fn is_bio_based(self) -> bool {
        self.mq_ops() == 0
    }
}

impl Disk {
    #[inline(always)]
    pub fn number(self) -> u32 {
        self.major() << 20 | self.minor()
    }
}

/// What the probes ask of a bio, however they came by it.
pub trait AnyBio: Copy {
    fn address(self) -> u64;
    fn flags(self) -> u32;
    /// The number and first sector of the partition that it was submitted to.
    fn partition(self) -> (u32, u64);
}

impl Bio {
    #[inline(always)]
    pub fn at(address: *const u8) -> Self {
        Self(Pointer(address))
    }

    /// Follows the list for as many bios as a request is likely to have.
    #[inline(always)]
    pub fn last_in_list(mut self) -> Self {
        for _ in 0..256 {
            let next = self.next();
            if next.address() == 0 {
                break;
            }
            self = next;
        }
        self
    }

    /// Stays the same while the bio is split or advanced.
    #[inline(always)]
    pub fn end_sector(self) -> u64 {
        self.sector() + u64::from(self.bytes() >> 9)
    }
}

impl AnyBio for Bio {
    #[inline(always)]
    fn address(self) -> u64 {
        self.0.0 as u64
    }

    #[inline(always)]
    fn flags(self) -> u32 {
        self.opf()
    }

    #[inline(always)]
    fn partition(self) -> (u32, u64) {
        let device = self.device();
        (device.number(), device.start_sector())
    }
}

#[derive(Clone, Copy)]
pub struct UntypedBio(u64);

impl AnyBio for UntypedBio {
    #[inline(always)]
    fn address(self) -> u64 {
        self.0
    }

    #[inline(always)]
    fn flags(self) -> u32 {
        probe(self.0, setting!(LAYOUT.bio_opf))
    }

    #[inline(always)]
    fn partition(self) -> (u32, u64) {
        let device: u64 = probe(self.0, setting!(LAYOUT.bio_device));
        let number = probe(device, setting!(LAYOUT.device_number));
        (number, probe(device, setting!(LAYOUT.device_start_sector)))
    }
}

impl Task {
    // Macros, so not in BTF; `/proc/PID/stat` shows them, which keeps them fixed.
    const ASYNC_WORKER: u32 = 0x10;
    const WORK_QUEUE_WORKER: u32 = 0x20;
    const KERNEL_THREAD: u32 = 0x20_0000;

    #[inline(always)]
    pub fn current() -> Self {
        // SAFETY: the helper has no preconditions.
        Self(Pointer(unsafe { bpf_get_current_task_btf() }.cast()))
    }

    #[inline(always)]
    pub fn at(address: *const u8) -> Self {
        Self(Pointer(address))
    }

    #[inline(always)]
    pub fn follow(self, offset: u32) -> Pointer {
        self.0.follow(offset)
    }

    /// The address that a member holds.
    #[inline(always)]
    pub fn load(self, offset: u32) -> u64 {
        probe(self.0.0 as u64, offset)
    }

    #[inline(always)]
    pub fn is_worker(self) -> bool {
        self.flags() & Self::WORK_QUEUE_WORKER != 0
    }

    #[inline(always)]
    pub fn is_async_worker(self) -> bool {
        self.flags() & Self::ASYNC_WORKER != 0
    }

    /// The start of what a work queue's thread says that it is doing.
    #[inline(always)]
    pub fn work_description(self) -> u64 {
        let worker = probe(self.thread(), setting!(LAYOUT.thread_data));
        probe(worker, setting!(LAYOUT.worker_description))
    }

    /// As they were when it last entered the kernel.
    #[inline(always)]
    pub fn registers(self) -> Registers {
        // SAFETY: the verifier knows the pointer for a task's.
        Registers(Pointer(unsafe { bpf_task_pt_regs(self.0.0.cast_mut().cast()) } as *const u8))
    }

    #[inline(always)]
    pub fn is_kernel_thread(self) -> bool {
        self.flags() & Self::KERNEL_THREAD != 0
    }

    #[inline(always)]
    pub fn name(self) -> [u64; 2] {
        let offset = setting!(LAYOUT.task_name);
        [self.0.load(offset), self.0.load(offset + 8)]
    }
}

impl Registers {
    #[inline(always)]
    pub fn at(address: *const u8) -> Self {
        Self(Pointer(address))
    }

    #[inline(always)]
    pub fn load(self, offset: u32) -> u64 {
        self.0.load(offset)
    }

    /// 32-bit programs number their calls differently. Outside a call, the number is all ones.
    #[inline(always)]
    pub fn call(self) -> Option<u32> {
        (self.mode() & MODE_BIT == setting!(NATIVE_MODE)).then(|| self.raw_call())
    }
}

impl Cgroup {
    #[inline(always)]
    pub fn id(self) -> u64 {
        self.node().id()
    }

    #[inline(always)]
    pub fn parent(self) -> Self {
        self.parent_state().cgroup()
    }

    #[inline(always)]
    pub fn is_below_unified_root(self) -> bool {
        self.level() > 0 && self.root().hierarchy() == 0
    }
}
