//! Filebench 1.5 workloads for a stream that has files.

use std::collections::BTreeMap;

use iomold_model::{FileWorkload, Interval, Jump, Role, Step, WriteKind};
use iomold_trace::FileOp;

use super::{Export, whole_parts};

/// Each thread repeats a cycle of about this many operations.
const CYCLE: u64 = 100;
const MAX_ENTRIES: u64 = 10_000_000;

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
pub(super) fn write(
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
            flowop(*step)
                .into_iter()
                .for_each(|flowop| *counts.entry(flowop).or_default() += count);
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
        script.extend((idle > 0).then(|| format!("sleep {idle}")));
        let name = format!("{stem}-{number:02}.f");
        script.push(format!("filebench -f \"$(dirname \"$0\")/{name}\""));
        let rate = (counts.values().sum::<u64>() as f64 / seconds).round().max(1.0);
        let mut lines = vec![
            format!("# {title} Step {number}."),
            "set $dir=\"./filebench\"".to_owned(),
            format!("eventgen rate={rate}"),
        ];
        lines.extend(file_set(workload, intervals, &counts));
        lines.extend(
            [
                "define process name=mould,instances=1 {",
                "  thread name=worker,instances=1,memsize=16m {",
            ]
            .map(str::to_owned),
        );
        lines.extend(
            cycle(workload, &counts).into_iter().map(|flowop| format!("    flowop {flowop}")),
        );
        lines.extend(["  }".to_owned(), "}".to_owned(), format!("run {seconds}")]);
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

/// Creations need entries that do not exist yet, and removals need some that do.
fn file_set(
    workload: &FileWorkload,
    intervals: &[Interval],
    counts: &BTreeMap<Flowop, u64>,
) -> Vec<String> {
    let count = |flowop: Flowop| counts.get(&flowop).copied().unwrap_or(0);
    let surplus = |more: Flowop, less: Flowop| {
        (count(more).saturating_sub(count(less)) + CYCLE * u64::from(count(more) > 0))
            .min(MAX_ENTRIES)
    };
    let working_set =
        intervals.iter().map(Interval::files).max().unwrap_or(0).clamp(1, MAX_ENTRIES);
    let existing = working_set + surplus(Flowop::Delete, Flowop::Create);
    let entries = existing + surplus(Flowop::Create, Flowop::Delete);
    let classes = intervals.iter().flat_map(|interval| &interval.classes);
    let (files, bytes) = classes.fold((0.0, 0.0), |(files, bytes), class| {
        (files + class.files as f64, bytes + class.files as f64 * class.size as f64)
    });
    let size = ((bytes / f64::max(files, 1.0)) as u64)
        .max(2 * mean_size(workload, Flowop::Read).max(mean_size(workload, Flowop::Write)));
    let width =
        (workload.tree.files() / workload.tree.folders.len().max(1) as u64).clamp(2, 1_000_000);
    let share = (100 * existing / entries).max(1);
    let mut lines = vec![format!(
        "define fileset name=files,path=$dir,entries={entries},dirwidth={width},size={size},prealloc={share}"
    )];
    let folders = surplus(Flowop::MakeFolder, Flowop::RemoveFolder)
        .max(surplus(Flowop::RemoveFolder, Flowop::MakeFolder));
    lines.extend((folders > 0).then(|| {
        format!(
            "define fileset name=folders,path=$dir,leafdirs={},dirwidth={width},size=0,prealloc=50",
            2 * folders
        )
    }));
    lines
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

/// Visits to files that share the reads, writes and syncs evenly, and then what needs no descriptor.
fn cycle(workload: &FileWorkload, counts: &BTreeMap<Flowop, u64>) -> Vec<String> {
    let parts: BTreeMap<_, _> = counts
        .keys()
        .copied()
        .zip(whole_parts(counts.values().map(|count| *count as f64), CYCLE))
        .collect();
    let part = |flowop: Flowop| parts.get(&flowop).copied().unwrap_or(0);
    let is_mostly = |flowop: Flowop, has: fn(&iomold_model::FileCell) -> bool| {
        let cells = workload.cells.iter().filter(|cell| is_for(flowop, cell.op));
        cells
            .map(|cell| if has(cell) { cell.count as f64 } else { -(cell.count as f64) })
            .sum::<f64>()
            > 0.0
    };
    let transfer = |flowop: Flowop| {
        let appends = flowop == Flowop::Write
            && is_mostly(flowop, |cell| cell.kind == Some(WriteKind::Append));
        let is_random = !appends && is_mostly(flowop, |cell| cell.jump > Some(Jump::Sequential));
        let verb = if appends {
            "appendfile"
        } else if flowop == Flowop::Read {
            "read"
        } else {
            "write"
        };
        (
            verb,
            format!(
                "fd=1,iosize={}{}",
                mean_size(workload, flowop),
                if is_random { ",random" } else { "" }
            ),
        )
    };
    let (reading, writing) = (transfer(Flowop::Read), transfer(Flowop::Write));

    let mut flowops = Vec::new();
    let mut add = |verb: &str, arguments: &str, times: u64| {
        let number = flowops.len();
        flowops.extend(
            (times > 0).then(|| format!("{verb} name=op{number},{arguments},iters={times}")),
        );
    };
    let needs_descriptor = part(Flowop::Read) + part(Flowop::Write) + part(Flowop::Fsync) > 0;
    let opens = part(Flowop::Open).max((needs_descriptor && part(Flowop::Create) == 0).into());
    let visits = opens + part(Flowop::Create);
    for visit in 0..visits {
        let of =
            |flowop: Flowop| part(flowop) * (visit + 1) / visits - part(flowop) * visit / visits;
        add(if visit < opens { "openfile" } else { "createfile" }, "filesetname=files,fd=1", 1);
        add(writing.0, &writing.1, of(Flowop::Write));
        add("fsync", "fd=1", of(Flowop::Fsync));
        add(reading.0, &reading.1, of(Flowop::Read));
        add("closefile", "fd=1", 1);
    }
    add("deletefile", "filesetname=files", part(Flowop::Delete));
    add("statfile", "filesetname=files", part(Flowop::Stat));
    add("listdir", "filesetname=files", part(Flowop::List));
    add("makedir", "filesetname=folders", part(Flowop::MakeFolder));
    add("removedir", "filesetname=folders", part(Flowop::RemoveFolder));
    flowops.push(format!("eventlimit name=pace,iters={CYCLE}"));
    flowops
}
