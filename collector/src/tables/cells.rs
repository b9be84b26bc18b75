//! The `cells` table: every layer's matrices under one set of columns.

use std::ops::RangeInclusive;

use iomold_events::{FileFlags, Flags, ProcessName};
use iomold_model::{
    BlockWorkload, Cell, Dimension, FileCell, Jump, Model, StreamModel, Unit, process_code,
};
use parquet::errors::Result;

use super::Table;

#[derive(Clone, Copy)]
enum Row<'a> {
    Block { workload: &'a BlockWorkload, phase: u64, cell: Cell, count: u64 },
    File(&'a FileCell),
}

pub(super) fn encode(model: &Model) -> Result<Vec<u8>> {
    let rows: Vec<(&StreamModel, Row<'_>)> = model
        .streams
        .iter()
        .flat_map(|stream| rows_of(stream).map(move |row| (stream, row)))
        .collect();
    let mut table = Table::of(&rows);
    table.text("stream", |(stream, _)| Some(&stream.name));
    table.text("layer", |(stream, _)| Some(stream.layer().name()));
    table.time("start_time", |_| model.start_unix_ns);
    table.number(
        "phase",
        |(_, row)| if let Row::Block { phase, .. } = row { Some(*phase) } else { None },
    );
    table.number("requests", |(_, row)| match row {
        Row::Block { count, .. } | Row::File(FileCell { count, .. }) => Some(*count),
    });
    table.text("op", |(_, row)| match row {
        Row::Block { cell, .. } => Some(cell.op().name()),
        Row::File(cell) => Some(cell.op.name()),
    });
    table.text("flags", |(_, row)| row.flags());
    table.text("process", |(_, row)| row.process());
    table.text("write_kind", |(_, row)| {
        if let Row::File(cell) = row { Some(cell.kind?.name()) } else { None }
    });
    for dimension in Dimension::all().filter(|dimension| dimension.unit() != Unit::Code) {
        let name = dimension.name();
        table.number(&format!("{name}_low"), move |(_, row)| Some(*row.range(dimension)?.start()));
        table.number(&format!("{name}_high"), move |(_, row)| {
            Some(*row.range(dimension)?.end()).filter(|high| *high < u64::MAX)
        });
    }
    table.encode()
}

fn rows_of(stream: &StreamModel) -> impl Iterator<Item = Row<'_>> {
    let blocks = stream.block().into_iter().flat_map(|workload| {
        workload.phases.iter().zip(1..).flat_map(move |(matrix, phase)| {
            matrix.cells().map(move |(cell, count)| Row::Block { workload, phase, cell, count })
        })
    });
    blocks.chain(stream.files().into_iter().flat_map(|workload| &workload.cells).map(Row::File))
}

impl<'a> Row<'a> {
    fn range(self, dimension: Dimension) -> Option<RangeInclusive<u64>> {
        match (self, dimension) {
            (Self::Block { workload, cell, .. }, _) => workload.axis(dimension)?.range(cell),
            (Self::File(cell), Dimension::Size) => cell.size.map(|size| size..=size),
            (Self::File(cell), Dimension::Jump) => cell.jump.map(Jump::bytes),
            (Self::File(_), _) => None,
        }
    }

    fn flags(self) -> Option<String> {
        let names: Vec<&str> = if let Self::File(cell) = self {
            FileFlags::NAMED
                .iter()
                .filter(|(flag, _)| cell.flags.contains(*flag))
                .map(|found| found.1)
                .collect()
        } else {
            let flags = Flags::from_bits_truncate(*self.range(Dimension::Flags)?.start() as u8);
            Flags::NAMED
                .iter()
                .filter(|(flag, _)| flags.contains(*flag))
                .map(|found| found.1)
                .collect()
        };
        Some(names.join("+"))
    }

    fn process(self) -> Option<&'a str> {
        let Self::Block { workload, .. } = self else { return None };
        let code = *self.range(Dimension::Process)?.start();
        let mut names = workload.processes.iter().map(|process| process.name.as_str());
        names.find(|name| process_code(&ProcessName::new(name.as_bytes())) == code)
    }
}
