//! A bucket as people and programs read it.

use std::fmt::{self, Formatter};

use iomold_events::{BlockOp, Flags, ProcessName};
use iomold_model::{Axis, BlockWorkload, Dimension, Unit, process_code};
use iomold_units as units;
use serde::Serialize;

#[derive(Debug, Serialize)]
#[serde(untagged)]
pub(crate) enum Label {
    Name(String),
    Range {
        low: u64,
        /// Included. Absent if the bucket has no end.
        #[serde(skip_serializing_if = "Option::is_none")]
        high: Option<u64>,
        #[serde(skip)]
        dimension: Dimension,
    },
    /// `null` in JSON.
    NoValue(#[serde(serialize_with = "null")] Dimension),
}

#[expect(clippy::trivially_copy_pass_by_ref, reason = "serde calls it so")]
fn null<S: serde::Serializer>(_: &Dimension, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_none()
}

impl Label {
    pub(crate) fn of(workload: &BlockWorkload, axis: &Axis, bucket: u16) -> Self {
        let dimension = axis.dimension;
        let Some((low, high)) =
            axis.buckets.range(bucket).map(|range| (*range.start(), *range.end()))
        else {
            return Self::NoValue(dimension);
        };
        Self::Name(match dimension {
            Dimension::Op => {
                BlockOp::ALL.get(low as usize).map_or("other", |op| op.name()).to_owned()
            }
            Dimension::Flags => {
                let flags = Flags::from_bits_truncate(low as u8);
                let names = Flags::NAMED.iter().filter(|(flag, _)| flags.contains(*flag));
                let names: Vec<&str> = names.map(|(_, name)| *name).collect();
                if names.is_empty() { "none".to_owned() } else { names.join("+") }
            }
            Dimension::Process => {
                let mut names = workload.processes.iter().map(|process| &process.name);
                let name =
                    names.find(|name| process_code(&ProcessName::new(name.as_bytes())) == low);
                name.cloned().unwrap_or_else(|| format!("process-{low}"))
            }
            _ => return Self::Range { low, high: (high < u64::MAX).then_some(high), dimension },
        })
    }
}

impl fmt::Display for Label {
    fn fmt(&self, out: &mut Formatter<'_>) -> fmt::Result {
        match *self {
            Self::Name(ref name) => out.write_str(&units::printable(name)),
            Self::NoValue(Dimension::Reuse) => out.write_str("cold"),
            Self::NoValue(_) => out.write_str("-"),
            Self::Range { low, high, dimension } => {
                let text = |value: u64| quantity(dimension, value);
                match high {
                    None => write!(out, "{} and up", text(low)),
                    Some(high) if is_point(dimension, low, high) => out.write_str(&text(low)),
                    Some(high) if dimension.unit() == Unit::Count => write!(out, "{low} to {high}"),
                    Some(high) => write!(out, "{} to {}", text(low), text(high + 1)),
                }
            }
        }
    }
}

/// Whether a bucket stands for its lowest value alone. Sizes are whole sectors.
pub(crate) fn is_point(dimension: Dimension, low: u64, high: u64) -> bool {
    low == high || dimension == Dimension::Size && high - low < (low / 256).max(512)
}

pub(crate) fn quantity(dimension: Dimension, value: u64) -> String {
    match dimension.unit() {
        Unit::Bytes => units::bytes(value),
        Unit::Nanoseconds => units::duration(value),
        Unit::Count | Unit::Code => units::count(value),
    }
}
