//! The summary of a stream that has files.

use std::{cmp::Reverse, collections::BTreeMap};

use iomold_events::{FileFlags, Layer};
use iomold_model::{FileCell, FileTotals, FileWorkload, Interval, Jump, WriteKind};
use iomold_units::{bytes, count, counted, duration, percent, rate};
use serde::Serialize;

use super::{
    Content, Dependencies, Op, Pattern, Peak, SIZES_LISTED, Size, Stream, in_order, process, share,
    spread, total,
};

const PATTERNS_LISTED: usize = 8;
const PATTERNS_SHOWN: usize = 3;

#[derive(Debug, Serialize)]
pub(super) struct Files {
    /// Different ones that were used.
    count: u64,
    created: u64,
    removed: u64,
    exact: bool,
    working_set: WorkingSet,
    /// Of the operations on files, those on the busiest tenth of each interval's.
    busiest_tenth_share: f64,
    tree: Tree,
    #[serde(serialize_with = "in_order")]
    write_kinds: Vec<(&'static str, f64)>,
    patterns: Patterns,
    repaired_creations: u64,
    repaired_removals: u64,
}

#[derive(Debug, Serialize)]
struct WorkingSet {
    window_ns: u64,
    mean: f64,
    max: u64,
}

#[derive(Debug, Serialize)]
struct Tree {
    folders: usize,
    depth: usize,
    files: u64,
    bytes: u64,
}

#[derive(Debug, Serialize)]
struct Patterns {
    count: u64,
    idle_ns: u64,
    significant: Vec<Path>,
}

#[derive(Debug, Serialize)]
struct Path {
    share: f64,
    repeats: bool,
    ops: Vec<Run>,
}

#[derive(Debug, Serialize)]
struct Run {
    op: &'static str,
    times: f64,
}

pub(super) fn stream(files: &FileWorkload, duration_ns: u64) -> Stream {
    let flagged =
        |ops: &[&FileTotals], flag: FileFlags| total(ops.iter().map(|op| op.flagged(flag)));
    let flags = |ops: &[&FileTotals]| {
        FileFlags::NAMED.iter().map(|&(flag, name)| (name, flagged(ops, flag))).collect()
    };
    let op = |totals: &FileTotals| Op {
        count: totals.load.count,
        bytes: totals.load.bytes,
        errors: totals.errors,
        flags: flags(&[totals]),
        latency_ns: totals.latency_ns.as_ref().map(spread),
        queue_ns: None,
        size: totals.sizes.as_ref().map(spread),
    };
    let all: Vec<_> = files.ops.values().collect();
    Stream {
        layer: files.layer.name(),
        calls: (files.layer == Layer::Nfs).then(|| flagged(&all, FileFlags::CALL)),
        ops: files.ops.iter().map(|(kind, totals)| (kind.name(), op(totals))).collect(),
        flags: flags(&all),
        sizes: sizes(files),
        pattern: pattern(files),
        peak: peak(files, duration_ns),
        files: Some(Files::of(files)),
        content: files.content.as_ref().map(Content::of),
        dependencies: Dependencies::of_files(files, duration_ns),
        processes: files.processes.iter().map(process).collect(),
        ..Stream::default()
    }
}

fn count_cells(files: &FileWorkload, is_counted: impl Fn(&FileCell) -> bool) -> u64 {
    total(files.cells.iter().filter(|cell| is_counted(cell)).map(|cell| cell.count))
}

/// Of the bytes that reads and writes ask for.
fn sizes(files: &FileWorkload) -> Vec<Size> {
    let mut classes = BTreeMap::<u32, (u64, f64)>::new();
    for cell in files.cells.iter().filter(|cell| cell.op.moves_data()) {
        let Some(size) = cell.size else { continue };
        let (requests, bytes) = classes.entry(FileCell::size_class(size)).or_default();
        (*requests, *bytes) = (*requests + cell.count, *bytes + size as f64 * cell.count as f64);
    }
    let mut classes: Vec<_> = classes.into_values().collect();
    let all = total(classes.iter().map(|(requests, _)| *requests));
    classes.sort_by_key(|(requests, _)| Reverse(*requests));
    let size = |&(requests, bytes): &(u64, f64)| Size {
        bytes: (bytes / requests as f64).round() as u64,
        share: share(requests, all),
    };
    classes.iter().take(SIZES_LISTED).map(size).collect()
}

fn pattern(files: &FileWorkload) -> Option<Pattern> {
    let all = count_cells(files, |cell| cell.jump.is_some());
    let [sequential, near, random] =
        Jump::ALL.map(|jump| share(count_cells(files, |cell| cell.jump == Some(jump)), all));
    (all > 0).then_some(Pattern { sequential, near, random })
}

fn peak(files: &FileWorkload, duration_ns: u64) -> Option<Peak> {
    let busiest = files.intervals.iter().min_by_key(|interval| Reverse(interval.requests()))?;
    let start_ns = busiest.busy_ns.start / files.window_ns * files.window_ns;
    let moved = busiest.steps.iter().filter_map(|(step, count)| {
        let load = files.ops.get(&step.op)?.load;
        Some((share(load.bytes, load.count) * *count as f64) as u64)
    });
    let duration_ns = files.window_ns.min(duration_ns.saturating_sub(start_ns));
    Some(Peak { start_ns, duration_ns, count: busiest.requests(), bytes: total(moved) })
}

/// Of the operations, those on the busiest of each interval's files. `few` says how many those are.
pub(crate) fn busiest_share(intervals: &[Interval], few: impl Fn(u64) -> f64) -> f64 {
    let (mut busiest, mut all) = (0.0, 0.0);
    for interval in intervals {
        let each = |class: &iomold_model::FileClass| share(class.accesses(), class.files);
        let (mut classes, mut room) = (interval.classes.clone(), few(interval.files()));
        classes.sort_by(|a, b| each(b).total_cmp(&each(a)));
        for class in &classes {
            let taken = room.min(class.files as f64);
            (busiest, all, room) =
                (busiest + each(class) * taken, all + class.accesses() as f64, room - taken);
        }
    }
    busiest / f64::max(all, 1.0)
}

impl Files {
    fn of(files: &FileWorkload) -> Self {
        let (intervals, tree) = (&files.intervals, &files.tree);
        let writes = count_cells(files, |cell| cell.kind.is_some());
        let kind = |kind: WriteKind| {
            (kind.name(), share(count_cells(files, |cell| cell.kind == Some(kind)), writes))
        };
        let path = |found: iomold_model::Pattern| Path {
            share: found.share,
            repeats: found.repeats,
            ops: found.ops.into_iter().map(|(op, times)| Run { op: op.name(), times }).collect(),
        };
        let removals = files
            .steps()
            .into_iter()
            .filter(|(step, _)| step.removes() && step.role == iomold_model::Role::File);
        Self {
            count: files.files,
            created: files.created_files(),
            removed: total(removals.map(|(_, count)| count)),
            exact: files.is_exact,
            working_set: WorkingSet {
                window_ns: files.window_ns,
                mean: share(total(intervals.iter().map(Interval::files)), intervals.len() as u64),
                max: intervals.iter().map(Interval::files).max().unwrap_or(0),
            },
            busiest_tenth_share: busiest_share(intervals, |files| files.div_ceil(10) as f64),
            tree: Tree {
                folders: tree.folders.len(),
                depth: tree.depths().into_iter().max().unwrap_or(0),
                files: tree.files(),
                bytes: tree.bytes(),
            },
            write_kinds: WriteKind::ALL.into_iter().filter(|_| writes > 0).map(kind).collect(),
            patterns: Patterns {
                count: total(intervals.iter().map(|interval| interval.patterns)),
                idle_ns: files.patterns.idle_ns,
                significant: files
                    .patterns
                    .significant(0.9, PATTERNS_LISTED)
                    .into_iter()
                    .map(path)
                    .collect(),
            },
            repaired_creations: files.repairs[0],
            repaired_removals: files.repairs[1],
        }
    }

    pub(super) fn finding(&self) -> Option<String> {
        let [used, created, removed] = [self.count, self.created, self.removed].map(count);
        let (about, part) =
            (if self.exact { "" } else { "about " }, percent(self.busiest_tenth_share));
        (self.count >= 10).then(|| {
            format!("Of {about}{used} files, {created} are created and {removed} removed; the busiest tenth get {part} of the operations.")
        })
    }

    /// Labelled lines, for people.
    pub(super) fn facts(&self) -> Vec<(&'static str, Option<String>)> {
        let Self { working_set: set, tree, patterns, .. } = self;
        let about = if self.exact { "" } else { "about " };
        let kinds = self.write_kinds.iter().filter(|(_, share)| *share > 0.0);
        let kinds = kinds
            .map(|(name, share)| format!("{} {name}", percent(*share)))
            .reduce(|a, b| format!("{a}, {b}"));
        let if_any = |text: String| (self.count > 0).then_some(text);
        let [created, removed, most] = [self.created, self.removed, set.max].map(count);
        let folders = counted(tree.folders as u64, "folder", "folders");
        let mut facts = vec![
            ("write kinds", kinds),
            (
                "files",
                if_any(format!(
                    "{about}{} used, {created} created, {removed} removed",
                    count(self.count)
                )),
            ),
            (
                "working set",
                if_any(format!(
                    "{} in a busy {}, and at most {most}",
                    counted(set.mean.round() as u64, "file", "files"),
                    duration(set.window_ns)
                )),
            ),
            (
                "popularity",
                if_any(format!(
                    "the busiest tenth get {} of the operations",
                    percent(self.busiest_tenth_share)
                )),
            ),
            (
                "tree",
                if_any(format!(
                    "{} of {} in {folders}, {} deep",
                    counted(tree.files, "file", "files"),
                    bytes(tree.bytes),
                    tree.depth
                )),
            ),
            (
                "patterns",
                (patterns.count > 0).then(|| {
                    format!(
                        "{}, between idle times of {}",
                        count(patterns.count),
                        duration(patterns.idle_ns)
                    )
                }),
            ),
        ];
        facts.extend(
            patterns.significant.iter().take(PATTERNS_SHOWN).map(|path| ("", Some(path.line()))),
        );
        let [creations, removals] = [self.repaired_creations, self.repaired_removals].map(count);
        let has_repairs = (self.repaired_creations | self.repaired_removals) > 0;
        facts.push((
            "repaired",
            has_repairs
                .then(|| format!("unseen creations: {creations}; unseen removals: {removals}")),
        ));
        facts
    }
}

impl Path {
    fn line(&self) -> String {
        let run = |run: &Run| {
            if run.times < 1.5 {
                run.op.to_owned()
            } else {
                format!("{} x{}", run.op, rate(run.times.round()))
            }
        };
        let runs: Vec<_> =
            self.ops.iter().map(run).chain(self.repeats.then(|| "...".to_owned())).collect();
        format!("{:>4} {}", percent(self.share), runs.join(" > "))
    }
}
