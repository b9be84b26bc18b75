//! The files of the current interval. Each has its share of the interval's uses, and may have to be
//! created before the first and removed after the last.

use fastrand::Rng;

use super::namespace::{Entry, Namespace};
use crate::{FileWorkload, Interval, Role, Step, apportion::Apportion, synth::fenwick::Fenwick};

#[derive(Debug)]
pub(super) struct Cast<'a> {
    pub(super) members: Vec<Member<'a>>,
    /// The members' `uses`.
    usable: Fenwick,
    /// The parts of those that are yet to be created.
    unborn: Vec<Part>,
    /// Members with nothing left but their removal.
    ripe: Vec<usize>,
    /// Members that were created and are to be removed, and so are best used soon.
    fleeting: Vec<usize>,
    /// Files of earlier intervals.
    resting: Vec<Entry<'a>>,
    /// Of the files that are neither created nor carried over, those that have not been used before.
    fresh_share: f64,
    budget: usize,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Member<'a> {
    pub(super) file: Entry<'a>,
    part: Part,
    is_gone: bool,
}

#[derive(Clone, Copy, Debug, Default)]
struct Part {
    uses: u64,
    /// How many it began with.
    popularity: u64,
    size: u64,
    is_removed: bool,
}

impl<'a> Cast<'a> {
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
        let mut survivors = std::mem::take(&mut self.members);
        survivors.retain(|member| !member.is_gone);
        survivors.sort_by_key(|member| member.part.popularity);
        (self.usable, self.ripe, self.fleeting) = Default::default();

        let [mut unborn, mut lasting] = self.parts(interval);
        random.shuffle(&mut unborn);
        self.unborn = unborn;
        // The busiest stay the busiest.
        lasting.sort_by_key(|part| std::cmp::Reverse(part.uses));
        for (rank, part) in (0..).zip(lasting) {
            let carried = survivors.pop_if(|_| rank < interval.carried).map(|member| member.file);
            let is_back =
                carried.is_none() && !self.resting.is_empty() && random.f64() >= self.fresh_share;
            let back =
                is_back.then(|| self.resting.swap_remove(random.usize(..self.resting.len())));
            self.join(carried.or(back).unwrap_or_else(|| names.found(random, part.size)), part);
        }
        let room = self.budget.saturating_sub(self.resting.len());
        self.resting.extend(survivors.iter().map(|member| member.file).take(room));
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
        let mut uses = Apportion::new(
            interval.count(Step::uses_file),
            classes.iter().map(|(class, _)| class.uses).sum(),
        );
        let (creations, mut parts) =
            (interval.count(|step| step.role == Role::NewFile), [Vec::new(), Vec::new()]);
        for (class, files) in classes {
            let mut each =
                Apportion::new(if class.uses == 0 { 0 } else { uses.part(class.uses) }, files);
            for _ in 0..files {
                let (uses, is_created) =
                    (each.part(1), class.is_created && (parts[0].len() as u64) < creations);
                parts[usize::from(!is_created)].push(Part {
                    uses,
                    popularity: uses,
                    size: class.size,
                    is_removed: class.is_removed,
                });
            }
        }
        parts
    }

    fn join(&mut self, file: Entry<'a>, part: Part) -> usize {
        self.ripe.extend((part.uses == 0 && part.is_removed).then_some(self.members.len()));
        self.members.push(Member { file, part, is_gone: false });
        self.usable.push(part.uses);
        self.members.len() - 1
    }

    pub(super) fn allows(&self, step: Step) -> bool {
        match step.role {
            Role::File if step.removes() => !self.ripe.is_empty(),
            Role::File => self.usable.total() > 0,
            _ => true,
        }
    }

    /// Returns its place, unless the interval has no further part for it.
    pub(super) fn admit(&mut self, file: Entry<'a>) -> Option<usize> {
        let part = self.unborn.pop()?;
        self.fleeting.extend(part.is_removed.then_some(self.members.len()));
        Some(self.join(file, part))
    }

    pub(super) fn can_use(&self, place: usize) -> bool {
        self.members.get(place).is_some_and(|member| member.part.uses > 0)
    }

    /// One that can be used.
    pub(super) fn any(&mut self, random: &mut Rng) -> Option<usize> {
        while self.fleeting.pop_if(|place| self.members[*place].part.uses == 0).is_some() {}
        let fleeting = self.fleeting.last().copied().filter(|_| random.bool());
        fleeting.or_else(|| {
            (self.usable.total() > 0).then(|| self.usable.find(random.u64(..self.usable.total())))
        })
    }

    pub(super) fn use_up(&mut self, place: usize) {
        let part = &mut self.members[place].part;
        part.uses -= 1;
        self.usable.subtract(place, 1);
        self.ripe.extend((part.uses == 0 && part.is_removed).then_some(place));
    }

    pub(super) fn remove(&mut self) -> Option<Entry<'a>> {
        let member = &mut self.members[self.ripe.pop()?];
        member.is_gone = true;
        Some(member.file)
    }
}
