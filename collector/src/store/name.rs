//! What objects are called. A name says which batches an object stands for, so that readers can tell
//! what is redundant without opening anything.

use std::{cmp::Reverse, fmt};

use jiff::{
    Timestamp,
    civil::{Date, DateTime},
    tz::Offset,
};

const TIME_FORMAT: &str = "%Y%m%dT%H%M%S%.9fZ";

/// A top-level folder of the store.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Collection {
    Models,
    Windows,
    Streams,
    Cells,
    Traces,
}

impl Collection {
    pub(crate) const TABLES: [Self; 3] = [Self::Windows, Self::Streams, Self::Cells];

    pub(crate) const fn path(self) -> &'static str {
        match self {
            Self::Models => "models",
            Self::Windows => "tables/windows",
            Self::Streams => "tables/streams",
            Self::Cells => "tables/cells",
            Self::Traces => "traces",
        }
    }

    pub(crate) const fn extension(self) -> &'static str {
        match self {
            Self::Models => "iom",
            Self::Traces => "iot",
            _ => "parquet",
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum ObjectKind {
    /// The start of a segment, or an excerpt of its trace.
    Part,
    Segment,
    /// Several segments, compacted.
    Group,
    /// A group's table, while those of its segments are being deleted.
    Staged,
}

impl ObjectKind {
    const ALL: [Self; 4] = [Self::Part, Self::Segment, Self::Group, Self::Staged];

    const fn word(self) -> &'static str {
        ["part", "segment", "group", "staged"][self as usize]
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Name {
    pub(crate) start_unix_ns: i64,
    pub(crate) duration_ns: u64,
    pub(crate) run: u64,
    pub(crate) kind: ObjectKind,
    /// For a group, its first.
    pub(crate) segment: u64,
    pub(crate) first_batch: u64,
    pub(crate) last_batch: u64,
}

/// In UTC.
pub(crate) fn date_of(unix_ns: i64) -> Date {
    time_of(unix_ns).date()
}

fn time_of(unix_ns: i64) -> DateTime {
    Offset::UTC.to_datetime(Timestamp::from_nanosecond(unix_ns.into()).unwrap_or_default())
}

impl Name {
    pub(crate) fn parse(stem: &str) -> Option<Self> {
        let [start, duration, run, segment, batches] = stem.split('_').collect::<Vec<_>>()[..]
        else {
            return None;
        };
        let start = Offset::UTC.to_timestamp(DateTime::strptime(TIME_FORMAT, start).ok()?).ok()?;
        let (kind, segment) = ObjectKind::ALL
            .into_iter()
            .find_map(|kind| Some((kind, segment.strip_prefix(kind.word())?)))?;
        let (first_batch, last_batch) = batches.split_once('-')?;
        Some(Self {
            start_unix_ns: start.as_nanosecond().try_into().ok()?,
            duration_ns: duration.strip_suffix("ns")?.parse().ok()?,
            run: u64::from_str_radix(run, 16).ok()?,
            kind,
            segment: segment.parse().ok()?,
            first_batch: first_batch.parse().ok()?,
            last_batch: last_batch.parse().ok()?,
        })
    }

    pub(crate) fn end_unix_ns(&self) -> i64 {
        self.start_unix_ns.saturating_add_unsigned(self.duration_ns)
    }

    pub(crate) fn covers(&self, other: &Self) -> bool {
        self.run == other.run
            && self.first_batch <= other.first_batch
            && other.last_batch <= self.last_batch
    }

    /// Those that count, in order of run and batch, and those that one of the first covers.
    pub(crate) fn sift(mut names: Vec<Self>) -> (Vec<Self>, Vec<Self>) {
        names.retain(|name| name.kind != ObjectKind::Staged);
        names.sort_by_key(|name| {
            (name.run, name.first_batch, Reverse((name.last_batch, name.kind)))
        });
        let (mut needed, mut redundant) = (Vec::<Self>::new(), Vec::new());
        for name in names {
            let is_covered = needed.last().is_some_and(|last| last.covers(&name));
            if is_covered { &mut redundant } else { &mut needed }.push(name);
        }
        (needed, redundant)
    }
}

impl fmt::Display for Name {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { duration_ns, run, segment, first_batch, last_batch, .. } = self;
        let (start, kind) = (time_of(self.start_unix_ns).strftime(TIME_FORMAT), self.kind.word());
        write!(out, "{start}_{duration_ns}ns_{run:016x}_{kind}{segment}_{first_batch}-{last_batch}")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn name(run: u64, kind: ObjectKind, first_batch: u64, last_batch: u64) -> Name {
        Name {
            start_unix_ns: 86_400_000_000_123,
            duration_ns: 5,
            run,
            kind,
            segment: 2,
            first_batch,
            last_batch,
        }
    }

    #[test]
    fn a_name_reads_back() {
        let text = "19700102T000000.000000123Z_5ns_00000000000000ab_segment2_7-9";
        assert_eq!(name(0xab, ObjectKind::Segment, 7, 9).to_string(), text);
        assert_eq!(Name::parse(text), Some(name(0xab, ObjectKind::Segment, 7, 9)));
        assert_eq!(Name::parse("notes"), None);
    }

    #[test]
    fn the_longest_of_a_run_counts() {
        let needed = [
            name(1, ObjectKind::Group, 1, 20),
            name(1, ObjectKind::Segment, 21, 25),
            name(2, ObjectKind::Part, 1, 4),
        ];
        let redundant = [
            name(1, ObjectKind::Segment, 5, 9),
            name(1, ObjectKind::Part, 21, 22),
            name(2, ObjectKind::Part, 1, 3),
        ];
        assert_eq!(Name::sift([redundant, needed].concat()), (needed.to_vec(), redundant.to_vec()));
    }
}
