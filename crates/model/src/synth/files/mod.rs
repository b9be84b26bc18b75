//! Draws file events that could have happened: none is on a file that does not exist by then.
//!
//! In each interval, `order` draws the steps, `active` finds each a file, `shapes` gives it a size and
//! an offset there, and `clock` a time.

mod active;
mod clock;
mod namespace;
mod order;
mod shapes;

use std::num::NonZero;

use fastrand::Rng;
use iomold_events::{Batch, FileDetails, FileEvent, FileFlags, FileId, FileOp, Layer, StreamId};

use self::{
    active::ActiveFiles,
    clock::Clock,
    namespace::{Entry, Namespace},
    order::{NextStep, Order},
    shapes::{Shapes, Template},
};
use crate::{FileWorkload, Interval, MAX_OFFSET, Role, Step, files::Purpose};

/// Pairs of a cell and a file that are looked at for one that fits.
const ATTEMPTS: u32 = 12;
/// That all streams together have in play in an interval.
const MAX_FILES: usize = 1 << 20;

#[derive(Debug)]
pub(super) struct FileSynthesizer<'a> {
    workload: &'a FileWorkload,
    intervals: std::slice::Iter<'a, Interval>,
    random: Rng,
    order: Order,
    active: ActiveFiles<'a>,
    names: Namespace<'a>,
    shapes: Shapes<'a>,
    clock: Clock,
    /// The active file that was used last, and the folder that it is in.
    current: (usize, u32),
    next: Option<FileEvent>,
    paths: [Vec<u8>; 2],
}

impl<'a> FileSynthesizer<'a> {
    pub(super) fn new(
        workload: &'a FileWorkload,
        seed: u64,
        streams: usize,
        tenant: Option<u64>,
    ) -> Self {
        let mut synthesizer = Self {
            workload,
            intervals: workload.intervals.iter(),
            random: Rng::with_seed(seed),
            order: Order::new(workload),
            active: ActiveFiles::new(workload, (2 * MAX_FILES / streams).clamp(256, MAX_FILES)),
            names: Namespace::new(workload, tenant),
            shapes: Shapes::new(workload),
            clock: Clock::new(&workload.patterns),
            current: (usize::MAX, 0),
            next: None,
            paths: Default::default(),
        };
        synthesizer.next = synthesizer.draw();
        synthesizer
    }

    pub(super) fn next_ns(&self) -> Option<u64> {
        self.next.map(|event| event.issued_ns)
    }

    pub(super) fn push_next(&mut self, stream: StreamId, batch: &mut Batch) {
        let Some(mut event) = self.next else { return };
        event.stream = stream;
        batch.push_file(
            event,
            FileDetails { path: &self.paths[0], other_path: &self.paths[1], hashes: &[] },
        );
        self.next = self.draw();
    }

    fn draw(&mut self) -> Option<FileEvent> {
        let drawn = loop {
            if let Some(drawn) = self.order.draw(&mut self.random, |step| self.active.allows(step))
            {
                break drawn;
            }
            let interval = self.intervals.next()?;
            self.order.begin(interval);
            self.clock.begin(interval);
            self.active.begin(interval, &mut self.names, &mut self.random);
            self.current.0 = usize::MAX;
        };
        let step = drawn.step;
        if step.starts_call {
            self.clock.advance(&mut self.random, self.order.calls, drawn.patterns);
        }
        let mut event = FileEvent::new(StreamId(0), self.clock.now_ns(), step.op);
        event.flags.set(FileFlags::CALL, step.starts_call && self.workload.layer == Layer::Nfs);
        for path in &mut self.paths {
            path.clear();
        }
        match step.role {
            Role::Missing | Role::Refused => self.fail(step, &mut event),
            Role::File if !step.removes() => self.use_file(drawn, &mut event),
            _ => self.other(step, &mut event),
        }
        Some(event)
    }

    fn fail(&mut self, step: Step, event: &mut FileEvent) {
        let refusal =
            self.workload.ops.get(&step.op).and_then(|totals| NonZero::new(totals.refusal));
        event.error =
            refusal.filter(|_| step.role == Role::Refused).or(NonZero::new(Step::NO_SUCH_NAME));
        let is_of_folder = matches!(
            step.op,
            FileOp::Mkdir | FileOp::Rmdir | FileOp::Readdir | FileOp::ReaddirPlus
        );
        let subject = match self.active.file(self.current.0) {
            _ if step.role == Role::Missing => self.names.unnamed(self.current.1),
            _ if is_of_folder => self.names.folder(self.current.1),
            file => file.unwrap_or_else(|| self.names.unnamed(self.current.1)),
        };
        if !step.is_named {
            event.file = Some(FileId { device: 0, inode: subject.id, generation: 0 });
            return;
        }
        self.name(&subject, 0, event);
        if matches!(step.op, FileOp::Rename | FileOp::Link) {
            let other = self.names.unnamed(subject.parent);
            self.name(&other, 1, event);
        }
    }

    fn use_file(
        &mut self,
        NextStep { step, is_on_same_file, .. }: NextStep,
        event: &mut FileEvent,
    ) {
        let (mut least, mut best) = (u8::MAX, (None, None));
        for attempt in 0..ATTEMPTS {
            let (op, random) = (step.op, &mut self.random);
            let stays = is_on_same_file && (attempt < ATTEMPTS / 2 || least < 1);
            let same = stays.then(|| self.active.use_of(self.current.0, op, random)).flatten();
            let chosen = same.or_else(|| self.active.any_use(op, random));
            let template =
                self.shapes.peek(op, chosen.map_or(Purpose::Update, |found| found.1), random);
            let file = chosen.and_then(|(place, _)| self.active.file(place));
            let misfit =
                file.zip(template).map_or(0, |(file, (_, cell))| shapes::misfit(cell, &file));
            if misfit < least {
                (least, best) = (misfit, (chosen.zip(file), template));
            }
            if misfit == 0 {
                break;
            }
        }
        let (chosen, template) = best;
        let mut file = match chosen {
            Some((_, file)) => file,
            // NFS often shows only later that a handle was a folder's, and its steps stay a file's.
            None if self.workload.layer == Layer::Nfs && !step.op.moves_data() => {
                self.names.folder(self.current.1)
            }
            None => self.names.found(&mut self.random, 0),
        };
        self.act(step, &mut file, template, event);
        if let Some((chosen, _)) = chosen {
            self.active.use_up(chosen, file);
            self.current = (chosen.0, file.parent);
        }
    }

    fn other(&mut self, step: Step, event: &mut FileEvent) {
        let (names, random) = (&mut self.names, &mut self.random);
        let takes_empty = step.removes() || step.op == FileOp::Rename;
        let mut subject = match step.role {
            Role::File => self.active.remove().unwrap_or_else(|| names.found(random, 0)),
            Role::NewFile => names.new_file(random),
            Role::NewFolder => names.new_folder(random),
            Role::Folder if takes_empty => names.take_empty(random),
            _ => names.folder(self.current.1),
        };
        let cell = self.shapes.peek(step.op, Purpose::Update, random);
        if let Some((_, cell)) = cell.filter(|_| step.role == Role::Bare) {
            subject.size = shapes::room_for(cell);
        }
        self.act(step, &mut subject, cell, event);
        if step.role == Role::NewFile {
            self.current = (self.active.admit(subject).unwrap_or(usize::MAX), subject.parent);
        } else if step.role == Role::Folder && step.op == FileOp::Rename {
            self.names.put_empty(subject);
        }
    }

    fn act(
        &mut self,
        step: Step,
        subject: &mut Entry<'a>,
        cell: Option<Template<'_>>,
        event: &mut FileEvent,
    ) {
        subject.size = subject.size.min(MAX_OFFSET);
        if step.role != Role::Bare {
            event.file = Some(FileId { device: 0, inode: subject.id, generation: 0 });
            event.file_size = (!subject.is_folder).then_some(subject.size);
            event.flags.set(FileFlags::FOLDER, subject.is_folder);
            event
                .flags
                .set(FileFlags::CREATED, matches!(step.role, Role::NewFile | Role::NewFolder));
        }
        if let Some(template @ (_, cell)) = cell {
            self.shapes.take(template);
            shapes::lay(cell, subject, event, &mut self.random);
        }
        match step.op {
            _ if step.role == Role::Bare || !step.is_named => {}
            FileOp::Link => {
                let source = self.active.file(self.current.0).or_else(|| self.active.any_file());
                let source = source.unwrap_or_else(|| self.names.found(&mut self.random, 0));
                subject.size = source.size;
                event.file_size = Some(source.size);
                self.name(&source, 0, event);
                self.name(subject, 1, event);
            }
            FileOp::Rename => {
                self.name(subject, 0, event);
                *subject = self.names.renamed(*subject);
                self.name(subject, 1, event);
            }
            _ => self.name(subject, 0, event),
        }
    }

    fn name(&mut self, entry: &Entry<'_>, role: usize, event: &mut FileEvent) {
        *[&mut event.parent, &mut event.other_parent][role] =
            Some(self.names.folder(entry.parent).id);
        match self.workload.layer {
            Layer::Nfs => self.names.write_name(entry, &mut self.paths[role]),
            _ => self.names.write_path(entry, &mut self.paths[role]),
        }
    }
}
