//! Builds the model of one file system or NFS server.

mod cells;
mod chain;
mod names;
mod totals;
mod tree;
mod working_set;

use iomold_events::{FileDetails, FileEvent, FileFlags, FileOp, Layer};

use self::{
    cells::Cells,
    chain::{Chain, Moment},
    names::{Hints, Names, Subject, alias_of},
    totals::Totals,
    working_set::WorkingSet,
};
use super::{
    block::Context,
    sampler::{self, Sampler},
};
use crate::{
    FileCell, FileWorkload, Omissions, Options, Role, Step,
    files::{MAX_FILE_CELLS, MAX_INTERVALS, Purpose},
    sample::{KeyCollector, sample_size},
};

/// Different requests that sampling knows for familiar.
const FAMILIAR: usize = 1 << 16;

#[derive(Debug)]
pub(super) struct FileBuilder {
    layer: Layer,
    totals: Totals,
    names: Names,
    working_set: WorkingSet,
    identities: KeyCollector,
    chain: Chain,
    cells: Cells,
    sampler: Option<Sampler>,
    repairs: [u64; 2],
    pub(super) omissions: Omissions,
}

impl FileBuilder {
    pub(super) fn new(layer: Layer, options: &Options, streams: usize) -> Self {
        let [idle_ns, window_ns] =
            [options.idle, options.window].map(|span| span.as_nanos().clamp(1, 1 << 62) as u64);
        let mut builder = Self {
            layer,
            totals: Totals::default(),
            names: Names::new(0, options.keeps_names),
            working_set: WorkingSet::new(0),
            identities: KeyCollector::default(),
            chain: Chain::new(idle_ns, window_ns, 0),
            cells: Cells::default(),
            sampler: None,
            repairs: [0; 2],
            omissions: Omissions::default(),
        };
        builder.share_with(streams, options);
        builder
    }

    /// Takes its share of the memory, among so many streams.
    pub(super) fn share_with(&mut self, streams: usize, options: &Options) {
        // Just under a power of two, which is what a table has room for.
        let files = (options.files / streams.div_ceil(2)).max(1024) / 8 * 7;
        (self.names.budget, self.working_set.budget) = (files * 2 / 3, files);
        self.chain.budget = (8 * MAX_INTERVALS / streams).clamp(64, MAX_INTERVALS);
    }

    pub(super) fn add(&mut self, event: &FileEvent, details: &FileDetails<'_>, context: &Context) {
        self.totals.add(event, details.hashes);
        let time_ns = event.issued_ns.saturating_sub(context.start_ns);
        if self.chain.is_due(time_ns) {
            self.chain.end_interval(self.working_set.turn());
        }
        let latency_ns = event.latency_ns.filter(|_| !event.flags.contains(FileFlags::LATE));
        let (end_ns, thread) = (
            time_ns.saturating_add(latency_ns.unwrap_or(0)),
            event.submitter.tid.map_or(0, u32::from),
        );
        let moment = Moment { time_ns, end_ns, thread, file: None };
        let starts_call = self.layer == Layer::Syscall || event.flags.contains(FileFlags::CALL);
        let is_named = !(details.path.is_empty() && details.other_path.is_empty());
        let step = |role: Role| Step { op: event.op, role, is_named, starts_call };
        if let Some(error) = event.error {
            let is_missing = error.get() == Step::NO_SUCH_NAME;
            return self
                .chain
                .add(step(if is_missing { Role::Missing } else { Role::Refused }), moment);
        }

        let count = if Names::depends_on(event, details) { 1 } else { self.weigh(event, context) };
        let is_recent = |key: u64| self.working_set.get(key).map(|file| file.is_created);
        let subject =
            self.names.subject(event, details, &Hints { is_sampled_out: count == 0, is_recent });
        let step = step(match subject {
            None => Role::Bare,
            Some(Subject { is_folder: true, is_created, .. }) => {
                [Role::Folder, Role::NewFolder][usize::from(is_created)]
            }
            Some(Subject { is_created, .. }) => {
                [Role::File, Role::NewFile][usize::from(is_created)]
            }
        });
        if let Some(folder) = subject.filter(|found| found.is_folder) {
            self.working_set.forget(folder.key);
        }
        let file = subject.filter(|found| !found.is_folder);
        if let Some(file) = file {
            self.repair(file, moment);
        }
        if let (Some(_), Some(identity)) = (file, event.file) {
            self.identities.add(alias_of(identity));
        }
        let key = file.map(|file| file.key);
        self.take(step, Moment { file: key, ..moment });
        let mut file = key.and_then(|key| self.working_set.touch(key));
        let cell = cells::measure(event, self.layer, file.as_deref_mut());
        if let Some(file) = file.filter(|_| step.uses_file()) {
            let uses = &mut file.uses[Purpose::of(cell.op, cell.kind) as usize];
            *uses = uses.saturating_add(1);
        }
        if count > 0 {
            self.cells.add(FileCell { count, ..cell });
        }
    }

    fn take(&mut self, step: Step, moment: Moment) {
        self.chain.add(step, moment);
        let Some(file) = moment.file.and_then(|key| self.working_set.touch(key)) else { return };
        if step.role == Role::NewFile {
            file.is_created = true;
            file.set_size(Some(0));
        }
        file.is_removed |= step.removes();
    }

    /// Puts in the steps without which an event could not have succeeded.
    fn repair(&mut self, subject: Subject, moment: Moment) {
        let [creation, removal] = match self.layer {
            Layer::Nfs => [FileOp::Create, FileOp::Remove],
            _ => [FileOp::Open, FileOp::Unlink],
        };
        let missing = [
            (creation, Role::NewFile, subject.lacks_creation.then_some(subject.key)),
            (removal, Role::File, subject.lacks_removal),
        ];
        for (index, (op, role, file)) in
            missing.into_iter().enumerate().filter(|(_, found)| found.2.is_some())
        {
            self.repairs[index] += 1;
            self.take(
                Step { op, role, is_named: true, starts_call: true },
                Moment { file, ..moment },
            );
        }
    }

    /// How many events this one stands for in the tree and the cells.
    fn weigh(&mut self, event: &FileEvent, context: &Context) -> u64 {
        let Some(sampling) = context.sampling() else { return 1 };
        let (op, size) = (event.op as u8, event.size.unwrap_or(0).min(u32::MAX.into()) as u32);
        let stratum = usize::from(op) * 33 + size.leading_zeros() as usize;
        let subject = sampler::Subject { op, offset: event.offset.unwrap_or(0), size, stratum };
        let weight =
            self.sampler.get_or_insert_with(|| Sampler::new(FAMILIAR)).weigh(sampling, subject);
        self.omissions.sampled_out += u64::from(weight == 0);
        self.omissions.sampled_out_under_load += u64::from(weight == 0 && context.is_under_load);
        weight
    }

    pub(super) fn finish(mut self, options: &Options) -> (FileWorkload, Omissions) {
        self.chain.end_interval(self.working_set.turn());
        let (patterns, intervals, window_ns) = self.chain.finish();
        let mut workload = FileWorkload {
            layer: self.layer,
            patterns,
            window_ns,
            intervals,
            cells: self.cells.finish(options.cells.map_or(MAX_FILE_CELLS, usize::from)),
            files: self.working_set.files(),
            is_exact: self.working_set.is_exact && self.names.is_exact,
            repairs: self.repairs,
            ..self.totals.finish()
        };
        drop(self.working_set);
        let sample_size = sample_size(workload.total().count, options.makes_segments);
        workload.identities = Some(self.identities.finish(sample_size));
        let is_whole = workload.is_exact && self.omissions.sampled_out == 0;
        let found =
            if is_whole { 0 } else { workload.files.saturating_sub(workload.created_files()) };
        workload.tree = tree::of(&self.names.nodes, found, options.keeps_names);
        (workload, self.omissions)
    }
}
