//! Between file events and their columns, which `events.proto` lists.

use std::num::NonZero;

use iomold_events::{
    FileDetails, FileEvent, FileFlags, FileId, FileOp, ProcessName, Submitter, Wait,
};
use iomold_proto::v1 as proto;

use super::{
    blocks::MAX_BLOCK_REQUESTS,
    destination::{Destination, Streams, errno},
};

const COLUMNS: usize = 25;

#[derive(Default)]
pub(super) struct FileColumns {
    columns: [Vec<u64>; COLUMNS],
    paths: Vec<u8>,
    hashes: Vec<u64>,
    previous_ns: u64,
}

impl FileColumns {
    pub(super) fn add(&mut self, event: &FileEvent, details: FileDetails<'_>) {
        let optional = [
            event.file.map(|file| file.inode),
            event.parent,
            event.offset,
            event.size,
            event.transferred,
            event.file_size,
            event.latency_ns,
            event.other_parent,
        ];
        let presence =
            optional.iter().rev().fold(0, |bits, value| bits << 1 | u64::from(value.is_some()));
        let Submitter { name, pid, tid, cgroup } = event.submitter;
        let mut padded = [0; 16];
        padded[..name.as_bytes().len()].copy_from_slice(name.as_bytes());
        let name = u128::from_le_bytes(padded);
        let required: [u64; COLUMNS - 8] = [
            event.issued_ns.wrapping_sub(std::mem::replace(&mut self.previous_ns, event.issued_ns)),
            event.stream.0.into(),
            event.op as u64,
            event.flags.bits().into(),
            presence,
            event.file.map_or(0, |file| u64::from(file.generation) << 32 | u64::from(file.device)),
            event.error.map_or(0, NonZero::get).into(),
            name as u64,
            (name >> 64) as u64,
            pid.map_or(0, NonZero::get).into(),
            tid.map_or(0, NonZero::get).into(),
            cgroup.map_or(0, NonZero::get),
            event.wait.map_or(0, |wait| wait.earlier_ns.get()),
            event.wait.map_or(0, |wait| wait.think_ns),
            details.path.len() as u64,
            details.other_path.len() as u64,
            details.hashes.len() as u64,
        ];
        let row = required.into_iter().chain(optional.map(Option::unwrap_or_default));
        for (column, value) in self.columns.iter_mut().zip(row) {
            column.push(value);
        }
        self.paths.extend([details.path, details.other_path].into_iter().flatten());
        self.hashes.extend(details.hashes);
    }

    /// Roughly how many requests take as much room.
    pub(super) fn weight(&self) -> usize {
        self.columns[0].len() + (self.paths.len() + 8 * self.hashes.len()) / 128
    }

    pub(super) fn finish(self) -> Option<proto::FileEvents> {
        let rows = self.columns[0].len() as u32;
        let column = |values: Vec<u64>| proto::Column {
            values: if values.iter().all(|value| *value == 0) { Vec::new() } else { values },
        };
        (rows > 0).then(|| proto::FileEvents {
            rows,
            columns: self.columns.map(column).into(),
            paths: self.paths,
            hashes: self.hashes,
        })
    }
}

pub(super) fn decode(
    events: &proto::FileEvents,
    streams: &Streams,
    sink: &mut impl Destination,
) -> Result<(), String> {
    let rows = events.rows as usize;
    if rows > MAX_BLOCK_REQUESTS
        || !events.columns.iter().all(|column| [0, rows].contains(&column.values.len()))
    {
        return Err("its columns are too long or differ in length".to_owned());
    }
    let (mut time_ns, mut paths, mut hashes) = (0_u64, &events.paths[..], &events.hashes[..]);
    for row in 0..rows {
        let cell = |column: usize| {
            events.columns.get(column).and_then(|found| found.values.get(row)).copied().unwrap_or(0)
        };
        let [
            step,
            stream,
            op,
            flags,
            presence,
            file,
            error,
            name_low,
            name_high,
            pid,
            tid,
            cgroup,
            waits_for,
            think,
            path,
            other_path,
            hash_count,
            optional @ ..,
        ] = std::array::from_fn::<_, COLUMNS, _>(cell);
        let [inode, parent, offset, size, transferred, file_size, latency_ns, other_parent] =
            std::array::from_fn(|bit| (presence >> bit & 1 == 1).then_some(optional[bit]));
        time_ns = time_ns.wrapping_add(step);
        let details = FileDetails {
            path: paths.split_off(..path as usize).ok_or("paths are missing")?,
            other_path: paths.split_off(..other_path as usize).ok_or("paths are missing")?,
            hashes: hashes.split_off(..hash_count as usize).ok_or("hashes are missing")?,
        };
        let narrow = |value: u64| u32::try_from(value).or(Err("a number is too large"));
        let Some(stream) = streams.get(narrow(stream)?)? else { continue };
        let op =
            u32::try_from(op).ok().and_then(FileOp::from_code).ok_or("an operation is unknown")?;
        let name = (u128::from(name_high) << 64 | u128::from(name_low)).to_le_bytes();
        let mut event = FileEvent::new(stream, time_ns, op);
        event.flags =
            u32::try_from(flags).ok().and_then(FileFlags::from_bits).ok_or("a flag is unknown")?;
        event.file = inode.map(|inode| FileId {
            device: file as u32,
            inode,
            generation: (file >> 32) as u32,
        });
        event.parent = parent;
        event.other_parent = other_parent;
        event.offset = offset;
        event.size = size;
        event.transferred = transferred;
        event.file_size = file_size;
        event.latency_ns = latency_ns;
        event.error = errno(narrow(error)?)?;
        event.submitter = Submitter {
            name: ProcessName::new(&name),
            pid: NonZero::new(narrow(pid)?),
            tid: NonZero::new(narrow(tid)?),
            cgroup: NonZero::new(cgroup),
        };
        event.wait = Wait::new(Some(waits_for), Some(think));
        sink.push_file(&event, details)?;
    }
    Ok(())
}
