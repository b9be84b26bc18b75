//! From batches to their columnar messages.

use std::num::NonZero;

use foldhash::HashMap;
use iomold_events::{
    Batch, BlockRequest, Cause, FileDetails, FileEvent, Loss, MAX_HASHES, Stream, Submitter, Tally,
};
use iomold_proto::v1 as proto;

use super::file_columns::FileColumns;

const BLOCK_REQUESTS: usize = 1 << 14;

/// The block being filled.
#[derive(Default)]
pub(super) struct Columns {
    block: proto::Batch,
    requests: proto::BlockRequests,
    file_events: FileColumns,
    submitters: HashMap<Submitter, u32>,
    /// Each row's time of issue.
    times: Vec<u64>,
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

    /// Adds all of a batch but its streams, and hands each block that fills up to `emit`.
    pub(super) fn add_events<E>(
        &mut self,
        batch: &Batch,
        mut emit: impl FnMut(proto::Batch) -> Result<(), E>,
    ) -> Result<(), E> {
        // In order of time across the layers, so that a block's end holds for both.
        let (mut requests, mut events) =
            (batch.requests.iter().peekable(), batch.file_events.iter().peekable());
        loop {
            let next_event_ns = events.peek().map_or(u64::MAX, |event| event.issued_ns);
            if let Some(request) = requests.next_if(|request| request.issued_ns <= next_event_ns) {
                self.add_request(request, batch.hashes_of(request));
            } else if let Some(event) = events.next() {
                self.add_file_event(event, batch.details_of(event));
            } else {
                break;
            }
            if self.is_full() {
                emit(self.take())?;
            }
        }
        self.add_rest(batch);
        if self.is_full() { emit(self.take()) } else { Ok(()) }
    }

    #[inline]
    fn add_request(&mut self, request: &BlockRequest, hashes: &[u64]) {
        let columns = &mut self.requests;
        let end = request.offset.wrapping_add(request.size.into());
        let previous_ns = self.times.last().copied().unwrap_or(0);
        columns.time_steps.push(request.issued_ns.wrapping_sub(previous_ns));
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
        let (rows_back, earlier_ns, think_ns) = request.wait.map_or((0, 0, 0), |wait| {
            let earlier_ns = wait.earlier_ns.get();
            match row_at(&self.times, request.issued_ns.wrapping_sub(earlier_ns)) {
                Some(row) => {
                    let latency_ns = columns.latency_ns[row].checked_sub(1);
                    let implied_ns = implied_think_ns(earlier_ns, latency_ns, request.queue_ns);
                    (self.times.len() - row, 0, wait.think_ns ^ implied_ns)
                }
                None => (0, earlier_ns, wait.think_ns),
            }
        });
        self.times.push(request.issued_ns);
        columns.waits_for_rows.push(rows_back as u32);
        columns.waits_for_ns.push(earlier_ns);
        columns.think_ns.push(think_ns);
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

    fn add_file_event(&mut self, event: &FileEvent, details: FileDetails<'_>) {
        self.file_events.add(event, details);
        self.block.until_ns = event.issued_ns;
    }

    /// All of a batch but its streams and requests.
    fn add_rest(&mut self, batch: &Batch) {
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
                tally: None,
            },
        ));
        block.losses.extend(batch.tallies.iter().map(
            |&Tally { stream, time_ns, op, flags, requests, bytes }| proto::Loss {
                stream: stream.0.into(),
                time_ns,
                requests,
                details: 0,
                tally: Some(proto::Tally { op: op as i32, flags: flags.bits().into(), bytes }),
            },
        ));
        block.skipped_probe_runs =
            block.skipped_probe_runs.saturating_add(batch.skipped_probe_runs);
        block.skipped_records = block.skipped_records.saturating_add(batch.skipped_records);
        for note in &batch.notes {
            block.notes.extend([note.replace('\n', " ").as_str(), "\n"]);
        }
        block.until_ns = block.until_ns.max(batch.until_ns);
    }

    #[inline]
    fn is_full(&self) -> bool {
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
        for step in &mut columns.offset_steps {
            *step >>= shift;
        }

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
            &mut c.waits_for_rows,
        ] {
            drop_if_zero(column);
        }
        drop_if_zero(&mut c.ops);
        drop_if_zero(&mut c.offset_steps);
        for item in [&mut c.queue_ns, &mut c.latency_ns, &mut c.waits_for_ns, &mut c.think_ns] {
            drop_if_zero(item);
        }
        block.file_events = file_events.finish();
        block.requests = (!columns.time_steps.is_empty()).then_some(columns);
        block
    }
}

/// The row that was issued at `time_ns`. It is nearly always one of the last few.
#[inline]
fn row_at(times: &[u64], time_ns: u64) -> Option<usize> {
    let recent = times.len().saturating_sub(64);
    let first = if *times.get(recent)? <= time_ns { recent } else { 0 };
    times[first..].binary_search(&time_ns).ok().map(|row| first + row)
}

#[inline]
pub(super) fn implied_think_ns(
    earlier_ns: u64,
    latency_ns: Option<u64>,
    queue_ns: Option<u64>,
) -> u64 {
    earlier_ns.saturating_sub(latency_ns.unwrap_or(0)).saturating_sub(queue_ns.unwrap_or(0))
}
