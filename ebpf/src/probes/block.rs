//! Block I/O, on the BTF tracepoints `block_bio_queue`, `block_split`, `block_rq_issue`,
//! `block_rq_complete` and `block_bio_complete`.
//!
//! The probes only report; the agent pairs their records. That keeps hash maps, with their locks,
//! out of the I/O path unless a process or cgroup filter is set.

use aya_ebpf::{
    macros::{btf_tracepoint, map},
    maps::PerCpuArray,
    programs::BtfTracePointContext,
};
use aya_log_ebpf::{debug, warn};
use iomold_ebpf::{
    block::{self, Appended, Completed, Issued, Queued, Split, doing},
    ring::Gate,
};

use crate::{
    filter::{self, Target},
    gate,
    kernel::{AnyBio, Bio, Cgroup, LAYOUT, Queue, Request, Task},
    ring::{Worth, emit},
    setting,
};

/// The last task announced in this CPU's ring.
#[map]
static ANNOUNCED: PerCpuArray<block::Task> = PerCpuArray::with_max_entries(1, 0);

/// This runs before any wait for a free tag, and in the submitter's context unless `io.max` held the bio up.
#[btf_tracepoint]
fn block_bio_queue(context: BtfTracePointContext) -> i32 {
    let bio = Bio::at(context.arg(0));
    let disk = bio.device().disk();
    let Some(Target { device, start_sector }) = filter::target(disk, bio) else { return 0 };

    let task = Task::current();
    let submitter = if task.is_worker() {
        block::Task { name: [0; 2], pid: 0, tid: 0, is_agent: 0 }
    } else {
        block::Task { name: task.leader().name(), pid: task.pid(), tid: task.tid(), is_agent: 0 }
    };
    let cgroup = responsible_cgroup(task, bio);
    if !follow(&context, bio, filter::wants_submitter(submitter.pid, cgroup)) {
        return 0;
    }

    let bio_based = disk.queue().is_bio_based();
    let is_left_out =
        if bio_based { gate::tally(device, bio.opf(), bio.bytes()) } else { !gate::is(Gate::Open) };
    if is_left_out {
        return 0;
    }
    let worth = if bio_based { Worth::Request } else { Worth::Detail };
    let record = Queued {
        bio: bio.address(),
        sector: bio.sector().wrapping_sub(start_sector),
        cgroup: cgroup.map_or(0, Cgroup::id),
        token: bio.end_sector(),
        bytes: bio.bytes(),
        opf: bio.opf(),
        device,
        medium: disk.sequence() as u16,
        context: activity(task) | if bio_based { block::BIO_BASED } else { 0 },
    };
    // Sent without its task, the record would be blamed on the one before.
    if announce(submitter, device, worth) {
        emit(record, device, worth);
    }
    0
}

#[btf_tracepoint]
fn block_split(context: BtfTracePointContext) -> i32 {
    let bio = Bio::at(context.arg(0));
    let disk = bio.device().disk();
    // A volume's request is the bio as submitted, which completes after all of its parts.
    if disk.queue().is_bio_based() {
        return 0;
    }
    let Some(target) = filter::target(disk, bio) else { return 0 };
    let parent = bio.private();
    if follow(&context, bio, filter::is_followed(parent)) && gate::is(Gate::Open) {
        emit(Split { bio: bio.address(), parent }, target.device, Worth::Detail);
    }
    0
}

#[btf_tracepoint]
fn block_rq_issue(context: BtfTracePointContext) -> i32 {
    let request = Request::at(context.arg(0));
    let Some(subject) = Subject::of(request) else { return 0 };
    // The deadline is first set just after this tracepoint, so a request that has one was requeued.
    if request.deadline() != 0 {
        debug!(&context, "sector {} was issued again", request.sector());
        return 0;
    }
    subject.report_issue(request, 0);
    0
}

#[btf_tracepoint]
fn block_rq_complete(context: BtfTracePointContext) -> i32 {
    let request = Request::at(context.arg(0));
    let Some(subject) = Subject::of(request) else { return 0 };
    let status: i32 = context.arg(1);
    if request.deadline() == 0 {
        // Never started: it only waited for a flush, or its device has died.
        if status != 0 && request.bytes() > 0 {
            subject.report_issue(request, status as i16);
        }
        return 0;
    }
    if gate::is(Gate::Closed) {
        return 0;
    }
    let record = Completed {
        address: request.address(),
        token: token(request),
        status,
        remaining: request.bytes().saturating_sub(context.arg(2)),
        merged_sectors: 0,
    };
    if status == 0 && request.op() == setting!(LAYOUT.op_zone_append) {
        let sector = request.sector().wrapping_sub(subject.target.start_sector);
        let appended = Appended { address: record.address, token: record.token, sector };
        emit(appended, subject.target.device, Worth::Detail);
    }
    emit(record, subject.target.device, Worth::Detail);
    0
}

#[btf_tracepoint]
fn block_bio_complete(context: BtfTracePointContext) -> i32 {
    let (queue, bio) = (Queue::at(context.arg(0)), Bio::at(context.arg(1)));
    if !queue.is_bio_based() || gate::is(Gate::Closed) {
        return 0;
    }
    let disk = queue.disk();
    let (device, merged_sectors) = if bio.device().disk().number() == disk.number() {
        let Some(target) = filter::target(disk, bio) else { return 0 };
        (target.device, 0)
    } else {
        // NVMe multipath has pointed the bio at one of its paths, so its partition is no longer
        // known; and of the bios that were merged there, it traces only the first.
        (disk.number(), bio.last_in_list().end_sector().wrapping_sub(bio.end_sector()))
    };
    if filter::is_followed(bio.address()) {
        let (address, token, status) = (bio.address(), bio.end_sector(), bio.status().into());
        emit(
            Completed { address, token, status, remaining: 0, merged_sectors },
            device,
            Worth::Detail,
        );
    }
    0
}

/// A request that passed the filter, and the bio that speaks for it.
pub struct Subject {
    pub target: Target,
    bio: u64,
    bio_flags: u32,
}

impl Subject {
    #[inline(always)]
    pub fn of(request: Request) -> Option<Self> {
        let op = request.op();
        if op == setting!(LAYOUT.op_driver_in) || op == setting!(LAYOUT.op_driver_out) {
            None
        } else if op == setting!(LAYOUT.op_flush) {
            Self::through(request, request.flush_cause())
        } else {
            Self::through(request, request.first_bio())
        }
    }

    #[inline(always)]
    fn through(request: Request, bio: impl AnyBio) -> Option<Self> {
        let target = filter::target(request.queue().disk(), bio)?;
        filter::is_followed(bio.address()).then(|| Self {
            target,
            bio: bio.address(),
            bio_flags: bio.flags(),
        })
    }

    #[inline(always)]
    fn report_issue(&self, request: Request, refusal: i16) {
        // The kernel strips these from the request when it turns them into separate flushes.
        let durability = 1 << setting!(LAYOUT.fua_bit) | 1 << setting!(LAYOUT.preflush_bit);
        let opf = request.opf() | (self.bio_flags & durability);
        if gate::tally(self.target.device, opf, request.bytes()) {
            return;
        }
        let record = Issued {
            request: request.address(),
            bio: self.bio,
            sector: request.sector().wrapping_sub(self.target.start_sector),
            token: token(request),
            bytes: request.bytes(),
            opf,
            device: self.target.device,
            medium: request.queue().disk().sequence() as u16,
            refusal,
        };
        emit(record, record.device, Worth::Request);
    }
}

/// The time of allocation; or, where statistics are off and it has none, the end sector.
#[inline(always)]
fn token(request: Request) -> u64 {
    match request.start_ns() {
        // Its sector changes on the way.
        0 if request.op() == setting!(LAYOUT.op_zone_append) => request.bytes().into(),
        0 => request.sector().wrapping_add((request.bytes() >> 9).into()),
        start_ns => start_ns,
    }
}

#[inline(always)]
fn activity(task: Task) -> u16 {
    if task.is_worker() {
        let description = task.work_description();
        let is = |name: &[u8; 6]| {
            description << 16
                == u64::from_le_bytes([0, 0, name[0], name[1], name[2], name[3], name[4], name[5]])
        };
        if is(b"flush-") {
            doing::WRITEBACK
        } else if is(b"xfs-ci") || is(b"xfs-lo") {
            doing::JOURNAL
        } else {
            doing::UNKNOWN
        }
    } else if task.is_async_worker() {
        doing::ASYNC_WORK
    } else if task.is_kernel_thread() {
        doing::UNKNOWN
    } else {
        task.registers()
            .call()
            .map_or(doing::UNKNOWN, |call| call.min(doing::UNKNOWN.into()) as u16)
    }
}

/// A kernel thread's own cgroup says nothing, but the bio's may name who dirtied the pages.
#[inline(always)]
fn responsible_cgroup(task: Task, bio: Bio) -> Option<Cgroup> {
    if task.is_kernel_thread() {
        let cgroup = bio.group().blkcg().cgroup();
        cgroup.is_below_unified_root().then_some(cgroup)
    } else {
        Some(task.cgroups().unified())
    }
}

/// Records whether `bio` is wanted, and passes that on.
#[inline(always)]
fn follow(context: &BtfTracePointContext, bio: Bio, wanted: bool) -> bool {
    if let Err(error) = filter::set_followed(bio.address(), wanted) {
        warn!(context, "the process filter lost track of a request: error {}", error);
    }
    wanted
}

/// Makes sure that `task` is the last one announced in this CPU's ring.
#[inline(always)]
fn announce(task: block::Task, device: u32, worth: Worth) -> bool {
    let Some(last) = ANNOUNCED.get_ptr_mut(0) else { return false };
    // SAFETY: the value is this CPU's, and the one program that uses it does not nest.
    let last = unsafe { &mut *last };
    let differs = (last.name[0] ^ task.name[0]) | (last.name[1] ^ task.name[1]) != 0;
    if differs || last.tid != task.tid || last.pid != task.pid {
        let is_agent = filter::is_own_work().into();
        if !emit(block::Task { is_agent, ..task }, device, worth) {
            return false;
        }
        *last = task;
    }
    true
}
