//! The block probe's half in user space: from its records to whole requests, in order of issue.

mod codes;
mod device;
mod origins;
mod reorder;
mod tallies;

use std::num::NonZero;

use iomold_ebpf::{
    block::{Appended, BIO_BASED, Completed, Issued, Queued, Split, Task, doing},
    layout::Layout,
    ring::Record,
};
use iomold_trace::{Batch, BlockOp, BlockRequest, Cause, Flags, ProcessName, StreamId, Submitter};

use self::{
    codes::Codes,
    origins::{Origin, Origins},
    reorder::{Identity, Reorder},
};
pub(crate) use self::{
    device::{DeviceNumber, Mounts, file_system, hidden_disk_name, present_devices, source_of},
    tallies::Tallies,
};
use crate::{
    content::Hashes,
    probes::{Hook, Role},
    ring::Entry,
    streams::Streams,
    syscall::{self, Shared},
};

/// In the order of attaching: no request is seen to start whose end or origin would be missed.
pub(crate) const HOOKS: &[Hook] = &[
    Hook::btf("block_rq_complete", &["request", "", ""], Role::Ends),
    Hook::btf("block_bio_complete", &["request_queue", "bio"], Role::Ends),
    Hook::btf("block_split", &["bio"], Role::Begins),
    Hook::btf("block_bio_queue", &["bio"], Role::Begins),
    Hook::btf("block_rq_issue", &["request"], Role::Begins),
];

const SECTOR: u64 = 512;

#[derive(Debug)]
pub(crate) struct BlockSource {
    codes: Codes,
    /// For each CPU, the task that its `Queued` records come from, unless that is the agent.
    tasks: Vec<Option<Submitter>>,
    origins: Origins,
    reorder: Reorder,
}

impl BlockSource {
    pub(crate) fn new(layout: &Layout, cpus: usize) -> Self {
        Self {
            codes: Codes::new(layout),
            tasks: vec![Some(Submitter::default()); cpus],
            origins: Origins::default(),
            reorder: Reorder::default(),
        }
    }

    #[inline]
    pub(crate) fn accept(&mut self, entry: &Entry, time_ns: u64, shared: &mut Shared<'_>) {
        match entry.kind {
            Task::KIND => self.tasks[entry.cpu] = submitter(entry.record()),
            Queued::KIND => self.queue(entry.record(), entry.cpu, time_ns, shared.streams),
            Split::KIND => {
                let Split { bio, parent } = *entry.record();
                self.origins.inherit(bio, parent);
            }
            Issued::KIND => {
                let issued: &Issued = entry.record();
                self.issue(issued, time_ns, shared.streams);
                self.attach_hashes(
                    Identity { address: issued.request, token: issued.token },
                    shared.hashes,
                );
            }
            Appended::KIND => {
                let Appended { address, token, sector } = *entry.record();
                self.reorder.relocate(Identity { address, token }, sector.wrapping_mul(SECTOR));
            }
            Completed::KIND => {
                let Completed { address, token, status, remaining, merged_sectors } =
                    *entry.record();
                let identity = Identity { address, token };
                self.attach_hashes(identity, shared.hashes);
                if merged_sectors > 0 {
                    self.reorder.complete_merged(identity, merged_sectors, time_ns);
                }
                self.reorder.complete(identity, time_ns, codes::errno(status), remaining == 0);
            }
            kind => debug_assert!(false, "the probes sent a record of kind {kind}"),
        }
    }

    /// Fills `batch` with what is ready and was issued by `limit_ns`, given that all records before
    /// `now_ns` are in.
    pub(crate) fn release(&mut self, now_ns: u64, limit_ns: u64, batch: &mut Batch) {
        self.reorder.release(now_ns, limit_ns, batch);
    }

    pub(crate) fn upkeep(&mut self, now_ns: u64) {
        self.reorder.expire(now_ns);
    }

    /// For when records have been dropped.
    pub(crate) fn forget_overdue(&mut self) {
        self.reorder.forget_overdue();
    }

    /// Whether no completion is awaited.
    pub(crate) fn is_idle(&self) -> bool {
        self.reorder.is_idle()
    }

    /// Forgets what the requests to come would be measured against, since some go unseen.
    pub(crate) fn skip(&mut self) {
        self.reorder.skip();
    }

    /// Fills `batch` with everything that is left.
    pub(crate) fn finish(&mut self, end_ns: u64, batch: &mut Batch) {
        self.reorder.stop_waiting();
        self.release(end_ns, u64::MAX, batch);
    }

    #[inline]
    fn attach_hashes(&mut self, identity: Identity, hashes: &mut Hashes) {
        if !hashes.is_empty() {
            self.reorder.attach(identity, |request| {
                let (offset, bytes) =
                    request.map_or((0, 0), |found| (found.offset, found.size.into()));
                hashes.take(identity.address, offset, bytes)
            });
        }
    }

    #[inline]
    fn queue(&mut self, bio: &Queued, cpu: usize, time_ns: u64, streams: &mut Streams) {
        let submitter =
            self.tasks[cpu].map(|task| Submitter { cgroup: NonZero::new(bio.cgroup), ..task });
        let activity = bio.context & !BIO_BASED;
        if bio.context & BIO_BASED == 0 {
            let Queued { sector, bytes, device, .. } = *bio;
            return self
                .origins
                .insert(bio.bio, Origin { time_ns, submitter, sector, bytes, device, activity });
        }

        let Some(submitter) = submitter else { return };
        let (op, flags) = self.codes.decode(bio.opf, bio.bytes == 0);
        let offset = if op == BlockOp::Flush { 0 } else { bio.sector.wrapping_mul(SECTOR) };
        let stream = streams.of_medium(DeviceNumber(bio.device), bio.medium);
        let mut request = BlockRequest::new(stream, time_ns, op, offset, bio.bytes);
        (request.flags, request.submitter) = (flags, submitter);
        request.cause = cause(activity, &request);
        self.reorder.issue(Identity { address: bio.bio, token: bio.token }, request);
    }

    #[inline]
    fn issue(&mut self, issued: &Issued, time_ns: u64, streams: &mut Streams) {
        let (op, flags) = self.codes.decode(issued.opf, false);
        let offset = issued.sector.wrapping_mul(SECTOR);
        let mut request = BlockRequest::new(StreamId::default(), time_ns, op, offset, issued.bytes);
        request.flags = flags;

        let origin = if op == BlockOp::Flush {
            let origin =
                self.origins.get(issued.bio).filter(|origin| origin.device == issued.device);
            if origin.is_some_and(|origin| origin.bytes > 0) {
                request.flags |= Flags::IMPLIED;
            }
            request.offset = 0;
            origin
        } else {
            // A FUA write may yet have to account for a flush.
            let origin = if flags.contains(Flags::FUA) {
                self.origins.get(issued.bio)
            } else {
                self.origins.take(issued.bio)
            };
            origin.filter(|origin| origin.covers(issued.device, issued.sector))
        };
        if let Some(origin) = origin {
            let Some(submitter) = origin.submitter else { return };
            request.submitter = submitter;
            request.cause = cause(origin.activity, &request);
            request.queue_ns = Some(time_ns.saturating_sub(origin.time_ns));
        }
        request.stream = streams.of_medium(DeviceNumber(issued.device), issued.medium);
        request.error = codes::errno(issued.refusal.into());
        self.reorder.issue(Identity { address: issued.request, token: issued.token }, request);
    }
}

#[inline]
fn cause(activity: u16, request: &BlockRequest) -> Option<Cause> {
    match activity {
        doing::WRITEBACK => Some(Cause::Writeback),
        doing::JOURNAL => Some(Cause::Journal),
        doing::ASYNC_WORK => Some(Cause::Submit),
        doing::UNKNOWN if request.submitter.name.as_bytes().starts_with(b"jbd2/") => {
            Some(Cause::Journal)
        }
        doing::UNKNOWN => None,
        call => syscall::cause(call.into()),
    }
    .or_else(|| request.flags.contains(Flags::READAHEAD).then_some(Cause::Readahead))
}

fn submitter(task: &Task) -> Option<Submitter> {
    (task.is_agent == 0).then(|| Submitter {
        name: ProcessName::new(bytemuck::bytes_of(&task.name)),
        pid: NonZero::new(task.pid),
        tid: NonZero::new(task.tid),
        cgroup: None,
    })
}
