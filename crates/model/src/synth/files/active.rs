//! The files of the current interval. Each has its share of the interval's uses, and may have to be
//! created before the first and removed after the last.

use std::collections::BTreeMap;

use fastrand::Rng;
use iomold_events::FileOp;

use super::{
    namespace::{Entry, Namespace},
    order::pick,
};
use crate::{
    FileClass, FileWorkload, Interval, Role, Step, apportion::Apportion, files::Purpose,
    synth::fenwick::Fenwick,
};

/// A new file with up to this many appends is written whole before it is read.
const BRIEF_WRITING: u64 = 32;

#[derive(Debug)]
pub(super) struct ActiveFiles<'a> {
    members: Vec<Member<'a>>,
    /// The members' `uses`, by purpose.
    usable: [Fenwick; 5],
    /// The parts of those that are yet to be created.
    unborn: Vec<Part>,
    /// Members with nothing left but their removal.
    ripe: Vec<usize>,
    /// Members that were created and are to be removed, and so are best used soon.
    fleeting: Vec<usize>,
    /// Files of earlier intervals.
    resting: Pool<'a>,
    /// Of the files that are neither created nor carried over, those that have not been used before.
    fresh_share: f64,
    budget: usize,
}

#[derive(Clone, Copy, Debug)]
struct Member<'a> {
    file: Entry<'a>,
    part: Part,
    /// Reads that wait until it has been written.
    held_reads: u64,
    is_gone: bool,
}

#[derive(Clone, Copy, Debug)]
struct Part {
    /// Those that are left, by purpose.
    uses: [u64; 5],
    /// How many it began with, and what most were for.
    popularity: u64,
    purpose: Purpose,
    size: u64,
    is_removed: bool,
}

/// Files by whether they are written, how, and their size.
#[derive(Debug, Default)]
struct Pool<'a>(BTreeMap<(Purpose, u32), Vec<Entry<'a>>>);

impl<'a> Pool<'a> {
    fn class(purpose: Purpose, size: u64) -> (Purpose, u32) {
        (purpose.max(Purpose::Read), FileClass::size_class(size))
    }

    fn put(&mut self, file: Entry<'a>, purpose: Purpose) {
        self.0.entry(Self::class(purpose, file.size)).or_default().push(file);
    }

    /// Those that suit a part best, if any do or `takes_any`. Only reading needs the right size.
    fn like(&mut self, part: &Part, takes_any: bool) -> Option<&mut Vec<Entry<'a>>> {
        let (purpose, size) = Self::class(part.purpose, part.size);
        let classes = self.0.iter_mut().filter(|(_, files)| !files.is_empty());
        let misfits =
            classes.map(|(class, files)| ((class.0 != purpose, class.1.abs_diff(size)), files));
        let ((is_other, distance), files) = misfits.min_by_key(|(misfit, _)| *misfit)?;
        (takes_any || !is_other && (distance == 0 || part.purpose != Purpose::Read))
            .then_some(files)
    }
}

impl Part {
    fn is_ripe(&self) -> bool {
        self.is_removed && self.uses == [0; 5]
    }
}

impl<'a> ActiveFiles<'a> {
    pub(super) fn new(workload: &FileWorkload, budget: usize) -> Self {
        let created = workload.created_files();
        let drawn = workload
            .intervals
            .iter()
            .map(|interval| interval.files().saturating_sub(interval.carried))
            .sum::<u64>();
        let fresh_share = workload.files.saturating_sub(created) as f64
            / drawn.saturating_sub(created).max(1) as f64;
        let (members, usable, unborn, ripe, fleeting, resting) = Default::default();
        Self { members, usable, unborn, ripe, fleeting, resting, fresh_share, budget }
    }

    pub(super) fn begin(
        &mut self,
        interval: &Interval,
        names: &mut Namespace<'a>,
        random: &mut Rng,
    ) {
        let mut survivors = Pool::default();
        self.members.sort_by_key(|member| member.part.popularity);
        for member in self.members.drain(..).filter(|member| !member.is_gone) {
            survivors.put(member.file, member.part.purpose);
        }
        (self.usable, self.ripe, self.fleeting) = Default::default();

        let [mut unborn, mut lasting] = self.parts(interval);
        random.shuffle(&mut unborn);
        self.unborn = unborn;
        // The busiest stay the busiest, and a file changes its purpose only if it must.
        lasting.sort_by_key(|part| part.popularity);
        let mut carried = interval.carried;
        while let Some(part) = lasting.pop() {
            let is_forced = carried > lasting.len() as u64;
            let survivor = (carried > 0).then(|| survivors.like(&part, is_forced)?.pop()).flatten();
            carried -= u64::from(survivor.is_some());
            let is_used_up = names.is_used_up();
            let is_back = survivor.is_none() && (random.f64() >= self.fresh_share || is_used_up);
            let class = self.resting.like(&part, is_used_up).filter(|_| is_back);
            let back = class.map(|files| files.swap_remove(random.usize(..files.len())));
            self.join(survivor.or(back).unwrap_or_else(|| names.found(random, part.size)), part);
        }
        let mut room = self.budget.saturating_sub(self.resting.0.values().map(Vec::len).sum());
        for (class, mut files) in survivors.0 {
            files.truncate(room);
            room -= files.len();
            self.resting.0.entry(class).or_default().append(&mut files);
        }
    }

    /// Of the files that it creates, and of the others.
    fn parts(&self, interval: &Interval) -> [Vec<Part>; 2] {
        let mut files = Apportion::new(interval.files().min(self.budget as u64), interval.files());
        let classes: Vec<_> = interval
            .classes
            .iter()
            .map(|class| (class, files.part(class.files)))
            .filter(|found| found.1 > 0)
            .collect();
        // The steps decide how many uses there are. They do not tell one kind of write from another.
        let mut shares = [FileOp::Stat, FileOp::Read, FileOp::Write].map(|op| {
            let purposes = Purpose::all_of(op);
            let known = classes.iter().flat_map(|(class, _)| {
                purposes.iter().map(|purpose| class.uses[*purpose as usize])
            });
            Apportion::new(
                interval.count(|step| step.uses_file() && Purpose::all_of(step.op) == purposes),
                known.sum(),
            )
        });
        let (creations, mut parts) =
            (interval.count(|step| step.role == Role::NewFile), [Vec::new(), Vec::new()]);
        for (class, files) in classes {
            let mut left: [u64; 5] =
                std::array::from_fn(|purpose| shares[purpose.min(2)].part(class.uses[purpose]));
            let (mut each, purpose) =
                (Apportion::new(left.iter().sum(), files), Purpose::main(&class.uses));
            for _ in 0..files {
                let popularity = each.part(1);
                let mut split = Apportion::new(popularity, left.iter().sum());
                let uses = left.map(|left| split.part(left));
                left = std::array::from_fn(|purpose| left[purpose] - uses[purpose]);
                let is_created = class.is_created && (parts[0].len() as u64) < creations;
                parts[usize::from(!is_created)].push(Part {
                    uses,
                    popularity,
                    purpose,
                    size: class.size,
                    is_removed: class.is_removed,
                });
            }
        }
        parts
    }

    fn join(&mut self, file: Entry<'a>, part: Part) -> usize {
        if part.is_ripe() {
            self.ripe.push(self.members.len());
        }
        self.members.push(Member { file, part, held_reads: 0, is_gone: false });
        for (usable, uses) in self.usable.iter_mut().zip(part.uses) {
            usable.push(uses);
        }
        self.members.len() - 1
    }

    pub(super) fn allows(&self, step: Step) -> bool {
        match step.role {
            Role::File if step.removes() => !self.ripe.is_empty(),
            Role::File => Purpose::all_of(step.op)
                .iter()
                .any(|purpose| self.usable[*purpose as usize].total() > 0),
            _ => true,
        }
    }

    /// Returns its place, unless the interval has no further part for it.
    pub(super) fn admit(&mut self, file: Entry<'a>) -> Option<usize> {
        let mut part = self.unborn.pop()?;
        if part.is_removed {
            self.fleeting.push(self.members.len());
        }
        let is_brief = (1..=BRIEF_WRITING).contains(&part.uses[Purpose::Append as usize]);
        let held_reads =
            if is_brief { std::mem::take(&mut part.uses[Purpose::Read as usize]) } else { 0 };
        let place = self.join(file, part);
        self.members[place].held_reads = held_reads;
        Some(place)
    }

    /// The member at `place`, if there is one that exists.
    pub(super) fn file(&self, place: usize) -> Option<Entry<'a>> {
        self.members.get(place).filter(|member| !member.is_gone).map(|member| member.file)
    }

    /// One of the last few to join, if any of them exists.
    pub(super) fn any_file(&self) -> Option<Entry<'a>> {
        (0..self.members.len()).rev().take(64).find_map(|place| self.file(place))
    }

    /// One of the uses that this member has left for `op`.
    pub(super) fn use_of(
        &self,
        place: usize,
        op: FileOp,
        random: &mut Rng,
    ) -> Option<(usize, Purpose)> {
        let uses = &self.members.get(place)?.part.uses;
        Some((place, draw(op, random, |purpose| uses[purpose as usize])?))
    }

    /// One of those that any has left.
    pub(super) fn any_use(&mut self, op: FileOp, random: &mut Rng) -> Option<(usize, Purpose)> {
        while self.fleeting.pop_if(|place| self.members[*place].part.is_ripe()).is_some() {}
        let fleeting = self.fleeting.last().filter(|_| random.bool());
        fleeting.and_then(|place| self.use_of(*place, op, random)).or_else(|| {
            let purpose = draw(op, random, |purpose| self.usable[purpose as usize].total())?;
            let usable = &self.usable[purpose as usize];
            Some((usable.find(random.u64(..usable.total())), purpose))
        })
    }

    /// It leaves the file as `file`.
    pub(super) fn use_up(&mut self, (place, purpose): (usize, Purpose), file: Entry<'a>) {
        let member = &mut self.members[place];
        member.file = file;
        member.part.uses[purpose as usize] -= 1;
        self.usable[purpose as usize].subtract(place, 1);
        if member.held_reads > 0 && member.part.uses[Purpose::Append as usize] == 0 {
            self.usable[Purpose::Read as usize].add(place, member.held_reads);
            member.part.uses[Purpose::Read as usize] = std::mem::take(&mut member.held_reads);
        }
        if member.part.is_ripe() {
            self.ripe.push(place);
        }
    }

    pub(super) fn remove(&mut self) -> Option<Entry<'a>> {
        let member = &mut self.members[self.ripe.pop()?];
        member.is_gone = true;
        Some(member.file)
    }
}

fn draw(op: FileOp, random: &mut Rng, weight: impl Fn(Purpose) -> u64) -> Option<Purpose> {
    pick(random, Purpose::all_of(op).iter().map(|purpose| (*purpose, weight(*purpose) as f64)))
}
