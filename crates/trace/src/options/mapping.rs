//! A user's description of a table in no known format.

use std::str::FromStr;

use iomold_events::BlockOp;

use super::layouts::Field;
use crate::text::{cells::parse_op, number::Unit};

const FIELDS: [(&str, Field); 9] = [
    ("time", Field::Time),
    ("op", Field::Op),
    ("offset", Field::Offset),
    ("size", Field::Size),
    ("latency", Field::Latency),
    ("stream", Field::Stream),
    ("process", Field::Process),
    ("pid", Field::Pid),
    ("flags", Field::Flags),
];

/// Which columns hold what, and in which units: `time=ts:us,op=3,offset=lba:sectors,size=len`.
#[derive(Clone, Debug)]
pub struct ColumnMap(pub(crate) Vec<(Field, Position, Unit)>);

#[derive(Clone, Debug)]
pub(crate) enum Position {
    Index(usize),
    Named(String),
}

impl FromStr for ColumnMap {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let mut columns: Vec<(Field, Position, Unit)> = Vec::new();
        for (name, source) in pairs(text, "FIELD=COLUMN[:UNIT], such as time=ts:us")? {
            let field = FIELDS
                .iter()
                .find(|(known, _)| known.eq_ignore_ascii_case(name))
                .map(|(_, field)| *field);
            let field = field.ok_or_else(|| {
                format!(
                    "there is no field {name:?}; there are {}",
                    FIELDS.map(|(name, _)| name).join(", ")
                )
            })?;
            if columns.iter().any(|(earlier, ..)| *earlier == field) {
                return Err(format!("{name} is given twice"));
            }
            let (column, unit) = source
                .rsplit_once(':')
                .map_or((source, None), |(column, unit)| (column, Some(unit)));
            let position = match column.parse::<usize>() {
                Ok(number) => Position::Index(number.checked_sub(1).ok_or("columns count from 1")?),
                Err(_) => Position::Named(column.to_owned()),
            };
            columns.push((
                field,
                position,
                unit_of(field, unit).map_err(|choices| format!("{name} {choices}"))?,
            ));
        }
        match FIELDS[..4].iter().find(|(_, field)| columns.iter().all(|(given, ..)| given != field))
        {
            Some((name, _)) => {
                Err(format!("{name} is missing; time, op, offset and size are required"))
            }
            None => Ok(Self(columns)),
        }
    }
}

fn unit_of(field: Field, text: Option<&str>) -> Result<Unit, &'static str> {
    let text = text.unwrap_or_default().to_ascii_lowercase();
    let name = text.trim_start_matches(|c: char| c.is_ascii_digit());
    let unit = match (field, name) {
        (Field::Time | Field::Latency, "ns")
        | (Field::Offset | Field::Size, "" | "b" | "bytes") => Unit::ONE,
        (Field::Time | Field::Latency, "us" | "µs") => Unit::MICROSECOND,
        (Field::Time | Field::Latency, "ms") => Unit::divisible(1_000_000),
        (Field::Time | Field::Latency, "s") => Unit::SECOND,
        (Field::Time | Field::Latency, _) => {
            return Err(
                "needs a unit after its column: ns, us, ms, s, or a multiple such as 100ns",
            );
        }
        (Field::Offset | Field::Size, "sector" | "sectors") => Unit::SECTOR,
        (Field::Offset | Field::Size, "kib") => Unit::divisible(1 << 10),
        (Field::Offset | Field::Size, "mib") => Unit::divisible(1 << 20),
        (Field::Offset | Field::Size, _) => {
            return Err("takes the units B, sectors, KiB, MiB, or a multiple such as 4KiB");
        }
        _ if text.is_empty() => Unit::ONE,
        _ => return Err("takes no unit"),
    };
    let times = match &text[..text.len() - name.len()] {
        "" => 1,
        digits => digits
            .parse::<u32>()
            .ok()
            .filter(|times| *times > 0)
            .ok_or("has a unit of an impossible size")?,
    };
    Ok(Unit { size: unit.size * u64::from(times), ..unit })
}

/// A table's own words for operations: `28=read,2a=write`.
#[derive(Clone, Debug, Default)]
pub struct OpMap(Vec<(String, BlockOp)>);

impl OpMap {
    #[inline]
    pub(crate) fn get(&self, word: &[u8]) -> Option<BlockOp> {
        self.0
            .iter()
            .find(|(known, _)| known.as_bytes().eq_ignore_ascii_case(word))
            .map(|(_, op)| *op)
    }
}

impl FromStr for OpMap {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let words =
            pairs(text, "WORD=OPERATION, such as 0=read")?.into_iter().map(|(word, name)| {
                let known = BlockOp::ALL.map(BlockOp::name).join(", ");
                let op = parse_op(name.as_bytes())
                    .ok_or(format!("there is no operation {name:?}; there are {known}"))?;
                Ok((word.to_owned(), op))
            });
        words.collect::<Result<_, _>>().map(Self)
    }
}

fn pairs<'a>(text: &'a str, form: &str) -> Result<Vec<(&'a str, &'a str)>, String> {
    let pair = |item: &'a str| {
        let (key, value) = item.split_once('=').ok_or_else(|| format!("{item:?} is not {form}"))?;
        Ok((key.trim(), value.trim()))
    };
    text.split(',').map(pair).collect()
}
