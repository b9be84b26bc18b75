//! The distances between two file workloads.

use iomold_events::{FileFlags, FileOp};
use iomold_model::{FileCell, FileWorkload};

use super::{relative, variation};

/// Besides those that block streams have too.
pub(super) const MEASURES: [&str; 6] =
    ["order", "offset", "stability", "write_kind", "popularity", "files"];

pub(super) fn between(
    workloads: [&FileWorkload; 2],
    durations_ns: [u64; 2],
) -> Vec<(&'static str, f64)> {
    let [a, b] = workloads;
    let along = |is_counted: fn(&FileCell) -> bool, class: fn(&FileCell) -> Option<u64>| {
        let classes = workloads.map(|workload| {
            let cells = workload.cells.iter().filter(move |cell| is_counted(cell));
            cells.filter_map(move |cell| Some(((cell.op, class(cell)?), cell.count)))
        });
        classes.iter().any(|cells| cells.clone().next().is_some()).then(|| variation(classes))
    };
    let (moves_data, writes) =
        (|cell: &FileCell| cell.op.moves_data(), |cell: &FileCell| cell.op == FileOp::Write);
    let order = workloads.map(|workload| {
        let transitions = workload.patterns.transitions.iter();
        transitions.filter_map(|([from, to], found)| Some(([(*from)?.op, (*to)?.op], found.count)))
    });
    let popularity = workloads.map(|workload| {
        let classes = workload.intervals.iter().flat_map(|interval| &interval.classes);
        classes.map(|class| ((class.accesses() / class.files).checked_ilog2(), class.accesses()))
    });
    let working_sets = workloads
        .map(|workload| workload.intervals.iter().map(iomold_model::Interval::files).sum::<u64>());
    let content = a.content.as_ref().zip(b.content.as_ref());
    let distances = [
        (
            "op",
            Some(variation(
                workloads
                    .map(|found| found.ops.iter().map(|(op, totals)| (*op, totals.load.count))),
            )),
        ),
        ("order", Some(variation(order))),
        ("size", along(moves_data, |cell| Some((FileCell::size_class(cell.size?) / 4).into()))),
        ("offset", along(moves_data, |cell| cell.offset)),
        ("jump", along(moves_data, |cell| Some(cell.jump? as u64))),
        (
            "stability",
            along(writes, |cell| {
                Some((cell.flags & (FileFlags::SYNC | FileFlags::DSYNC)).bits().into())
            }),
        ),
        ("write_kind", along(writes, |cell| Some(cell.kind? as u64))),
        ("popularity", (a.window_ns == b.window_ns).then(|| variation(popularity))),
        (
            "working_set",
            (a.window_ns == b.window_ns).then(|| relative(working_sets[0], working_sets[1])),
        ),
        ("files", Some(relative(a.files, b.files))),
        ("requests", Some(relative(a.total().count, b.total().count))),
        ("bytes", Some(relative(a.total().bytes, b.total().bytes))),
        ("duration", Some(relative(durations_ns[0], durations_ns[1]))),
        ("load", Some(load(workloads, durations_ns))),
        ("duplicates", content.map(|(a, b)| (a.duplicate_ratio() - b.duplicate_ratio()).abs())),
    ];
    distances.into_iter().filter_map(|(name, distance)| Some((name, distance?))).collect()
}

/// The mean difference in the share of operations that are out, at each share of the duration.
fn load(workloads: [&FileWorkload; 2], durations_ns: [u64; 2]) -> f64 {
    const MOMENTS: u32 = 1000;
    let progress = |side: usize| {
        let mut intervals = workloads[side].intervals.iter().peekable();
        let (total, mut done) =
            (intervals.clone().map(iomold_model::Interval::requests).sum::<u64>(), 0.0);
        (0..MOMENTS).map(move |moment| {
            let now_ns = durations_ns[side] as f64 * (f64::from(moment) + 0.5) / f64::from(MOMENTS);
            while let Some(over) =
                intervals.next_if(|interval| interval.busy_ns.end as f64 <= now_ns)
            {
                done += over.requests() as f64;
            }
            let under_way = intervals.peek().map_or(0.0, |interval| {
                let (start_ns, end_ns) = (interval.busy_ns.start, interval.busy_ns.end);
                interval.requests() as f64
                    * ((now_ns - start_ns as f64) / (end_ns - start_ns) as f64).clamp(0.0, 1.0)
            });
            (done + under_way) / total.max(1) as f64
        })
    };
    progress(0).zip(progress(1)).map(|(a, b)| (a - b).abs()).sum::<f64>() / f64::from(MOMENTS)
}
