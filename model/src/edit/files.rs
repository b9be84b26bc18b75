//! Scales and joins file workloads.

use std::collections::BTreeMap;

use super::{EditError, Scaling, at_most, is_change, times};
use crate::{
    Content, Distribution, FileClass, FileGroup, FileTotals, FileWorkload, Load, Role, Step,
    file::MAX_REQUESTS,
    files::{MAX_FILE_CELLS, MAX_INTERVALS, Purpose, halve, thin},
};

/// Multiplies a series of counts, and carries what rounding takes from each to the next.
#[derive(Clone, Copy)]
struct Carry(f64);

impl Default for Carry {
    fn default() -> Self {
        Self(0.5)
    }
}

impl Carry {
    fn times(&mut self, count: u64, factor: f64) -> u64 {
        let owed = count as f64 * factor + self.0;
        self.0 = owed.fract();
        owed as u64
    }
}

impl FileWorkload {
    pub(super) fn scale(&mut self, scaling: &Scaling) -> Result<(), EditError> {
        let (before, traffic) = (self.steps(), scaling.rate * scaling.duration);
        let sum = |moves_data: bool| {
            before
                .iter()
                .filter(|(step, _)| step.op.moves_data() == moves_data)
                .map(|found| *found.1 as f64)
                .sum::<f64>()
        };
        let (data, metadata) = (sum(true), sum(false));
        let [data_factor, metadata_factor] = match scaling.metadata_share {
            Some(share) if data > 0.0 && metadata > 0.0 => [(1.0 - share) / data, share / metadata]
                .map(|part| part * (data + metadata) * traffic),
            _ => [traffic; 2],
        };
        let files: u64 =
            self.intervals.iter().map(crate::Interval::files).sum::<u64>().max(self.tree.files());
        let uses: u64 = self
            .intervals
            .iter()
            .flat_map(|interval| &interval.classes)
            .map(FileClass::accesses)
            .sum();
        let creations: u64 = self.tree.folders.iter().map(|folder| folder.creations).sum();
        let patterns: u64 =
            self.intervals.iter().map(|interval| interval.patterns.max(interval.pauses)).sum();
        at_most(
            (data + metadata).max(uses.max(patterns) as f64) * data_factor.max(metadata_factor),
            MAX_REQUESTS / 2,
            "requests",
        )?;
        at_most(
            files.max(creations) as f64 * scaling.files.max(metadata_factor),
            MAX_REQUESTS / 2,
            "files",
        )?;
        let end_ns = self.intervals.last().map_or(0, |last| last.busy_ns.end).max(self.window_ns);
        at_most(end_ns as f64 * scaling.duration, 1 << 62, "nanoseconds")?;

        let created = self.created_files();
        self.scale_intervals(scaling, [data_factor, metadata_factor]);
        let drawn = |is_wanted: fn(&FileClass) -> bool| {
            self.intervals.iter().map(|interval| interval.files_where(is_wanted)).sum::<u64>()
        };
        let (used, removed) = (
            drawn(|class| !class.is_created),
            drawn(|class| !class.is_created && class.is_removed),
        );
        // What is removed and was not created must have been there.
        let needed = removed.saturating_sub(drawn(|class| class.is_created && !class.is_removed));
        let found = times(self.files.saturating_sub(created), scaling.files).clamp(needed, used);
        (self.files, self.repairs) = (found.saturating_add(self.created_files()), [0; 2]);
        self.is_exact &= !is_change(scaling.files) && !is_change(metadata_factor);
        self.scale_tree(scaling.files.max(needed as f64 / self.tree.files().max(1) as f64));
        self.recount(traffic);
        self.cycles_ns = times(self.cycles_ns, traffic);
        self.think_ns.iter_mut().for_each(|think_ns| think_ns.multiply_counts(traffic));
        self.content.iter_mut().for_each(|content| content.multiply(data_factor));
        Ok(())
    }

    fn scale_intervals(&mut self, scaling: &Scaling, [data_factor, metadata_factor]: [f64; 2]) {
        let (mut carries, mut end_ns) = (BTreeMap::<Step, Carry>::new(), 0);
        let (traffic, mut files) = (scaling.rate * scaling.duration, Carry::default());
        self.window_ns = times(self.window_ns, scaling.duration).max(1);
        for interval in &mut self.intervals {
            let start_ns = times(interval.busy_ns.start, scaling.duration).max(end_ns);
            end_ns = times(interval.busy_ns.end, scaling.duration).max(start_ns + 1);
            interval.busy_ns = start_ns..end_ns;
            interval.paused_ns = times(interval.paused_ns, scaling.duration).min(end_ns - start_ns);
            (interval.patterns, interval.pauses) =
                (times(interval.patterns, traffic), times(interval.pauses, traffic));
            for (step, count) in &mut interval.steps {
                let factor = if step.op.moves_data() { data_factor } else { metadata_factor };
                *count = carries.entry(*step).or_default().times(*count, factor);
            }
            interval.steps.retain(|(_, count)| *count > 0);
            let scaled = |class: &FileClass| {
                let uses = Purpose::ALL.map(|purpose| {
                    times(
                        class.uses[purpose as usize],
                        if purpose == Purpose::Metadata { metadata_factor } else { data_factor },
                    )
                });
                let count = match class {
                    FileClass { is_created: false, is_removed: false, .. } => {
                        files.times(class.files, scaling.files).max(1).min(uses.iter().sum())
                    }
                    _ => files.times(class.files, metadata_factor),
                };
                FileClass { files: count, uses, ..*class }
            };
            interval.classes = FileClass::gather(interval.classes.iter().map(scaled));
            interval.carried = times(interval.carried, scaling.files).min(interval.files());
        }
        self.intervals.retain(|interval| !interval.steps.is_empty());
    }

    fn scale_tree(&mut self, factor: f64) {
        let mut carry = Carry::default();
        for folder in self.tree.folders.iter_mut().filter(|_| is_change(factor)) {
            let scaled = |group: FileGroup| {
                let (count, named) =
                    (carry.times(group.count, factor), u64::from(!group.name.is_empty()));
                let copies = FileGroup {
                    count: count.saturating_sub(named),
                    size: group.size,
                    name: Vec::new(),
                };
                [FileGroup { count: count.min(named), ..group }, copies]
            };
            folder.files =
                folder.files.drain(..).flat_map(scaled).filter(|group| group.count > 0).collect();
        }
    }

    /// Takes the totals from the intervals.
    fn recount(&mut self, traffic: f64) {
        let old = std::mem::take(&mut self.ops);
        for (step, count) in self.steps() {
            let totals = self.ops.entry(step.op).or_default();
            totals.load.count += count;
            totals.errors +=
                if matches!(step.role, Role::Missing | Role::Refused) { count } else { 0 };
        }
        for (op, totals) in &mut self.ops {
            let Some(old) = old.get(op) else { continue };
            let growth = totals.load.count as f64 / old.load.count.max(1) as f64;
            (totals.load.bytes, totals.refusal) = (times(old.load.bytes, growth), old.refusal);
            totals.flag_counts = old.flag_counts.map(|count| times(count, growth));
        }
        let count = |ops: &BTreeMap<_, FileTotals>, op| {
            ops.get(&op).map_or(0.0, |totals| totals.load.count as f64)
        };
        let weight = self.cells.iter().map(|cell| cell.count as f64).sum::<f64>();
        for cell in &mut self.cells {
            // Only their shares matter, so they do not shrink with the traffic.
            let share = count(&self.ops, cell.op) / count(&old, cell.op).max(1.0) / traffic;
            cell.count = times(cell.count, share.min(MAX_REQUESTS as f64 / 2.0 / weight)).max(1);
        }
        for Load { count, bytes } in self.processes.iter_mut().map(|process| &mut process.load) {
            (*count, *bytes) = (times(*count, traffic), times(*bytes, traffic));
        }
    }

    /// Adds a workload that starts at `start_ns`, and leaves `processes` to be summed. Models do
    /// not say which files they have in common, so the one with the larger tree speaks for both.
    pub(super) fn append(
        &mut self,
        mut later: Self,
        start_ns: u64,
        rows: usize,
    ) -> Result<(), EditError> {
        let both = || self.intervals.iter().chain(&later.intervals);
        let amount = |interval: &crate::Interval| {
            let accesses =
                interval.classes.iter().map(|class| class.files + class.accesses()).sum::<u64>();
            interval.requests().max(accesses).max(interval.patterns).max(interval.pauses + 1) as f64
        };
        let cells = self.cells.iter().chain(&later.cells).map(|cell| cell.count as f64);
        at_most(both().map(amount).sum::<f64>().max(cells.sum()), MAX_REQUESTS, "requests")?;
        let last_ns = later.intervals.last().map_or(0, |last| last.busy_ns.end);
        at_most(start_ns as f64 + last_ns as f64, 1 << 62, "nanoseconds")?;

        let is_first = self.tree.folders.is_empty();
        let (ours, theirs) = (self.created_files(), later.created_files());
        let found = self.files.saturating_sub(ours).max(later.files.saturating_sub(theirs));
        (self.layer, self.files, self.is_exact) =
            (later.layer, found.saturating_add(ours + theirs), is_first && later.is_exact);
        if is_first || later.tree.files() > self.tree.files() {
            self.tree = later.tree;
        }
        if let Some((last, first)) = self.intervals.last().zip(later.intervals.first_mut()) {
            first.carried = last
                .files_where(|class| !class.is_removed)
                .min(first.files_where(|class| !class.is_created && !class.is_removed));
        }
        for mut interval in later.intervals {
            let first_ns = (interval.busy_ns.start + start_ns)
                .max(self.intervals.last().map_or(0, |last| last.busy_ns.end));
            interval.busy_ns = first_ns..first_ns + (interval.busy_ns.end - interval.busy_ns.start);
            self.intervals.push(interval);
        }
        self.window_ns = self.window_ns.max(later.window_ns);
        halve(&mut self.intervals, &mut self.window_ns, MAX_INTERVALS.min(rows / 128));

        for (steps, transition) in later.patterns.transitions {
            self.patterns.transitions.entry(steps).or_default().add(transition);
        }
        self.patterns.idle_ns = self.patterns.idle_ns.max(later.patterns.idle_ns);
        self.patterns.gaps_ns =
            Distribution::joined(self.patterns.gaps_ns.take(), later.patterns.gaps_ns.as_ref());
        self.cells.append(&mut later.cells);
        thin(&mut self.cells, 2 * MAX_FILE_CELLS);
        later.ops.iter().for_each(|(op, more)| self.ops.entry(*op).or_default().add(more));
        self.repairs = [0, 1].map(|kind| self.repairs[kind].saturating_add(later.repairs[kind]));
        self.processes.append(&mut later.processes);
        self.content = Content::joined(self.content.take(), later.content);
        self.think_ns = Distribution::joined(self.think_ns.take(), later.think_ns.as_ref());
        self.cycles_ns = self.cycles_ns.saturating_add(later.cycles_ns);
        Ok(())
    }
}

impl FileTotals {
    fn add(&mut self, more: &Self) {
        self.load += more.load;
        (self.errors, self.refusal) =
            (self.errors.saturating_add(more.errors), self.refusal.max(more.refusal));
        self.latency_ns = Distribution::joined(self.latency_ns.take(), more.latency_ns.as_ref());
        self.sizes = Distribution::joined(self.sizes.take(), more.sizes.as_ref());
        for (count, more) in self.flag_counts.iter_mut().zip(more.flag_counts) {
            *count = count.saturating_add(more);
        }
    }
}
