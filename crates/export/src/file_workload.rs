//! Filebench 1.5 workloads for a stream that has files.

use std::collections::BTreeMap;

use iomold_events::{FileOp, Layer};
use iomold_model::{FileCell, FileWorkload, Interval, Jump, Role, Step, WriteKind};

use crate::{
    Export,
    file_sets::{MAX_NAMES, Turnover},
    filebench, whole_parts,
};

/// Each thread repeats a cycle of about this many operations.
const CYCLE: u64 = 100;
/// A run is over its time by up to so many seconds.
const OVERRUN_SECONDS: f64 = 2.0;

/// What Filebench can do.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Flowop {
    Open,
    Read,
    Write,
    Fsync,
    Create,
    Delete,
    Stat,
    List,
    MakeFolder,
    RemoveFolder,
}

fn flowop(step: Step) -> Option<Flowop> {
    Some(match (step.role, step.op) {
        (Role::Missing | Role::Refused, _) => return None,
        (Role::NewFile, _) => Flowop::Create,
        (Role::NewFolder, _) => Flowop::MakeFolder,
        (Role::File, _) if step.removes() => Flowop::Delete,
        (Role::Folder, _) if step.removes() => Flowop::RemoveFolder,
        (Role::File, FileOp::Open) => Flowop::Open,
        (_, FileOp::Read | FileOp::ReadPlus) => Flowop::Read,
        (_, FileOp::Write) => Flowop::Write,
        (_, FileOp::Fsync | FileOp::Commit) => Flowop::Fsync,
        (_, FileOp::Stat | FileOp::GetAttr | FileOp::Lookup | FileOp::Access) => Flowop::Stat,
        (_, FileOp::Readdir | FileOp::ReaddirPlus) => Flowop::List,
        _ => return None,
    })
}

/// Returns false if there is nothing that Filebench can do.
pub(crate) fn write(
    workload: &FileWorkload,
    (stem, title): (&str, &str),
    steps: usize,
    export: &mut Export,
) -> bool {
    let mut script = vec![
        "#!/bin/sh".to_owned(),
        format!("# {title}"),
        "# Run it from a folder on the target.".to_owned(),
        "set -e".to_owned(),
    ];
    let (before, per_step) =
        (export.files.len(), workload.intervals.len().div_ceil(steps.max(1)).max(1));
    let mut now_ns = workload.intervals.first().map_or(0, |first| first.busy_ns.start);
    for (number, intervals) in (1..).zip(workload.intervals.chunks(per_step)) {
        let mut counts = BTreeMap::<Flowop, u64>::new();
        for (step, count) in intervals.iter().flat_map(|interval| &interval.steps) {
            if let Some(flowop) = flowop(*step) {
                *counts.entry(flowop).or_default() += count;
            }
        }
        if workload.layer == Layer::Syscall {
            count_listings(&mut counts);
        }
        let start_ns = intervals[0].busy_ns.start;
        if counts.values().all(|count| *count == 0) {
            continue;
        }
        // Its bursts run as one, and the time between them passes before the next step.
        let busy_ns: u64 =
            intervals.iter().map(|interval| interval.busy_ns.end - interval.busy_ns.start).sum();
        let seconds = (busy_ns as f64 / 1e9).round().max(1.0);
        let idle = start_ns.saturating_sub(now_ns) / 1_000_000_000;
        now_ns = start_ns.saturating_add((seconds * 1e9) as u64);
        if idle > 0 {
            script.push(format!("sleep {idle}"));
        }
        let name = format!("{stem}-{number:02}.f");
        script.push(filebench::command(&name));
        let rate = (counts.values().sum::<u64>() as f64 / seconds).round().max(1.0);
        let mut lines = vec![format!("# {title} Step {number}.")];
        lines.extend(Cycle::of(workload, &counts).run(intervals, rate, seconds, export));
        export.add(name, &lines);
    }
    if export.files.len() == before {
        return false;
    }
    export.add(format!("{stem}.sh"), &script);
    export.omit(
        "the popularity of files, the shape of the tree, and the spread of sizes: each is one mean",
    );
    export.omit("the order of operations, concurrency, failures, and shares below 1%");
    export.omit("renames, attribute changes, mappings, locks, and NFS's own housekeeping");
    true
}

/// Listing a folder takes one `fstat` and two `getdents`, the second of which finds the end.
fn count_listings(counts: &mut BTreeMap<Flowop, u64>) {
    let listings = counts.get(&Flowop::List).map_or(0, |calls| calls.div_ceil(2));
    counts.entry(Flowop::List).and_modify(|count| *count = listings);
    counts.entry(Flowop::Stat).and_modify(|count| *count = count.saturating_sub(listings));
}

fn is_for(flowop: Flowop, op: FileOp) -> bool {
    if flowop == Flowop::Read { op.is_read() } else { op == FileOp::Write }
}

fn mean_size(workload: &FileWorkload, flowop: Flowop) -> u64 {
    let loads =
        workload.ops.iter().filter(|(op, _)| is_for(flowop, **op)).map(|(_, totals)| totals.load);
    let load: iomold_model::Load = loads.sum();
    (load.bytes / load.count.max(1)).clamp(1, 16 << 20)
}

/// What a thread repeats.
struct Cycle<'a> {
    workload: &'a FileWorkload,
    /// How often it does each.
    parts: BTreeMap<Flowop, u64>,
}

impl<'a> Cycle<'a> {
    fn of(workload: &'a FileWorkload, counts: &BTreeMap<Flowop, u64>) -> Self {
        let parts = whole_parts(counts.values().map(|count| *count as f64), CYCLE);
        Self { workload, parts: counts.keys().copied().zip(parts).collect() }
    }

    fn part(&self, flowop: Flowop) -> u64 {
        self.parts.get(&flowop).copied().unwrap_or(0)
    }

    /// Reads need a file that has data, and writes and syncs need any.
    fn opens(&self) -> u64 {
        let writes_or_syncs = self.part(Flowop::Write) + self.part(Flowop::Fsync) > 0;
        let needs_one =
            self.part(Flowop::Read) > 0 || writes_or_syncs && self.part(Flowop::Create) == 0;
        self.part(Flowop::Open).max(needs_one.into())
    }

    /// A whole workload file.
    fn run(
        &self,
        intervals: &[Interval],
        rate: f64,
        seconds: f64,
        export: &mut Export,
    ) -> Vec<String> {
        let turnover =
            |made, removed| Turnover { made: self.part(made), removed: self.part(removed) };
        let passing = turnover(Flowop::Create, Flowop::Delete);
        let folders = turnover(Flowop::MakeFolder, Flowop::RemoveFolder);
        let most_cycles = passing.most_cycles().min(folders.most_cycles());
        let cycles_a_second = rate / CYCLE as f64;
        let most_seconds =
            (most_cycles as f64 / cycles_a_second - OVERRUN_SECONDS).floor().max(1.0);
        if most_seconds < seconds {
            export.omit("a step that makes or removes over 180,000 files: it ends sooner");
        }
        let seconds = seconds.min(most_seconds);
        let cycles =
            ((cycles_a_second * (seconds + OVERRUN_SECONDS)).ceil() as u64).min(most_cycles);

        let working_set = intervals.iter().map(Interval::files).max().unwrap_or(0);
        if working_set > MAX_NAMES {
            export.omit("a working set of over 200,000 files");
        }
        let tree = &self.workload.tree;
        let width = (tree.files() / tree.folders.len().max(1) as u64).clamp(4, 1_000_000);
        let size = self.file_size(intervals);
        // Files that come and go are a set of their own, so that no read meets an empty one.
        let mut lines = vec![
            "set $dir=\"./filebench\"".to_owned(),
            format!("eventgen rate={rate}"),
            format!(
                "define fileset name=lasting,path=$dir,entries={},dirwidth={width},size={size},prealloc=100",
                working_set.clamp(1, MAX_NAMES)
            ),
        ];
        if !passing.is_empty() {
            let (names, percent) = passing.names_for(cycles);
            let size = self.visit_bytes(Flowop::Write).max(1);
            lines.push(format!(
                "define fileset name=passing,path=$dir,entries={names},dirwidth={width},size={size},prealloc={percent}"
            ));
        }
        if !folders.is_empty() {
            let (names, percent) = folders.names_for(cycles);
            lines.push(format!(
                "define fileset name=folders,path=$dir,leafdirs={names},dirwidth={width},size=0,prealloc={percent}"
            ));
        }
        lines.push("define process name=mould,instances=1 {".to_owned());
        lines.push("  thread name=worker,instances=1,memsize=32m {".to_owned());
        lines.extend(self.flowops().into_iter().map(|flowop| format!("    flowop {flowop}")));
        lines.extend(["  }".to_owned(), "}".to_owned(), format!("run {seconds}")]);
        lines
    }

    /// The most that one visit to a file reads, or writes.
    fn visit_bytes(&self, flowop: Flowop) -> u64 {
        let visits =
            self.opens() + if flowop == Flowop::Write { self.part(Flowop::Create) } else { 0 };
        self.part(flowop).div_ceil(visits.max(1)) * mean_size(self.workload, flowop)
    }

    /// The mean, unless a visit would then read past the end.
    fn file_size(&self, intervals: &[Interval]) -> u64 {
        let classes = intervals.iter().flat_map(|interval| &interval.classes);
        let (files, bytes) = classes.fold((0.0, 0.0), |(files, bytes), class| {
            (files + class.files as f64, bytes + class.files as f64 * class.size as f64)
        });
        let least = self.visit_bytes(Flowop::Read).max(self.visit_bytes(Flowop::Write));
        ((bytes / f64::max(files, 1.0)) as u64).max(least).max(1)
    }

    /// The flowop's name in Filebench, and its arguments.
    fn transfer(&self, flowop: Flowop) -> (&'static str, String) {
        let is_mostly = |has: fn(&FileCell) -> bool| {
            let cells = self.workload.cells.iter().filter(|cell| is_for(flowop, cell.op));
            let (with, without): (Vec<_>, Vec<_>) = cells.partition(|cell| has(cell));
            let count = |cells: Vec<&FileCell>| cells.iter().map(|cell| cell.count).sum::<u64>();
            count(with) > count(without)
        };
        let appends =
            flowop == Flowop::Write && is_mostly(|cell| cell.kind == Some(WriteKind::Append));
        let is_random = !appends && is_mostly(|cell| cell.jump > Some(Jump::Sequential));
        let verb = match flowop {
            _ if appends => "appendfile",
            Flowop::Read => "read",
            _ => "write",
        };
        let order = if is_random { ",random" } else { "" };
        (verb, format!("fd=1,iosize={}{order}", mean_size(self.workload, flowop)))
    }

    /// Visits to files that share the reads, writes and syncs evenly, and then what needs no descriptor.
    fn flowops(&self) -> Vec<String> {
        let (reading, writing) = (self.transfer(Flowop::Read), self.transfer(Flowop::Write));
        let mut flowops = Vec::new();
        let mut add = |verb: &str, arguments: &str, times: u64| {
            if times > 0 {
                flowops.push(format!("{verb} name=op{},{arguments},iters={times}", flowops.len()));
            }
        };
        let opens = self.opens();
        let visits = opens + self.part(Flowop::Create);
        for visit in 0..visits {
            let share = |flowop: Flowop, among: u64| {
                self.part(flowop) * (visit + 1) / among - self.part(flowop) * visit / among
            };
            if visit < opens {
                add("openfile", "filesetname=lasting,fd=1", 1);
                add(reading.0, &reading.1, share(Flowop::Read, opens));
            } else {
                add("createfile", "filesetname=passing,fd=1", 1);
            }
            add(writing.0, &writing.1, share(Flowop::Write, visits));
            add("fsync", "fd=1", share(Flowop::Fsync, visits));
            add("closefile", "fd=1", 1);
        }
        add("deletefile", "filesetname=passing", self.part(Flowop::Delete));
        add("statfile", "filesetname=lasting", self.part(Flowop::Stat));
        add("listdir", "filesetname=lasting", self.part(Flowop::List));
        add("makedir", "filesetname=folders", self.part(Flowop::MakeFolder));
        add("removedir", "filesetname=folders", self.part(Flowop::RemoveFolder));
        flowops.push(format!("eventlimit name=pace,iters={CYCLE}"));
        flowops
    }
}
