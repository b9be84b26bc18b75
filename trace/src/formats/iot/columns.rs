//! Between batches and their columnar messages.

use std::num::NonZero;

use foldhash::HashMap;
use iomold_proto::v1 as proto;

use super::file_columns::{self, FileColumns};
use crate::{
    Batch, BlockOp, BlockRequest, Cause, FileDetails, FileEvent, Flags, LateCompletion, Layer,
    Loss, MAX_HASHES, MAX_STREAMS, ProcessName, Stream, StreamId, Submitter, Wait, read::Sink,
};

const BLOCK_REQUESTS: usize = 1 << 14;
/// Readers allow more than is written, so that the writer's choice can change.
pub(super) const MAX_BLOCK_REQUESTS: usize = 1 << 16;

/// The block being filled.
#[derive(Default)]
pub(super) struct Columns {
    block: proto::Batch,
    requests: proto::BlockRequests,
    file_events: FileColumns,
    submitters: HashMap<Submitter, u32>,
    previous_ns: u64,
    previous_end: u64,
}

impl Columns {
    pub(super) fn add_streams(&mut self, streams: &[Stream]) {
        self.block.streams.extend(streams.iter().map(|stream| proto::StreamDeclaration {
            id: stream.id.0.into(),
            name: stream.name.clone(),
            setting: Some(stream.setting.clone()),
            layer: stream.layer as u32,
        }));
    }

    #[inline]
    pub(super) fn add_request(&mut self, request: &BlockRequest, hashes: &[u64]) {
        let columns = &mut self.requests;
        let end = request.offset.wrapping_add(request.size.into());
        columns.time_steps.push(
            request
                .issued_ns
                .wrapping_sub(std::mem::replace(&mut self.previous_ns, request.issued_ns)),
        );
        columns.offset_steps.push(
            request
                .offset
                .wrapping_sub(std::mem::replace(&mut self.previous_end, end))
                .cast_signed(),
        );
        columns.streams.push(request.stream.0.into());
        columns.ops.push(request.op as i32);
        columns.flags.push(request.flags.bits().into());
        columns.sizes.push(request.size);
        columns.queue_ns.push(request.queue_ns.map_or(0, |ns| ns.saturating_add(1)));
        columns.latency_ns.push(request.latency_ns.map_or(0, |ns| ns.saturating_add(1)));
        columns.errors.push(request.error.map_or(0, NonZero::get).into());
        columns.in_flight.push(request.in_flight.map_or(0, NonZero::get));
        columns.waits_for_ns.push(request.wait.map_or(0, |wait| wait.earlier_ns.get()));
        columns.think_ns.push(request.wait.map_or(0, |wait| wait.think_ns));
        columns.causes.push(request.cause.map_or(0, Cause::code).into());
        columns.hash_counts.push(hashes.len() as u32);
        columns.hashes.extend_from_slice(hashes);

        let Submitter { name, pid, tid, cgroup } = request.submitter;
        let add_submitter = || {
            columns.submitter_table.push(proto::Submitter {
                name: name.as_bytes().to_vec(),
                pid: pid.map_or(0, NonZero::get),
                tid: tid.map_or(0, NonZero::get),
                cgroup: cgroup.map_or(0, NonZero::get),
            });
            columns.submitter_table.len() as u32
        };
        let is_known = request.submitter != Submitter::default();
        let submitter = if is_known {
            *self.submitters.entry(request.submitter).or_insert_with(add_submitter)
        } else {
            0
        };
        columns.submitters.push(submitter);
        self.block.until_ns = request.issued_ns;
    }

    pub(super) fn add_file_event(&mut self, event: &FileEvent, details: FileDetails<'_>) {
        self.file_events.add(event, details);
        self.block.until_ns = event.issued_ns;
    }

    /// All of a batch but its streams and requests.
    pub(super) fn add_rest(&mut self, batch: &Batch) {
        let block = &mut self.block;
        block.late_completions.extend(batch.late_completions.iter().map(|late| {
            proto::LateCompletion {
                stream: late.stream.0.into(),
                issued_ns: late.issued_ns,
                op: late.op as i32,
                latency_ns: late.latency_ns,
                error: late.error.map_or(0, NonZero::get).into(),
            }
        }));
        block.losses.extend(batch.losses.iter().map(
            |&Loss { stream, time_ns, requests, details }| proto::Loss {
                stream: stream.0.into(),
                time_ns,
                requests,
                details,
            },
        ));
        block.skipped_probe_runs =
            block.skipped_probe_runs.saturating_add(batch.skipped_probe_runs);
        block.skipped_records = block.skipped_records.saturating_add(batch.skipped_records);
        block.until_ns = block.until_ns.max(batch.until_ns);
    }

    #[inline]
    pub(super) fn is_full(&self) -> bool {
        let parts =
            self.block.streams.len() + self.block.late_completions.len() + self.block.losses.len();
        self.requests.time_steps.len() + self.file_events.weight() + parts >= BLOCK_REQUESTS
            || self.requests.hashes.len() >= 16 * MAX_HASHES
    }

    pub(super) fn take(&mut self) -> proto::Batch {
        fn drop_if_zero<T: Default + PartialEq>(column: &mut Vec<T>) {
            if column.iter().all(|value| *value == T::default()) {
                column.clear();
            }
        }

        let Self { mut block, requests: mut columns, file_events, .. } = std::mem::take(self);
        self.block.until_ns = block.until_ns;
        let shift =
            columns.offset_steps.iter().fold(0, |bits, step| bits | step).trailing_zeros() % 64;
        columns.offset_shift = shift;
        columns.offset_steps.iter_mut().for_each(|step| *step >>= shift);

        let c = &mut columns;
        for column in [
            &mut c.streams,
            &mut c.flags,
            &mut c.sizes,
            &mut c.errors,
            &mut c.in_flight,
            &mut c.submitters,
            &mut c.hash_counts,
            &mut c.causes,
        ] {
            drop_if_zero(column);
        }
        drop_if_zero(&mut c.ops);
        drop_if_zero(&mut c.offset_steps);
        [&mut c.queue_ns, &mut c.latency_ns, &mut c.waits_for_ns, &mut c.think_ns]
            .into_iter()
            .for_each(drop_if_zero);
        block.file_events = file_events.finish();
        block.requests = (!columns.time_steps.is_empty()).then_some(columns);
        block
    }
}

/// The reader's id for each stream that the file has declared, unless it is not selected.
#[derive(Default)]
pub(super) struct Streams(HashMap<u32, Option<StreamId>>);

impl Streams {
    #[inline]
    pub(super) fn get(&self, id: u32) -> Result<Option<StreamId>, String> {
        self.0.get(&id).copied().ok_or_else(|| format!("stream {id} was never declared"))
    }
}

pub(super) fn decode(
    block: proto::Batch,
    streams: &mut Streams,
    sink: &mut Sink,
) -> Result<(), String> {
    if let Some(proto::Timebase { origin_unix_ns, start_ns }) = block.timebase {
        (sink.clock.origin_unix_ns, sink.clock.span_ns) =
            (origin_unix_ns, Some((start_ns, start_ns)));
    }
    // These wait for the requests around them, so a file of nothing else could fill the memory.
    let waiting = &sink.extras;
    if waiting.streams.len() + block.streams.len() > 8 * MAX_STREAMS
        || waiting.late_completions.len() + waiting.losses.len() > 1 << 20
    {
        return Err("there are too many other events between its requests".to_owned());
    }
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

    for late in block.late_completions {
        let (issued_ns, op, latency_ns, error) =
            (late.issued_ns, op(late.op)?, late.latency_ns, errno(late.error)?);
        let stream = streams.get(late.stream)?;
        sink.extras.late_completions.extend(stream.map(|stream| LateCompletion {
            stream,
            issued_ns,
            op,
            latency_ns,
            error,
        }));
    }
    for proto::Loss { stream, time_ns, requests, details } in block.losses {
        sink.extras.losses.extend(streams.get(stream)?.map(|stream| Loss {
            stream,
            time_ns,
            requests,
            details,
        }));
    }
    sink.extras.skipped_probe_runs =
        sink.extras.skipped_probe_runs.saturating_add(block.skipped_probe_runs);
    sink.extras.skipped_records = sink.extras.skipped_records.saturating_add(block.skipped_records);
    if let Some((_, end_ns)) = &mut sink.clock.span_ns {
        *end_ns = block.until_ns.max(*end_ns);
    }
    Ok(())
}

fn decode_requests(
    c: &proto::BlockRequests,
    streams: &Streams,
    sink: &mut Sink,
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

    let (mut time_ns, mut end, mut hashes) = (0_u64, 0_u64, c.hashes.as_slice());
    for row in 0..rows {
        time_ns = time_ns.wrapping_add(c.time_steps[row]);
        let (offset, size) = (
            end.wrapping_add_signed(at(&c.offset_steps, row) << c.offset_shift),
            at(&c.sizes, row),
        );
        end = offset.wrapping_add(size.into());
        let content =
            hashes.split_off(..at(&c.hash_counts, row) as usize).ok_or("hashes are missing")?;
        let Some(stream) = streams.get(at(&c.streams, row))? else { continue };

        let mut request = BlockRequest::new(stream, time_ns, op(at(&c.ops, row))?, offset, size);
        request.flags = u8::try_from(at(&c.flags, row))
            .ok()
            .and_then(Flags::from_bits)
            .ok_or("a flag is unknown")?;
        request.queue_ns = at(&c.queue_ns, row).checked_sub(1);
        request.latency_ns = at(&c.latency_ns, row).checked_sub(1);
        request.error = errno(at(&c.errors, row))?;
        request.in_flight = NonZero::new(at(&c.in_flight, row));
        request.wait = Wait::new(Some(at(&c.waits_for_ns, row)), Some(at(&c.think_ns, row)));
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

pub(super) fn errno(number: u32) -> Result<Option<NonZero<u16>>, &'static str> {
    u16::try_from(number).map(NonZero::new).or(Err("an error number is too large"))
}
