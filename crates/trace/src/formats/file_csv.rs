//! Reads iomold's CSV of file events.

use std::borrow::Cow;

use super::file_row::{self, COLUMNS, Cells, TELLING};
use crate::{
    source::{Line, LineFormat, Parsed, Sink, quoted},
    text::{
        Fields, Separator, escape,
        number::{self, Unit},
    },
};

pub(super) struct FileRows {
    separator: Separator,
    header: Vec<u8>,
    width: usize,
    /// Where each of [`COLUMNS`] is in a row.
    positions: [Option<usize>; COLUMNS.len()],
    fields: Fields,
    hashes: Vec<u64>,
}

impl FileRows {
    pub(super) fn detect(sample: &[&[u8]]) -> Option<Self> {
        let lines = sample.iter().filter(|line| !line.starts_with(b"#"));
        let mut candidates =
            lines.flat_map(|line| Separator::ALL.map(|separator| (*line, separator)));
        candidates.find_map(|(line, separator)| {
            let mut fields = Fields::default();
            fields.split(line, separator).ok()?;
            let position = |name: &str| {
                (0..fields.len())
                    .find(|at| fields.get(line, *at).eq_ignore_ascii_case(name.as_bytes()))
            };
            TELLING.iter().all(|name| position(name).is_some()).then_some(())?;
            let (positions, width) = (COLUMNS.map(|(name, _)| position(name)), fields.len());
            Some(Self {
                separator,
                header: line.to_vec(),
                width,
                positions,
                fields,
                hashes: Vec::new(),
            })
        })
    }
}

struct Row<'a>([Cow<'a, [u8]>; COLUMNS.len()]);

impl Cells for Row<'_> {
    fn wide_number(&self, column: usize) -> Result<Option<u64>, String> {
        let text = &*self.0[column];
        let parse = || u64::try_from(number::scaled(text, Unit::ONE)?).or(Err("is too large"));
        let value = (!text.is_empty()).then(parse).transpose();
        value.map_err(|problem| format!("{} {} {problem}", COLUMNS[column].0, quoted(text)))
    }

    fn text(&self, column: usize) -> Cow<'_, [u8]> {
        escape::from_cell(&self.0[column])
    }
}

impl LineFormat for FileRows {
    fn parse(&mut self, line: Line<'_>, sink: &mut Sink) -> Result<Parsed, String> {
        if line.text == self.header {
            return Ok(Parsed::Header);
        }
        let split = self.fields.split(line.text, self.separator);
        let cell =
            |at: Option<usize>| at.map_or(Cow::default(), |at| self.fields.text(line.text, at));
        let row = Row(self.positions.map(cell));
        let [time, op, ..] = &row.0;
        if self.fields.filled() == 0 {
            return Ok(Parsed::Ignored);
        }
        if number::plain(time).is_none() && file_row::parse_op(op).is_none() {
            return Ok(Parsed::Prose);
        }
        split?;
        if self.fields.filled() > self.width || self.fields.len() < self.width {
            let (found, expected) = (self.fields.len(), self.width);
            return Err(format!("there are {found} fields where {expected} are expected"));
        }
        file_row::accept(&row, &mut self.hashes, sink).map(|()| Parsed::Record)
    }
}
