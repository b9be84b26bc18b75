//! Joins the parts of a syscall or NFS stream.

use super::{Part, busiest};
use crate::{
    Content, Distribution, EditError, FileTotals, FileWorkload,
    codec::MAX_REQUESTS,
    edit::at_most,
    files::{MAX_FILE_CELLS, MAX_INTERVALS, halve, sparsify},
    sample::KeySample,
};

/// Files that are seen by name alone are in no sample. It must stand for this share of all.
const LEAST_COVERAGE: f64 = 0.8;

/// `rows` is the stream's share of the windows and cells that a file can hold.
pub(super) fn join(parts: Vec<Part<FileWorkload>>, rows: usize) -> Result<FileWorkload, EditError> {
    let identities = union_of_identities(&parts);
    // Those that are in no sample are taken to be the same files in every part.
    let unsampled = parts.iter().map(|part| part.workload.unsampled_files()).max().unwrap_or(0);
    let (is_joined, mut joined) = (parts.len() > 1, FileWorkload::default());
    for part in parts {
        joined.append(part.workload, part.start_ns, rows)?;
    }
    joined.processes = busiest(joined.processes);
    if let Some(identities) = identities.as_ref().filter(|_| is_joined) {
        let created = joined.created_files();
        joined.files = identities.population().saturating_add(unsampled).max(created);
        at_most(joined.files as f64, MAX_REQUESTS / 2, "files")?;
        joined.scale_tree((joined.files - created) as f64 / joined.tree.files().max(1) as f64);
    }
    joined.identities = identities;
    Ok(joined)
}

fn union_of_identities(parts: &[Part<FileWorkload>]) -> Option<KeySample> {
    let (mut union, mut sampled, mut files) = (KeySample::default(), 0.0, 0.0);
    for Part { workload, .. } in parts {
        let identities = workload.identities.as_ref()?;
        union = union.union(identities);
        sampled += identities.population() as f64;
        files += workload.files as f64;
    }
    (sampled >= LEAST_COVERAGE * files).then_some(union)
}

impl FileWorkload {
    /// Zero unless it is known exactly.
    fn unsampled_files(&self) -> u64 {
        let whole = self.identities.as_ref().filter(|identities| identities.is_whole());
        whole.map_or(0, |identities| self.files.saturating_sub(identities.population()))
    }

    /// Adds a workload that starts at `start_ns`, and leaves `processes` to be summed. It takes the
    /// files of the smaller tree to be among those of the larger.
    fn append(&mut self, mut later: Self, start_ns: u64, rows: usize) -> Result<(), EditError> {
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
        sparsify(&mut self.cells, 2 * MAX_FILE_CELLS);
        for (op, more) in &later.ops {
            self.ops.entry(*op).or_default().add(more);
        }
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
