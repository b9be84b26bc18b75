//! Scales file workloads.

use std::collections::BTreeMap;

use super::{EditError, Scaling, at_most, is_change, times};
use crate::{
    FileClass, FileGroup, FileTotals, FileWorkload, Load, Role, Step, codec::MAX_REQUESTS,
    files::Purpose,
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
        self.identities = None;
        self.cycles_ns = times(self.cycles_ns, traffic);
        if let Some(think_ns) = &mut self.think_ns {
            think_ns.multiply_counts(traffic);
        }
        if let Some(content) = &mut self.content {
            content.multiply(data_factor);
        }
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

    pub(super) fn scale_tree(&mut self, factor: f64) {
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
}
