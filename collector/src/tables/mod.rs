//! The Parquet tables that lie beside the models. docs/archive.md lists their columns; one may be
//! added, but none is removed or given a new meaning.

mod cells;
mod table;

use iomold_events::Device;
use iomold_model::StreamModel;
use iomold_rpc::v1::{Latency, Transfers, Window};
use parquet::errors::Result;

use self::table::Table;
pub(crate) use self::table::{concatenate, is_whole};
use crate::{segment::Segment, store::Collection};

pub(crate) fn encode(segment: &Segment) -> Result<[(Collection, Vec<u8>); 3]> {
    Ok([
        (Collection::Windows, windows(&segment.windows)?),
        (Collection::Streams, streams(segment)?),
        (Collection::Cells, cells::encode(&segment.model)?),
    ])
}

fn windows(rows: &[Window]) -> Result<Vec<u8>> {
    type Direction = fn(&Window) -> Option<Transfers>;
    type Figure = fn(Latency) -> u64;

    let mut table = Table::of(rows);
    table.text("stream", |row| Some(&row.stream));
    table.text("layer", |row| Some(&row.layer));
    table.time("start_time", |row| Some(row.start_unix_ns));
    table.number("duration_ns", |row| Some(row.duration_ns));
    table.number("requests", |row| Some(row.requests));
    let directions: [(&str, Direction); 2] =
        [("read", |row| row.reads), ("write", |row| row.writes)];
    for (op, of) in directions {
        table.number(&format!("{op}s"), move |row| Some(of(row)?.count));
        table.number(&format!("{op}_bytes"), move |row| Some(of(row)?.bytes));
        let figures: [(&str, Figure); 4] = [
            ("mean", |all| all.mean_ns),
            ("p50", |all| all.p50_ns),
            ("p99", |all| all.p99_ns),
            ("max", |all| all.max_ns),
        ];
        for (name, figure) in figures {
            table.number(&format!("{op}_{name}_ns"), move |row| of(row)?.latency.map(figure));
        }
    }
    table.number("sync_writes", |row| Some(row.sync_writes));
    table.number("flushes", |row| Some(row.flushes));
    table.number("errors", |row| Some(row.errors));
    table.number("lost", |row| Some(row.lost));
    table.encode()
}

fn streams(Segment { model, new_bytes, .. }: &Segment) -> Result<Vec<u8>> {
    fn device(row: &StreamModel) -> Option<&Device> {
        row.setting.device.as_ref()
    }

    let mut table = Table::of(&model.streams);
    table.text("stream", |row| Some(&row.name));
    table.text("layer", |row| Some(row.layer().name()));
    table.time("start_time", |_| model.start_unix_ns);
    table.number("duration_ns", |_| Some(model.duration_ns));
    table.number("requests", |row| Some(row.total().count));
    table.number("bytes", |row| Some(row.total().bytes));
    table.number("lost", |row| Some(row.omissions.lost));
    table.number("sampled_out", |row| Some(row.omissions.sampled_out));
    table
        .number("working_set_bytes", |row| Some(row.block()?.locality.as_ref()?.working_set_bytes));
    table.number("new_bytes", |row| new_bytes.get(&row.name).copied());
    table.number("files", |row| Some(row.files()?.files));
    table.text("kernel", |row| Some(&row.setting.host.as_ref()?.kernel));
    table.text("device_model", |row| device(row)?.model.as_ref());
    table.number("capacity_bytes", |row| device(row)?.capacity_bytes);
    table.text("file_system", |row| Some(&device(row)?.file_systems.first()?.r#type));
    table.encode()
}
