//! The block probe's half in user space: from its records to whole requests, in order of issue.

mod codes;
mod origins;
mod reorder;
mod tallies;

use std::num::NonZero;

use iomold_ebpf::{
    block::{Appended, BIO_BASED, Completed, Issued, Queued, Split, Task, doing},
    layout::Layout,
    ring::Record,
};
use iomold_events::{Batch, BlockOp, BlockRequest, Cause, Flags, ProcessName, StreamId, Submitter};

pub(crate) use self::tallies::Tallies;
use self::{
    codes::Codes,
    origins::{Origin, Origins},
    reorder::{Identity, Reorder},
};
use crate::{
    calls,
    content::Hashes,
    device::DeviceNumber,
    layer::{LayerSource, Shared},
    probes::{Hook, Role},
    ring::Entry,
    streams::Streams,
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

impl LayerSource for BlockSource {
    fn kinds(&self) -> &'static [u8] {
        &[Task::KIND, Queued::KIND, Split::KIND, Issued::KIND, Appended::KIND, Completed::KIND]
    }

    fn accept(&mut self, entry: &Entry, time_ns: u64, shared: &mut Shared<'_>) {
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

    fn horizon(&self, now_ns: u64) -> u64 {
        self.reorder.horizon(now_ns)
    }

    fn release(&mut self, now_ns: u64, batch: &mut Batch, _: &mut Shared<'_>) {
        self.reorder.release(now_ns, batch.until_ns, batch);
    }

    fn is_idle(&self, _: u64) -> bool {
        self.reorder.is_idle()
    }

    fn obeys_gate(&self) -> bool {
        true
    }

    /// Forgets what the requests to come would be measured against.
    fn resume_after_gate(&mut self) {
        self.reorder.skip();
    }

    fn note_drops(&mut self) {
        self.reorder.forget_overdue();
    }

    fn upkeep(&mut self, now_ns: u64, _: &mut Shared<'_>) {
        self.reorder.expire(now_ns);
    }

    fn finish(&mut self, batch: &mut Batch, _: &mut Shared<'_>) {
        self.reorder.stop_waiting();
        self.reorder.release(batch.until_ns, u64::MAX, batch);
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
        call => calls::cause(call.into()),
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
