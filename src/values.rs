//! Values as users write them.

use std::{
    net::{SocketAddr, ToSocketAddrs},
    time::Duration,
};

use bytesize::ByteSize;
use iomold_analysis::Condition;
use iomold_events::{BlockOp, Flags, ProcessName};
use iomold_model::{Dimension, Unit, process_code};
use jiff::{Timestamp, tz::Offset};

pub(crate) fn duration(text: &str) -> Result<Duration, String> {
    match humantime::parse_duration(text) {
        Ok(Duration::ZERO) => Err("it must be more than zero".to_owned()),
        Ok(duration) => Ok(duration),
        Err(_) => Err("write a number and a unit, such as 500ms, 30s, 5m or 2h".to_owned()),
    }
}

/// `127.0.0.1:7465`, `[::]:7465`, `localhost:7465`.
pub(crate) fn address(text: &str) -> Result<SocketAddr, String> {
    let found = text.to_socket_addrs().ok().and_then(|found| found.min_by_key(SocketAddr::is_ipv6));
    found.ok_or_else(|| {
        "write an address and a port, such as 127.0.0.1:7465 or [::]:7465".to_owned()
    })
}

/// `2026-12-21T10:00:00+01:00`, a date or time in UTC, or `2h` for so long ago. In Unix nanoseconds.
pub(crate) fn moment(text: &str) -> Result<i64, String> {
    let in_utc = || Offset::UTC.to_timestamp(text.parse().ok()?).ok();
    let ago = || Timestamp::now().checked_sub(duration(text.trim_end_matches(" ago")).ok()?).ok();
    let moment = text.parse::<Timestamp>().ok().or_else(in_utc).or_else(ago);
    moment.and_then(|moment| moment.as_nanosecond().try_into().ok()).ok_or_else(|| {
        "write a time such as 2026-12-21T10:00Z, a date in UTC, or how long ago, such as 2h"
            .to_owned()
    })
}

/// `60%` or `0.6`.
pub(crate) fn share(text: &str) -> Result<f64, String> {
    let (number, whole) = text.strip_suffix('%').map_or((text, 1.0), |number| (number, 100.0));
    let share = number.trim().parse::<f64>().map(|number| number / whole).ok();
    let share = share.filter(|share| (0.0..=1.0).contains(share));
    share.ok_or_else(|| "write a share from 0% to 100%, such as 60% or 0.6".to_owned())
}

/// `2x`, `0.5x`. A bare number could be meant as an amount.
pub(crate) fn factor(text: &str) -> Result<f64, String> {
    let factor = text.strip_suffix(['x', 'X', '×']).and_then(|number| number.parse::<f64>().ok());
    let factor = factor.filter(|factor| factor.is_finite() && *factor > 0.0);
    factor.ok_or_else(|| "write a positive factor with an x, such as 2x or 0.5x".to_owned())
}

/// `4096`, `4KiB`, `4kB`. A lone letter, as in `4k`, is binary as it is for fio and dd.
pub(crate) fn size(text: &str) -> Result<u64, String> {
    let suffix = if text.ends_with(|c: char| "kmgtKMGT".contains(c)) { "iB" } else { "" };
    let size = format!("{text}{suffix}").parse::<ByteSize>().map(|size| size.as_u64());
    size.map_err(|_| "write a number and a unit, such as 4KiB or 100GiB".to_owned())
}

pub(crate) fn dimension(name: &str) -> Result<Dimension, String> {
    Dimension::named(&name.trim().to_ascii_lowercase()).ok_or_else(|| {
        let names: Vec<_> = Dimension::all().map(Dimension::name).collect();
        format!("{name:?} is no dimension; they are {}", names.join(", "))
    })
}

/// A value along `dimension`, with its unit.
pub(crate) fn quantity(dimension: Dimension, text: &str) -> Result<u64, String> {
    let text = text.trim();
    let (value, example) = match dimension.unit() {
        Unit::Bytes => (size(text).ok(), "64KiB"),
        Unit::Nanoseconds => {
            let duration = humantime::parse_duration(text).ok();
            (duration.and_then(|duration| duration.as_nanos().try_into().ok()), "250us")
        }
        Unit::Count | Unit::Code => (text.parse().ok(), "8"),
    };
    value.ok_or_else(|| format!("{text:?} is no {}; write one as in {example}", dimension.name()))
}

/// `op=write`, `flags=sync+fua`, `size=8KiB..1MiB`, `reuse=cold`.
pub(crate) fn condition(text: &str) -> Result<Condition, String> {
    let (name, text) = text.split_once('=').ok_or("write DIMENSION=VALUE, such as op=write")?;
    let dimension = dimension(name)?;
    let value = match (dimension, text) {
        (Dimension::Op, _) => named(BlockOp::ALL.map(|op| (op, op.name())), text)? as u64,
        (Dimension::Flags, "none") => 0,
        (Dimension::Flags, _) => {
            let flags = text.split('+').map(|name| named(Flags::NAMED, name));
            return flags.collect::<Result<_, _>>().map(Condition::Flagged);
        }
        (Dimension::Reuse, "cold") | (_, "none") => return Ok(Condition::Holds(dimension, None)),
        (Dimension::Process, _) => process_code(&ProcessName::new(text.as_bytes())),
        _ => match text.split_once("..") {
            None => quantity(dimension, text)?,
            Some((low, high)) => {
                let bound = |text: &str, or| {
                    if text.is_empty() { Ok(or) } else { quantity(dimension, text) }
                };
                let values = bound(low, 0)?..=bound(high, u64::MAX)?;
                let is_rising = !values.is_empty();
                let condition = is_rising.then_some(Condition::StartsIn(dimension, values));
                return condition.ok_or_else(|| "the range is backwards".to_owned());
            }
        },
    };
    Ok(Condition::Holds(dimension, Some(value)))
}

fn named<T: Copy, const N: usize>(choices: [(T, &str); N], text: &str) -> Result<T, String> {
    let found = choices.iter().find(|(_, name)| name.eq_ignore_ascii_case(text));
    let problem = || format!("{text:?} is none of {}", choices.map(|(_, name)| name).join(", "));
    found.map(|(choice, _)| *choice).ok_or_else(problem)
}
