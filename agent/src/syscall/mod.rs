//! The syscall probes' half in user space: from their records to whole events, in order.

mod chosen;
mod folders;
mod mount_table;
mod names;
mod namespaces;
mod queue;
mod setup;
mod work;
mod written;

use std::num::NonZero;

use foldhash::HashMap;
use iomold_ebpf::{
    mounts::{MOUNT_POINT, Mounted, MountsListed, Superblock},
    ring::{Record, UNKNOWN_DEVICE},
    syscall as probe,
    syscall::{Caller, Entered, Exited, File, Submitted, Text, shape},
};
use iomold_events::{Batch, ProcessName, Submitter};

pub(crate) use self::{chosen::Chosen, setup::plan};
use self::{
    names::{LeftOut, Named, Names},
    queue::{Finished, Queue},
    work::{End, What, Work},
};
use crate::{
    calls,
    device::DeviceNumber,
    layer::{LayerSource, Shared},
    ring::Entry,
};

/// Asynchronous requests beyond this many are counted without waiting for their results.
const MAX_UNDER_WAY: usize = 1 << 17;
/// A result that has not come by then has been collected unseen.
const EXPIRY_NS: u64 = 120_000_000_000;

#[derive(Debug)]
pub(crate) struct FileSource {
    /// For each CPU, the thread that its records come from.
    callers: Vec<Submitter>,
    /// By thread id, or by key.
    under_way: HashMap<u64, Work>,
    queue: Queue,
    names: Names,
}

impl FileSource {
    pub(crate) fn new(cpus: usize, chosen: Vec<Chosen>) -> Self {
        let (callers, names) = (vec![Submitter::default(); cpus], Names::new(cpus, chosen));
        Self { callers, under_way: HashMap::default(), queue: Queue::default(), names }
    }

    fn begin(
        &mut self,
        key: u64,
        what: What,
        submitter: Submitter,
        began_ns: u64,
        shared: &mut Shared<'_>,
    ) {
        let ticket = self.queue.reserve(began_ns);
        let work =
            Work { ticket, began_ns, submitter, what, files: [None; 3], names: <_>::default() };
        // If the key is taken, its last work has ended unseen.
        if let Some(orphan) = self.under_way.insert(key, work) {
            self.end(&orphan, None, None, began_ns, shared);
        }
    }

    fn describe(&mut self, file: &File, time_ns: u64, shared: &mut Shared<'_>) {
        let is_crowded = self.under_way.len() > MAX_UNDER_WAY;
        let Some(work) = self.under_way.get_mut(&file.owner) else {
            // Its submission was dropped, unless it came before the capture.
            if shared.has_dropped && file.role != probe::AFTERWARDS {
                shared.streams.lose_call(file.device, time_ns);
            }
            return;
        };
        work.files[usize::from(file.role) % 3] = Some(*file);
        if matches!(work.what, What::Request(request) if is_crowded || request.work == probe::work::FAULT)
            && let Some(work) = self.under_way.remove(&file.owner)
        {
            self.end(&work, None, None, time_ns, shared);
        }
    }

    fn name(&mut self, cpu: usize, text: &Text) {
        if text.role >= MOUNT_POINT {
            self.names.namespaces.accept_text(cpu, text);
        } else if let Some(work) = self.under_way.get_mut(&text.tid.into()) {
            work.names[usize::from(text.role)].add(text);
        }
    }

    fn exit(&mut self, exited: &Exited, time_ns: u64, shared: &mut Shared<'_>) {
        let Some(work) = self.under_way.remove(&exited.tid.into()) else { return };
        if let What::Submission(requests) = &work.what {
            let refused = requests.iter().filter(|(index, _)| i64::from(*index) >= exited.result);
            for refused in refused.filter_map(|(_, key)| self.under_way.remove(key)) {
                self.queue.settle(refused.ticket, None, time_ns);
            }
        }
        let end = End { time_ns, result: exited.result, fetched: exited.fetched };
        self.end(&work, Some(end), Some(exited), time_ns, shared);
    }

    fn end(
        &mut self,
        work: &Work,
        end: Option<End>,
        exited: Option<&Exited>,
        now_ns: u64,
        shared: &mut Shared<'_>,
    ) {
        let is_cut = exited.is_some_and(|exited| exited.is_whole == 0);
        let finished = self.finished(work, end, exited.filter(|_| !is_cut), shared);
        if let Some(exited) = exited.filter(|_| is_cut && finished.is_none()) {
            shared.streams.lose_call(exited.device, now_ns);
        }
        self.queue.settle(work.ticket, finished, now_ns);
    }

    fn finished(
        &mut self,
        work: &Work,
        end: Option<End>,
        exited: Option<&Exited>,
        shared: &mut Shared<'_>,
    ) -> Option<Finished> {
        let on_file = |role: usize| work.files[role].and_then(|_| work.event(role, end));
        let (first, second) = (on_file(0), on_file(1));
        let mut partner = second.filter(|_| first.is_some());
        let mut event = first.or(second).or_else(|| work.event(0, end))?;
        let named = match exited.filter(|_| work.names.iter().any(|names| !names.is_empty())) {
            Some(exited) => match self.names.of(work, exited, &mut event, shared.streams) {
                Ok(named) => named,
                Err(LeftOut::Unwanted) => return None,
                Err(LeftOut::Unplaced) => {
                    shared.streams.lose_call(UNKNOWN_DEVICE, work.began_ns);
                    return None;
                }
            },
            None => Named::default(),
        };
        for event in [&mut event].into_iter().chain(&mut partner) {
            let device = event.file.map(|file| DeviceNumber(file.device)).or(named.device)?;
            event.stream = shared.streams.of_file_system(device);
        }

        let is_hashed = !shared.hashes.is_empty() && matches!(work.what, What::Call(..));
        let transfer = work.submitter.tid.zip(event.offset).zip(event.transferred);
        let hashes = transfer
            .filter(|_| is_hashed)
            .and_then(|((tid, offset), bytes)| shared.hashes.take(tid.get().into(), offset, bytes));
        let (hashes, partner) = (hashes.unwrap_or_default(), partner.map(Box::new));
        Some(Finished { event, paths: named.paths, hashes, partner })
    }

    fn give_up(
        &mut self,
        is_overdue: impl Fn(&Work) -> bool,
        now_ns: u64,
        shared: &mut Shared<'_>,
    ) {
        let overdue: Vec<_> = self.under_way.extract_if(|_, work| is_overdue(work)).collect();
        for (_, work) in &overdue {
            self.end(work, None, None, now_ns, shared);
        }
    }
}

impl LayerSource for FileSource {
    fn kinds(&self) -> &'static [u8] {
        &[
            Caller::KIND,
            Entered::KIND,
            File::KIND,
            Text::KIND,
            Exited::KIND,
            Submitted::KIND,
            probe::Finished::KIND,
            Superblock::KIND,
            Mounted::KIND,
            MountsListed::KIND,
        ]
    }

    fn accept(&mut self, entry: &Entry, time_ns: u64, shared: &mut Shared<'_>) {
        let caller = self.callers[entry.cpu];
        let thread = caller.tid.map_or(0, |tid| tid.get().into());
        match entry.kind {
            Caller::KIND => {
                let Caller { name, cgroup, pid, tid } = *entry.record();
                let (name, cgroup) =
                    (ProcessName::new(bytemuck::bytes_of(&name)), NonZero::new(cgroup));
                self.callers[entry.cpu] =
                    Submitter { name, pid: NonZero::new(pid), tid: NonZero::new(tid), cgroup };
            }
            Entered::KIND => {
                let Entered { call, arguments } = *entry.record();
                let Some(meaning) = calls::meaning(call.cast_signed()) else { return };
                let is_submission = meaning.layout.shape == shape::SUBMITS;
                let what = if is_submission {
                    What::Submission(Vec::new())
                } else {
                    What::Call(meaning, arguments)
                };
                self.begin(thread, what, caller, time_ns, shared);
            }
            Submitted::KIND => {
                let request: Submitted = *entry.record();
                if let Some(Work { what: What::Submission(requests), .. }) =
                    self.under_way.get_mut(&thread)
                {
                    requests.push((request.index, request.key));
                }
                self.begin(request.key, What::Request(request), caller, time_ns, shared);
            }
            File::KIND => self.describe(entry.record(), time_ns, shared),
            Text::KIND => self.name(entry.cpu, entry.record()),
            Superblock::KIND => shared.streams.accept_superblock(entry.record()),
            Mounted::KIND => self.names.namespaces.accept_mount(entry.cpu, *entry.record()),
            MountsListed::KIND => {
                let file_systems = shared.streams.file_systems();
                self.names.namespaces.accept_end(entry.cpu, *entry.record(), file_systems);
            }
            Exited::KIND => self.exit(entry.record(), time_ns, shared),
            _ => {
                let probe::Finished { key, result } = *entry.record();
                if let Some(work) = self.under_way.remove(&key) {
                    self.end(
                        &work,
                        Some(End { time_ns, result, fetched: 0 }),
                        None,
                        time_ns,
                        shared,
                    );
                }
            }
        }
    }

    fn horizon(&self, now_ns: u64) -> u64 {
        self.queue.horizon(now_ns)
    }

    fn release(&mut self, _: u64, batch: &mut Batch, _: &mut Shared<'_>) {
        self.queue.release(batch, false);
    }

    fn upkeep(&mut self, now_ns: u64, shared: &mut Shared<'_>) {
        self.names.forget();
        self.give_up(
            |work| {
                matches!(work.what, What::Request(_))
                    && now_ns.saturating_sub(work.began_ns) > EXPIRY_NS
            },
            now_ns,
            shared,
        );
    }

    fn finish(&mut self, batch: &mut Batch, shared: &mut Shared<'_>) {
        self.give_up(|_| true, batch.until_ns, shared);
        self.queue.release(batch, true);
    }
}
