//! A timeline as columns.

use iomold_events::BlockOp;
use iomold_proto::v1 as proto;

use super::{Checked, decode::op, ensure};
use crate::{
    Load, Span, Timeline, Window,
    timeline::{CYCLE_UNIT_NS, MAX_CYCLES_NS},
};

pub(super) fn encode(timeline: &Timeline) -> proto::Timeline {
    let spans = timeline.spans.iter();
    let occurs = |op: &BlockOp| spans.clone().any(|span| span.load(*op) != Load::default());
    let ops = BlockOp::ALL.into_iter().filter(occurs).map(|op| {
        let loads = spans.clone().map(|span| span.load(op));
        let shift = loads.clone().map(|load| load.bytes.trailing_zeros()).fold(32, u32::min);
        proto::OpTimeline {
            op: op as i32,
            counts: loads.clone().map(|load| load.count).collect(),
            sizes: loads.map(|load| load.bytes >> shift).collect(),
            size_unit: 1 << shift,
        }
    });
    let cycles = spans.clone().map(|span| span.cycles_ns / CYCLE_UNIT_NS);
    let all_but_last = timeline.spans().flat_map(|(_, windows)| &windows[..windows.len() - 1]);
    proto::Timeline {
        window_ns: timeline.window_ns,
        gaps: gaps(&timeline.windows),
        requests: all_but_last.map(|window| window.requests).collect(),
        span_windows: spans.clone().map(|span| span.windows as u64).collect(),
        span_phases: spans.clone().map(|span| span.phase.into()).collect(),
        ops: ops.collect(),
        span_cycles: if cycles.clone().any(|cycles| cycles > 0) {
            cycles.collect()
        } else {
            Vec::new()
        },
        loss_gaps: gaps(&timeline.losses),
        lost: timeline.losses.iter().map(|window| window.requests).collect(),
    }
}

fn gaps(windows: &[Window]) -> Vec<u64> {
    let gap = |next: &mut u64, window: &Window| {
        Some(window.index - std::mem::replace(next, window.index.saturating_add(1)))
    };
    windows.iter().scan(0, gap).collect()
}

pub(super) fn decode(timeline: &proto::Timeline, phases: usize) -> Checked<Timeline> {
    let proto::Timeline { window_ns, ref span_windows, ref ops, .. } = *timeline;
    ensure(window_ns > 0, "windows have no length")?;
    let (rows, span_rows) = (timeline.gaps.len(), span_windows.len());
    let is_regular = timeline.span_phases.len() == span_rows
        && ops.iter().all(|op| op.counts.len() == span_rows && op.sizes.len() == span_rows)
        && timeline.requests.len() + span_rows == rows
        && !span_windows.contains(&0)
        && span_windows.iter().fold(0, |sum: u64, n| sum.saturating_add(*n)) == rows as u64
        && timeline.lost.len() == timeline.loss_gaps.len();
    ensure(is_regular, "the timeline's columns differ in length")?;

    let (mut spans, mut requests) = (Vec::with_capacity(span_rows), Vec::with_capacity(rows));
    let mut stated = timeline.requests.iter();
    for (row, (&windows, &phase)) in span_windows.iter().zip(&timeline.span_phases).enumerate() {
        ensure((phase as usize) < phases, "a span's phase is missing")?;
        let mut span = Span { phase: phase as u16, windows: windows as usize, ..Span::default() };
        let cycles = timeline.span_cycles.get(row).copied().unwrap_or(0);
        span.cycles_ns = cycles.saturating_mul(CYCLE_UNIT_NS).min(MAX_CYCLES_NS);
        for column in ops {
            let bytes = column.sizes[row].checked_mul(column.size_unit).ok_or("bytes overflow")?;
            span.loads[op(column.op)? as usize] += Load { count: column.counts[row], bytes };
        }
        let mut rest = span.requests();
        for &count in stated.by_ref().take(span.windows - 1) {
            rest = rest.saturating_sub(count);
            requests.push(count);
        }
        requests.push(rest);
        spans.push(span);
    }
    let losses = windows(&timeline.loss_gaps, &timeline.lost, window_ns)?;
    Ok(Timeline {
        window_ns,
        windows: windows(&timeline.gaps, &requests, window_ns)?,
        spans,
        losses,
    })
}

fn windows(gaps: &[u64], counts: &[u64], window_ns: u64) -> Checked<Vec<Window>> {
    ensure(!counts.contains(&0), "a window is empty")?;
    let mut next: u64 = 0;
    let window = |(gap, &requests): (&u64, &u64)| {
        let index = next.saturating_add(*gap);
        next = index.saturating_add(1);
        ensure(index < u64::MAX && index.checked_mul(window_ns).is_some(), "time overflows")?;
        Ok(Window { index, requests })
    };
    gaps.iter().zip(counts).map(window).collect()
}
