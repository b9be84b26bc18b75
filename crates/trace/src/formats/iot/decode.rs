//! From columnar messages back to events.

use std::num::NonZero;

use iomold_events::{
    BlockOp, BlockRequest, Cause, Flags, LateCompletion, Layer, Loss, MAX_NOTES, MAX_STREAMS,
    ProcessName, Submitter, Tally, Wait,
};
use iomold_proto::v1 as proto;

use super::{
    blocks::MAX_BLOCK_REQUESTS,
    columns::implied_think_ns,
    destination::{Destination, Streams, errno},
    file_columns,
};
use crate::source::limits::check_tally;

const MAX_NOTE_CHARACTERS: usize = 1000;

pub(super) fn decode(
    block: proto::Batch,
    streams: &mut Streams,
    sink: &mut impl Destination,
) -> Result<(), String> {
    for stream in block.streams {
        if stream.id as usize >= MAX_STREAMS {
            return Err(format!("a stream's number is {MAX_STREAMS} or more"));
        }
        let layer = Layer::ALL.get(stream.layer as usize).copied();
        let layer = layer.ok_or("a layer is unknown; upgrade iomold")?;
        let id = sink.declare(&stream.name, stream.setting.unwrap_or_default(), layer)?;
        streams.0.insert(stream.id, id);
    }
    block.file_events.map_or(Ok(()), |events| file_columns::decode(&events, streams, sink))?;
    block.requests.map_or(Ok(()), |columns| decode_requests(&columns, streams, sink))?;

    let extras = sink.extras();
    for late in block.late_completions {
        let (issued_ns, op, latency_ns, error) =
            (late.issued_ns, op(late.op)?, late.latency_ns, errno(late.error)?);
        let stream = streams.get(late.stream)?;
        extras.late_completions.extend(stream.map(|stream| LateCompletion {
            stream,
            issued_ns,
            op,
            latency_ns,
            error,
        }));
    }
    for proto::Loss { stream, time_ns, requests, details, tally } in block.losses {
        let Some(stream) = streams.get(stream)? else { continue };
        let Some(tally) = tally else {
            extras.losses.push(Loss { stream, time_ns, requests, details });
            continue;
        };
        let (op, flags, bytes) = (op(tally.op)?, flags(tally.flags)?, tally.bytes);
        let tally = Tally { stream, time_ns, op, flags, requests, bytes };
        check_tally(&tally)?;
        extras.tallies.push(tally);
    }
    let room = MAX_NOTES.saturating_sub(extras.notes.len());
    let shortened = |line: &str| line.chars().take(MAX_NOTE_CHARACTERS).collect();
    extras.notes.extend(block.notes.lines().take(room).map(shortened));
    extras.skipped_probe_runs = extras.skipped_probe_runs.saturating_add(block.skipped_probe_runs);
    extras.skipped_records = extras.skipped_records.saturating_add(block.skipped_records);
    Ok(())
}

fn decode_requests(
    c: &proto::BlockRequests,
    streams: &Streams,
    sink: &mut impl Destination,
) -> Result<(), String> {
    fn at<T: Copy + Default>(column: &[T], row: usize) -> T {
        column.get(row).copied().unwrap_or_default()
    }

    let rows = c.time_steps.len();
    let narrow =
        [&c.streams, &c.flags, &c.sizes, &c.errors, &c.in_flight, &c.submitters, &c.hash_counts]
            .map(Vec::len);
    let mut lengths = narrow.into_iter().chain([
        c.ops.len(),
        c.offset_steps.len(),
        c.queue_ns.len(),
        c.latency_ns.len(),
        c.waits_for_ns.len(),
        c.think_ns.len(),
        c.causes.len(),
        c.waits_for_rows.len(),
    ]);
    if rows > MAX_BLOCK_REQUESTS
        || c.offset_shift > 63
        || !lengths.all(|length| length == 0 || length == rows)
    {
        return Err("its columns are too long or differ in length".to_owned());
    }
    let known = c.submitter_table.iter().map(|submitter| Submitter {
        name: ProcessName::new(&submitter.name),
        pid: NonZero::new(submitter.pid),
        tid: NonZero::new(submitter.tid),
        cgroup: NonZero::new(submitter.cgroup),
    });
    let submitters: Vec<Submitter> = [Submitter::default()].into_iter().chain(known).collect();

    let times = c.time_steps.iter().scan(0_u64, |time_ns, step| {
        *time_ns = time_ns.wrapping_add(*step);
        Some(*time_ns)
    });
    let times: Vec<u64> = times.collect();
    let (mut end, mut hashes) = (0_u64, c.hashes.as_slice());
    for (row, &time_ns) in times.iter().enumerate() {
        let (offset, size) = (
            end.wrapping_add_signed(at(&c.offset_steps, row) << c.offset_shift),
            at(&c.sizes, row),
        );
        end = offset.wrapping_add(size.into());
        let content =
            hashes.split_off(..at(&c.hash_counts, row) as usize).ok_or("hashes are missing")?;
        let Some(stream) = streams.get(at(&c.streams, row))? else { continue };

        let mut request = BlockRequest::new(stream, time_ns, op(at(&c.ops, row))?, offset, size);
        request.flags = flags(at(&c.flags, row))?;
        request.queue_ns = at(&c.queue_ns, row).checked_sub(1);
        request.latency_ns = at(&c.latency_ns, row).checked_sub(1);
        request.error = errno(at(&c.errors, row))?;
        request.in_flight = NonZero::new(at(&c.in_flight, row));
        let (mut earlier_ns, mut think_ns) = (at(&c.waits_for_ns, row), at(&c.think_ns, row));
        if let rows_back @ 1.. = at(&c.waits_for_rows, row) as usize {
            let awaited = row.checked_sub(rows_back).ok_or("an awaited request is missing")?;
            earlier_ns = time_ns.wrapping_sub(times[awaited]);
            let latency_ns = at(&c.latency_ns, awaited).checked_sub(1);
            think_ns ^= implied_think_ns(earlier_ns, latency_ns, request.queue_ns);
        }
        request.wait = Wait::new(Some(earlier_ns), Some(think_ns));
        // A cause that a later iomold knows is unknown to this one.
        request.cause =
            Some(at(&c.causes, row)).filter(|code| *code > 0).and_then(Cause::from_code);
        request.submitter =
            *submitters.get(at(&c.submitters, row) as usize).ok_or("a submitter is missing")?;
        sink.push(request, content)?;
    }
    Ok(())
}

fn op(number: i32) -> Result<BlockOp, &'static str> {
    BlockOp::ALL.into_iter().find(|op| *op as i32 == number).ok_or("an operation is unknown")
}

fn flags(bits: u32) -> Result<Flags, &'static str> {
    u8::try_from(bits).ok().and_then(Flags::from_bits).ok_or("a flag is unknown")
}
