//! A file event as a row of cells, for CSV and Parquet alike.

use std::{borrow::Cow, num::NonZero};

use iomold_events::{
    FileDetails, FileEvent, FileFlags, FileId, FileOp, Layer, ProcessName, Submitter, Wait,
};

use super::column::{
    Column,
    ColumnType::{Number, Text},
};
use crate::{
    source::{Sink, quoted},
    text::cells::{parse_hashes, push_hashes},
};

/// They start as those of block requests do.
pub(super) const COLUMNS: [Column; 25] = [
    ("time_ns", Number),
    ("op", Text),
    ("offset", Number),
    ("size", Number),
    ("latency_ns", Number),
    ("flags", Text),
    ("stream", Text),
    ("process", Text),
    ("pid", Number),
    ("tid", Number),
    ("cgroup", Number),
    ("error", Number),
    ("hashes", Text),
    ("waits_for_ns", Number),
    ("think_ns", Number),
    ("transferred", Number),
    ("device", Number),
    ("inode", Number),
    ("generation", Number),
    ("file_size", Number),
    ("parent", Number),
    ("path", Text),
    ("other_parent", Number),
    ("other_path", Text),
    ("layer", Text),
];

/// A table with these columns is one of file events.
pub(super) const TELLING: [&str; 4] = ["time_ns", "op", "inode", "path"];

pub(super) fn number(column: &str, event: &FileEvent) -> Option<u64> {
    let FileEvent { submitter, wait, file, .. } = event;
    match column {
        "time_ns" => Some(event.issued_ns),
        "offset" => event.offset,
        "size" => event.size,
        "latency_ns" => event.latency_ns,
        "pid" => submitter.pid.map(|pid| pid.get().into()),
        "tid" => submitter.tid.map(|tid| tid.get().into()),
        "cgroup" => submitter.cgroup.map(NonZero::get),
        "error" => event.error.map(|error| error.get().into()),
        "waits_for_ns" => wait.map(|wait| wait.earlier_ns.get()),
        "think_ns" => wait.map(|wait| wait.think_ns),
        "transferred" => event.transferred,
        "device" => file.map(|file| file.device.into()),
        "inode" => file.map(|file| file.inode),
        "generation" => file.map(|file| file.generation.into()),
        "file_size" => event.file_size,
        "parent" => event.parent,
        _ => event.other_parent,
    }
}

/// Adds any cell but the stream's to `out`. Text that users chose goes through `escape`.
pub(super) fn text(
    column: &str,
    (event, details): (&FileEvent, FileDetails<'_>),
    layer: Layer,
    escape: fn(&[u8], &mut Vec<u8>),
    out: &mut Vec<u8>,
) {
    match column {
        "op" => out.extend_from_slice(event.op.name().as_bytes()),
        "flags" => {
            let flags = FileFlags::NAMED.iter().filter(|(flag, _)| event.flags.contains(*flag));
            for (index, (_, name)) in flags.enumerate() {
                out.extend((index > 0).then_some(b'+').into_iter().chain(name.bytes()));
            }
        }
        "layer" => out.extend_from_slice(layer.name().as_bytes()),
        "hashes" => push_hashes(details.hashes, out),
        "process" => escape(event.submitter.name.as_bytes(), out),
        "path" => escape(details.path, out),
        _ => escape(details.other_path, out),
    }
}

/// One row, by the place of a column in [`COLUMNS`]. A column that is missing is empty.
pub(super) trait Cells {
    fn wide_number(&self, column: usize) -> Result<Option<u64>, String>;
    /// Without its escapes.
    fn text(&self, column: usize) -> Cow<'_, [u8]>;
}

pub(super) fn parse_op(word: &[u8]) -> Option<FileOp> {
    FileOp::all().find(|op| op.name().as_bytes().eq_ignore_ascii_case(word))
}

fn parse_flags(text: &[u8]) -> Result<FileFlags, String> {
    let flag = |word: &[u8]| {
        let found =
            FileFlags::NAMED.iter().find(|(_, name)| name.as_bytes().eq_ignore_ascii_case(word));
        found.map(|(flag, _)| *flag).ok_or_else(|| format!("there is no flag {}", quoted(word)))
    };
    text.split(|byte| b"+|, ".contains(byte)).filter(|word| !word.is_empty()).map(flag).collect()
}

fn optional<T: TryFrom<u64>>(row: &impl Cells, column: usize) -> Result<Option<T>, String> {
    let narrow = |value: u64| {
        T::try_from(value).map_err(|_| format!("{} {value} is too large", COLUMNS[column].0))
    };
    row.wide_number(column)?.map(narrow).transpose()
}

pub(super) fn accept(
    row: &impl Cells,
    hashes: &mut Vec<u64>,
    sink: &mut Sink,
) -> Result<(), String> {
    #[rustfmt::skip]
    let [
        time, op, offset, size, latency, flags, stream, process, pid, tid, cgroup, error, content,
        waits_for, think, transferred, device, inode, generation, file_size, parent, path,
        other_parent, other_path, layer,
    ] = std::array::from_fn::<_, { COLUMNS.len() }, _>(|column| column);
    let op = row.text(op);
    let op = parse_op(&op).ok_or_else(|| format!("the operation {} is unknown", quoted(&op)))?;
    let (device, generation) =
        (optional(row, device)?.unwrap_or(0), optional(row, generation)?.unwrap_or(0));
    let mut event =
        FileEvent::new(<_>::default(), optional(row, time)?.ok_or("time_ns is empty")?, op);
    event.flags = parse_flags(&row.text(flags))?;
    event.file = optional(row, inode)?.map(|inode| FileId { device, inode, generation });
    event.parent = optional(row, parent)?;
    event.other_parent = optional(row, other_parent)?;
    event.offset = optional(row, offset)?;
    event.size = optional(row, size)?;
    event.transferred = optional(row, transferred)?;
    event.file_size = optional(row, file_size)?;
    event.latency_ns = optional(row, latency)?;
    event.error = optional(row, error)?.and_then(NonZero::new);
    event.submitter = Submitter {
        name: ProcessName::new(&row.text(process)),
        pid: optional(row, pid)?.and_then(NonZero::new),
        tid: optional(row, tid)?.and_then(NonZero::new),
        cgroup: optional(row, cgroup)?.and_then(NonZero::new),
    };
    event.wait = Wait::new(optional(row, waits_for)?, optional(row, think)?);
    hashes.clear();
    parse_hashes(&row.text(content), hashes)?;
    let layer = match &*row.text(layer).to_ascii_lowercase() {
        b"" | b"syscall" => Layer::Syscall,
        b"nfs" => Layer::Nfs,
        other => return Err(format!("the layer {} is neither syscall nor nfs", quoted(other))),
    };
    let Some(id) = sink.stream_in(&row.text(stream), layer)? else { return Ok(()) };
    event.stream = id;
    let [path, other_path] = [path, other_path].map(|column| row.text(column));
    sink.push_file(&event, FileDetails { path: &path, other_path: &other_path, hashes })
}
