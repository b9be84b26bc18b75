//! Works out a table's format, separator and columns from its first lines.

use super::rows::{Column, DATES_NS, Table};
use crate::{
    options::{ColumnMap, Field, Format, LAYOUTS, Layout, Position, ReadOptions, ambiguous},
    source::{Line, Location, Sink, quoted},
    text::{Fields, Separator, number::Unit},
};

const UNKNOWN: &str = "it is in no format that iomold recognises; name one with --format, or describe a table with --columns";

pub(in crate::formats) fn detect(
    sample: &[&[u8]],
    options: &ReadOptions,
    sink: &mut Sink,
) -> Result<Table, String> {
    if let Some(columns) = &options.columns {
        return mapped(sample, columns, options);
    }
    let layouts = || {
        LAYOUTS.iter().filter(|layout| options.format.is_none_or(|chosen| chosen == layout.format))
    };

    let mut by_header = Vec::new();
    for layout in layouts() {
        by_header.extend(with_header(sample, layout, options)?);
    }
    if !by_header.is_empty() {
        return only(by_header);
    }

    let scored = layouts().filter_map(|layout| {
        let (table, score) =
            best(sample, Separator::ALL.map(|separator| positional(layout, separator, options)))?;
        Some(Candidate { layout, table, score })
    });
    let mut candidates: Vec<Candidate> = scored.collect();
    if options.format.is_none() {
        candidates = plausible(candidates, sink)?;
    }
    if candidates.is_empty() {
        return Err(
            match Header::all(sample, &[&["time_ns"]])
                .iter()
                .find(|header| !header.line.starts_with(b"#"))
            {
                Some(header) => format!(
                    "its header {} lacks one of the columns time_ns, op, offset and size",
                    quoted(header.line)
                ),
                None => format!(
                    "{UNKNOWN}. It starts with {}",
                    quoted(sample.first().copied().unwrap_or_default())
                ),
            },
        );
    }
    only(candidates.into_iter().map(|candidate| candidate.table).collect())
}

struct Candidate {
    layout: &'static Layout,
    table: Table,
    score: Score,
}

/// The candidates that a file without a known header may be taken for.
fn plausible(mut candidates: Vec<Candidate>, sink: &mut Sink) -> Result<Vec<Candidate>, String> {
    let is_own = |candidate: &Candidate| candidate.layout.format == Format::Csv;
    let is_vague = |candidate: &Candidate| {
        is_own(candidate) || candidate.layout.is_nondescript && !candidate.score.has_dates
    };
    // Without its header, iomold's CSV is told only by its words for operations.
    candidates.retain(|candidate| {
        candidate.score.good > 0 && (!is_own(candidate) || candidate.score.has_words)
    });
    if candidates.iter().any(|Candidate { score, .. }| score.good >= score.bad) {
        candidates.retain(|Candidate { score, .. }| score.good >= score.bad);
    }
    if candidates.iter().any(|candidate| candidate.score.has_dates) {
        candidates.retain(|candidate| candidate.score.has_dates || !is_vague(candidate));
    }
    if let [candidate @ Candidate { layout: Layout { format, .. }, score, .. }] = &candidates[..]
        && is_vague(candidate)
    {
        if score.has_header || !score.is_in_order {
            return Err(format!(
                "only its shape suggests the format {format}; confirm that with --format {format}, or describe it with --columns"
            ));
        }
        sink.warn(
            Location::Whole,
            format!(
                "taken for the format {format} by its shape alone; if that is wrong, use --columns"
            ),
        );
    }
    Ok(candidates)
}

fn only(mut tables: Vec<Table>) -> Result<Table, String> {
    match tables.len() {
        0 | 1 => tables.pop().ok_or_else(|| UNKNOWN.to_owned()),
        _ => Err(ambiguous(tables.iter().map(|table| table.format))),
    }
}

impl Table {
    fn new(
        format: Format,
        separator: Separator,
        columns: impl IntoIterator<Item = (Field, Column)>,
        options: &ReadOptions,
    ) -> Self {
        let mut table = Self {
            format,
            separator,
            columns: Default::default(),
            widths: 0..=usize::MAX,
            header: None,
            ops: options.ops.clone(),
            fields: Fields::default(),
            stream_name: Vec::new(),
            hashes: Vec::new(),
            rows: 0,
            untimed_rows: 0,
        };
        for (field, column) in columns {
            if Field::REQUIRED.contains(&field) {
                table.widths =
                    (*table.widths.start()).max(column.index.saturating_add(1))..=usize::MAX;
            }
            table.columns[field as usize] = Some(column);
        }
        table
    }

    fn under(mut self, header: &Header<'_>) -> Self {
        self.widths = *self.widths.start()..=header.names.len();
        self.header = Some(header.line.to_vec());
        self
    }
}

fn column(index: usize, name: &str, unit: Unit) -> Column {
    Column { index, name: name.to_owned(), unit }
}

fn positional(layout: &Layout, separator: Separator, options: &ReadOptions) -> Table {
    let columns = layout.columns.iter().enumerate();
    let columns =
        columns.map(|(index, (field, names, unit))| (*field, column(index, names[0], *unit)));
    let mut table = Table::new(layout.format, separator, columns, options);
    // SPC lets any fields follow its own.
    table.widths = layout.required..=if layout.format == Format::Spc {
        usize::MAX
    } else {
        layout.columns.len()
    };
    table
}

fn with_header(
    sample: &[&[u8]],
    layout: &Layout,
    options: &ReadOptions,
) -> Result<Option<Table>, String> {
    let required: Vec<&[&str]> =
        layout.columns[..layout.required].iter().map(|(_, names, _)| *names).collect();
    best_header(sample, &required, |header| {
        let mut columns = Vec::new();
        for (field, names, unit) in layout.columns {
            columns.extend(
                header.position(names)?.map(|index| (*field, column(index, names[0], *unit))),
            );
        }
        Ok(Table::new(layout.format, header.separator, columns, options))
    })
}

/// A title or a comment may name the columns too, so the rows decide which line is the header.
fn best_header(
    sample: &[&[u8]],
    required: &[&[&str]],
    table: impl Fn(&Header<'_>) -> Result<Table, String>,
) -> Result<Option<Table>, String> {
    let mut ranked = Vec::new();
    for header in Header::all(sample, required) {
        let mut table = table(&header)?.under(&header);
        let (has_rows, is_comment) =
            (score(sample, &mut table).good > 0, header.line.starts_with(b"#"));
        if has_rows || !is_comment {
            ranked.push(((has_rows, !is_comment), table));
        }
    }
    Ok(ranked.into_iter().rev().max_by_key(|(rank, _)| *rank).map(|(_, table)| table))
}

fn mapped(sample: &[&[u8]], map: &ColumnMap, options: &ReadOptions) -> Result<Table, String> {
    let table = |separator: Separator, header: Option<&Header<'_>>| {
        let (mut columns, mut numbered) = (Vec::new(), 0);
        for (field, position, unit) in &map.0 {
            let found = match (position, header) {
                (Position::Index(index), _) => {
                    numbered = numbered.max(index + 1);
                    Some(column(*index, &format!("column {}", index + 1), *unit))
                }
                (Position::Named(name), Some(header)) => {
                    header.position(&[name])?.map(|index| column(index, name, *unit))
                }
                (Position::Named(_), None) => None,
            };
            columns.extend(found.map(|column| (*field, column)));
        }
        let mut table = Table::new(Format::Mapped, separator, columns, options);
        table.widths = numbered.max(*table.widths.start())..=usize::MAX;
        Ok(table)
    };

    let names = map.0.iter().filter_map(|(_, position, _)| match position {
        Position::Named(name) => Some(name.as_str()),
        Position::Index(_) => None,
    });
    let names: Vec<&str> = names.collect();
    if names.is_empty() {
        let tables: Vec<Table> = Separator::ALL
            .into_iter()
            .map(|separator| table(separator, None))
            .collect::<Result<_, String>>()?;
        return best(sample, tables).map(|(table, _)| table).ok_or_else(|| UNKNOWN.to_owned());
    }
    let required: Vec<&[&str]> = names.chunks(1).collect();
    let first = quoted(sample.first().copied().unwrap_or_default());
    best_header(sample, &required, |header| table(header.separator, Some(header)))?
        .ok_or_else(|| format!("no line has the columns {names:?}; it starts with {first}"))
}

/// A line that names columns. Letter case, spaces and punctuation make no difference.
struct Header<'a> {
    line: &'a [u8],
    separator: Separator,
    names: Vec<Vec<u8>>,
}

impl<'a> Header<'a> {
    fn all(sample: &[&'a [u8]], required: &[&[&str]]) -> Vec<Self> {
        let mut fields = Fields::default();
        let splits = sample
            .iter()
            .take(101)
            .flat_map(|line| Separator::ALL.map(|separator| (*line, separator)));
        let headers = splits.filter_map(|(line, separator)| {
            let text = line.strip_prefix(b"#").unwrap_or(line);
            fields.split(text, separator).ok()?;
            let names =
                (0..fields.len()).map(|index| normalised(fields.get(text, index))).collect();
            let header = Self { line, separator, names };
            required.iter().all(|names| header.position(names) != Ok(None)).then_some(header)
        });
        headers.collect()
    }

    fn position(&self, spellings: &[&str]) -> Result<Option<usize>, String> {
        let wanted: Vec<Vec<u8>> =
            spellings.iter().map(|name| normalised(name.as_bytes())).collect();
        let mut found = (0..self.names.len()).filter(|index| wanted.contains(&self.names[*index]));
        match (found.next(), found.next()) {
            (Some(_), Some(_)) => Err(format!("the header has two columns for {}", spellings[0])),
            (first, _) => Ok(first),
        }
    }
}

fn normalised(name: &[u8]) -> Vec<u8> {
    let name = String::from_utf8_lossy(name).to_lowercase();
    name.chars().filter(|c| c.is_alphanumeric()).collect::<String>().into_bytes()
}

/// How well a table describes the sample.
#[derive(Debug, Default)]
#[expect(clippy::struct_excessive_bools, reason = "they are separate observations")]
struct Score {
    good: usize,
    bad: usize,
    has_dates: bool,
    /// Operations are spelled out.
    has_words: bool,
    /// A line with enough fields for a header comes before the rows.
    has_header: bool,
    is_in_order: bool,
}

/// The first of the tables that read most of the sample.
fn best(sample: &[&[u8]], tables: impl IntoIterator<Item = Table>) -> Option<(Table, Score)> {
    let scored = tables.into_iter().map(|mut table| {
        let score = score(sample, &mut table);
        (table, score)
    });
    scored.min_by_key(|(_, score)| std::cmp::Reverse((score.good, score.bad)))
}

fn score(sample: &[&[u8]], table: &mut Table) -> Score {
    let (mut score, mut times) = (Score::default(), Vec::new());
    for line in
        sample.iter().map(|text| Line { text, has_end: true }).filter(|line| !line.is_comment())
    {
        match table.request(line) {
            Ok(Some(request)) => {
                times.push(request.issued_ns);
                score.has_words |= table.text(line.text, Field::Op).len() > 1;
            }
            Ok(None) => {
                score.has_header |= times.is_empty() && table.fields.len() >= *table.widths.start();
            }
            Err(_) => score.bad += 1,
        }
    }
    let steps_back = times.windows(2).filter(|pair| pair[1] < pair[0]).count();
    Score {
        good: times.len(),
        has_dates: times.first().is_some_and(|time_ns| DATES_NS.contains(time_ns)),
        is_in_order: steps_back * 4 <= times.len(),
        ..score
    }
}
