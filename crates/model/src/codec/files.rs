//! Between a file workload and its messages.

use std::collections::BTreeMap;

use iomold_events::{FileFlags, FileOp, Layer};
use iomold_proto::v1 as proto;

use super::{Checked, MAX_REQUESTS, decode, encode, ensure, samples};
use crate::{
    FileCell, FileClass, FileGroup, FileTotals, FileWorkload, Folder, Interval, Jump, Load,
    Patterns, Step, Transition, Tree, WriteKind,
    files::{MAX_DEPTH, MAX_NAME},
};

const UNEVEN: &str = "a table's columns differ in length";

/// Rows that it would take in memory.
pub(super) fn rows(workload: &proto::FileWorkload) -> usize {
    let tables = [
        &workload.transitions,
        &workload.intervals,
        &workload.steps,
        &workload.classes,
        &workload.cells,
        &workload.folders,
        &workload.groups,
    ];
    tables.into_iter().filter_map(|table| Some(table.first()?.values.len())).sum()
}

fn table<const N: usize>(rows: impl Iterator<Item = [u64; N]>) -> Vec<proto::Column> {
    let mut columns = vec![proto::Column::default(); N];
    for row in rows {
        for (column, value) in columns.iter_mut().zip(row) {
            column.values.push(value);
        }
    }
    columns
}

/// Later columns, which a later iomold may add, are passed over.
fn rows_of<const N: usize>(
    table: &[proto::Column],
) -> Checked<impl ExactSizeIterator<Item = [u64; N]>> {
    let columns = table.first_chunk::<N>().ok_or(UNEVEN)?;
    let rows = columns[0].values.len();
    ensure(columns.iter().all(|column| column.values.len() == rows), UNEVEN)?;
    Ok((0..rows).map(|row| columns.each_ref().map(|column| column.values[row])))
}

fn optional(value: Option<u64>) -> u64 {
    value.map_or(0, |value| value.saturating_add(1))
}

pub(super) fn encode(workload: &FileWorkload) -> proto::FileWorkload {
    let ops = workload.ops.iter().map(|(op, totals)| proto::FileTotals {
        op: *op as u32,
        count: totals.load.count,
        bytes: totals.load.bytes,
        errors: totals.errors,
        flag_counts: totals.flag_counts.to_vec(),
        latency: totals.latency_ns.as_ref().map(encode::distribution),
        sizes: totals.sizes.as_ref().map(encode::distribution),
        refusal: totals.refusal.into(),
    });
    let transitions = workload.patterns.transitions.iter().map(|(steps, found)| {
        let [from, to] = steps.map(|step| optional(step.map(|step| step.code().into())));
        [from, to, found.count, found.on_same_file]
    });
    let intervals = workload.intervals.iter().scan(0, |end_ns, interval| {
        let Interval { busy_ns, steps, patterns, pauses, paused_ns, classes, carried } = interval;
        let gap_ns = busy_ns.start - std::mem::replace(end_ns, busy_ns.end);
        Some([
            gap_ns,
            busy_ns.end - busy_ns.start,
            *patterns,
            *pauses,
            *paused_ns,
            *carried,
            steps.len() as u64,
            classes.len() as u64,
        ])
    });
    let steps = workload.intervals.iter().flat_map(|interval| &interval.steps);
    let classes = workload.intervals.iter().flat_map(|interval| &interval.classes);
    let class = |&FileClass { files, uses, size, is_created, is_removed }: &FileClass| {
        let ([other, reads, appends, overwrites, updates], fate) =
            (uses, u64::from(is_created) | u64::from(is_removed) << 1);
        [files, size, fate, other, reads, appends, overwrites, updates]
    };
    let cell = |cell: &FileCell| {
        let [kind, jump, size, transferred, offset] = [
            cell.kind.map(|kind| kind as u64),
            cell.jump.map(|jump| jump as u64),
            cell.size,
            cell.transferred,
            cell.offset,
        ]
        .map(optional);
        [
            cell.op as u64,
            cell.flags.bits().into(),
            kind,
            jump,
            size,
            transferred,
            offset,
            cell.is_aligned.into(),
            cell.count,
        ]
    };
    let (folders, groups) =
        (workload.tree.folders.iter(), workload.tree.groups().map(|(_, group)| group));
    let names =
        folders.clone().map(|folder| &folder.name).chain(groups.clone().map(|group| &group.name));
    proto::FileWorkload {
        layer: workload.layer as u32,
        ops: ops.collect(),
        processes: workload.processes.iter().map(encode::process).collect(),
        content: workload.content.as_ref().map(encode::content),
        think_time: workload.think_ns.as_ref().map(encode::distribution),
        cycles_ns: workload.cycles_ns,
        idle_ns: workload.patterns.idle_ns,
        gaps: workload.patterns.gaps_ns.as_ref().map(encode::distribution),
        transitions: table(transitions),
        window_ns: workload.window_ns,
        intervals: table(intervals),
        steps: table(steps.map(|(step, count)| [step.code().into(), *count])),
        classes: table(classes.map(class)),
        cells: table(workload.cells.iter().map(cell)),
        folders: table(folders.map(|folder| {
            [
                folder.parent.into(),
                folder.creations,
                folder.files.len() as u64,
                folder.name.len() as u64,
            ]
        })),
        groups: table(groups.map(|group| [group.count, group.size, group.name.len() as u64])),
        names: names.flatten().copied().collect(),
        files: workload.files,
        exact: workload.is_exact,
        repaired_creations: workload.repairs[0],
        repaired_removals: workload.repairs[1],
        identities: workload.identities.as_ref().map(samples::encode_keys),
    }
}

pub(super) fn decode(workload: proto::FileWorkload) -> Checked<FileWorkload> {
    let ops: BTreeMap<_, _> = workload.ops.iter().map(totals).collect::<Checked<_>>()?;
    ensure(ops.len() == workload.ops.len(), "an operation is listed twice")?;
    let layer = Layer::ALL.get(workload.layer as usize).filter(|layer| **layer != Layer::Block);
    ensure(workload.window_ns > 0, "its intervals have no length")?;
    let transitions = rows_of(&workload.transitions)?.map(|[from, to, count, on_same_file]| {
        let [from, to] = [from, to].map(|code| code.checked_sub(1).map(step).transpose());
        Ok(([from?, to?], Transition { count, on_same_file }))
    });
    let gaps_ns = workload.gaps.as_ref().map(decode::distribution).transpose()?;
    let patterns = Patterns {
        idle_ns: workload.idle_ns,
        transitions: transitions.collect::<Checked<_>>()?,
        gaps_ns,
    };
    let cells: Vec<_> = rows_of(&workload.cells)?.map(cell).collect::<Checked<_>>()?;
    bounded(cells.iter().map(|cell| cell.count))?;
    Ok(FileWorkload {
        layer: *layer.ok_or("its layer is unknown")?,
        ops,
        patterns,
        window_ns: workload.window_ns,
        intervals: intervals(&workload)?,
        cells,
        tree: tree(&workload)?,
        files: workload.files,
        is_exact: workload.exact,
        repairs: [workload.repaired_creations, workload.repaired_removals],
        content: workload.content.as_ref().map(decode::content).transpose()?,
        think_ns: workload.think_time.as_ref().map(decode::distribution).transpose()?,
        cycles_ns: workload.cycles_ns,
        identities: workload.identities.as_ref().map(samples::decode_keys).transpose()?,
        processes: workload.processes.into_iter().map(decode::process).collect(),
    })
}

/// So that they can be added up without care.
fn bounded(counts: impl Iterator<Item = u64>) -> Checked<()> {
    ensure(
        counts.fold(0, u64::saturating_add) <= MAX_REQUESTS,
        "there are too many requests or files",
    )
}

fn op(code: u64) -> Checked<FileOp> {
    code.try_into().ok().and_then(FileOp::from_code).ok_or("an operation is unknown")
}

fn step(code: u64) -> Checked<Step> {
    code.try_into().ok().and_then(Step::from_code).ok_or("an operation is unknown")
}

fn totals(totals: &proto::FileTotals) -> Checked<(FileOp, FileTotals)> {
    let decoded = FileTotals {
        load: Load { count: totals.count, bytes: totals.bytes },
        errors: totals.errors,
        latency_ns: totals.latency.as_ref().map(decode::distribution).transpose()?,
        sizes: totals.sizes.as_ref().map(decode::distribution).transpose()?,
        refusal: totals.refusal.try_into().or(Err("an error's number is too large"))?,
        flag_counts: std::array::from_fn(|bit| totals.flag_counts.get(bit).copied().unwrap_or(0)),
    };
    Ok((op(totals.op.into())?, decoded))
}

fn cell(
    [code, flags, kind, jump, size, transferred, offset, is_aligned, count]: [u64; 9],
) -> Checked<FileCell> {
    let [kind, jump, size, transferred, offset] =
        [kind, jump, size, transferred, offset].map(|value| value.checked_sub(1));
    let unknown = "a cell's class is unknown";
    Ok(FileCell {
        op: op(code)?,
        flags: FileFlags::from_bits_truncate(flags as u32),
        kind: kind
            .map(|kind| WriteKind::ALL.get(kind as usize).copied().ok_or(unknown))
            .transpose()?,
        jump: jump.map(|jump| Jump::ALL.get(jump as usize).copied().ok_or(unknown)).transpose()?,
        size,
        transferred,
        offset,
        is_aligned: is_aligned != 0,
        count,
    })
}

fn intervals(workload: &proto::FileWorkload) -> Checked<Vec<Interval>> {
    let (mut steps, mut classes) =
        (rows_of::<2>(&workload.steps)?, rows_of::<8>(&workload.classes)?);
    bounded(rows_of(&workload.steps)?.map(|[_, count]| count))?;
    bounded(rows_of::<8>(&workload.classes)?.flat_map(|[files, _, _, uses @ ..]| {
        uses.into_iter().chain([files]).map(|count| count / 4)
    }))?;
    bounded(rows_of(&workload.intervals)?.map(|[_, _, patterns, pauses]| patterns.max(pauses)))?;
    let mut end_ns = 0;
    let interval = |[
        gap_ns,
        length_ns,
        patterns,
        pauses,
        paused_ns,
        carried,
        step_rows,
        class_rows,
    ]: [u64; 8]| {
        let start_ns = u64::saturating_add(end_ns, gap_ns);
        end_ns = start_ns.saturating_add(length_ns);
        ensure(
            end_ns <= 1 << 63 && length_ns > 0 && paused_ns <= length_ns,
            "an interval's times are impossible",
        )?;
        ensure(step_rows <= steps.len() as u64 && class_rows <= classes.len() as u64, UNEVEN)?;
        let steps =
            steps.by_ref().take(step_rows as usize).map(|[code, count]| Ok((step(code)?, count)));
        let steps: Vec<_> = steps.collect::<Checked<_>>()?;
        ensure(steps.is_sorted_by(|a, b| a.0 < b.0), "an interval's steps are out of order")?;
        let class = |[files, size, fate, uses @ ..]: [u64; 8]| {
            ensure(files > 0, "a class has no files")?;
            Ok(FileClass {
                files,
                uses,
                size,
                is_created: fate & 1 != 0,
                is_removed: fate & 2 != 0,
            })
        };
        let classes =
            classes.by_ref().take(class_rows as usize).map(class).collect::<Checked<_>>()?;
        Ok(Interval {
            busy_ns: start_ns..end_ns,
            steps,
            patterns,
            pauses,
            paused_ns,
            classes,
            carried,
        })
    };
    rows_of(&workload.intervals)?.map(interval).collect()
}

fn tree(workload: &proto::FileWorkload) -> Checked<Tree> {
    let mut names = &workload.names[..];
    let mut name = |length: u64| {
        let name = names.split_off(..length as usize).filter(|name| name.len() <= MAX_NAME);
        let is_plain = |name: &&[u8]| {
            !matches!(*name, b"." | b"..") && !name.contains(&b'/') && !name.contains(&0)
        };
        name.filter(is_plain).map(<[u8]>::to_vec).ok_or("a name is impossible")
    };
    bounded(rows_of(&workload.groups)?.map(|[count]| count))?;
    bounded(rows_of(&workload.folders)?.map(|[_, creations]| creations))?;
    let mut tree = Tree::default();
    for [parent, creations, _, length] in rows_of(&workload.folders)? {
        ensure(parent < tree.folders.len().max(1) as u64, "a folder comes before its parent")?;
        tree.folders.push(Folder {
            parent: parent as u32,
            name: name(length)?,
            creations,
            files: Vec::new(),
        });
    }
    ensure(
        tree.depths().into_iter().max().is_some_and(|depth| depth <= MAX_DEPTH),
        "its tree is missing or too deep",
    )?;
    let mut groups = rows_of::<3>(&workload.groups)?;
    for (folder, [_, _, rows]) in tree.folders.iter_mut().zip(rows_of(&workload.folders)?) {
        ensure(rows <= groups.len() as u64, UNEVEN)?;
        for [count, size, length] in groups.by_ref().take(rows as usize) {
            ensure(count == 1 || count > 1 && length == 0, "a group of files is impossible")?;
            folder.files.push(FileGroup { count, size, name: name(length)? });
        }
    }
    Ok(tree)
}
