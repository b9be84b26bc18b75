//! The formats that can be read.

use std::{fmt, str::FromStr};

/// A format that can be read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
#[expect(missing_docs, reason = "docs/traces.md describes each")]
pub enum Format {
    Iot,
    Csv,
    Parquet,
    Blktrace,
    Blkparse,
    Iolog,
    Msr,
    Spc,
    Fiu,
    Vscsi,
    Vscsi1,
    Vscsi2,
    Alibaba,
    Tencent,
    Systor,
    Pcap,
    /// A table that a [`ColumnMap`] describes.
    Mapped,
}

impl Format {
    /// The name of every format.
    pub fn names() -> impl Iterator<Item = &'static str> {
        NAMES.into_iter().map(|(_, name)| name)
    }

    /// iomold wrote it, so its times are kept as they are.
    pub(crate) fn is_own(self) -> bool {
        matches!(self, Self::Iot | Self::Csv | Self::Parquet)
    }
}

impl fmt::Display for Format {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter
            .write_str(NAMES.iter().find(|(format, _)| format == self).map_or("", |(_, name)| name))
    }
}

impl FromStr for Format {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let found = NAMES.iter().find(|(_, name)| name.eq_ignore_ascii_case(text));
        found.map(|(format, _)| *format).ok_or_else(|| format!("there is no format {text:?}"))
    }
}

pub(crate) const NAMES: [(Format, &str); 16] = [
    (Format::Iot, "iot"),
    (Format::Csv, "csv"),
    (Format::Parquet, "parquet"),
    (Format::Blktrace, "blktrace"),
    (Format::Blkparse, "blkparse"),
    (Format::Iolog, "iolog"),
    (Format::Msr, "msr"),
    (Format::Spc, "spc"),
    (Format::Fiu, "fiu"),
    (Format::Vscsi, "vscsi"),
    (Format::Vscsi1, "vscsi1"),
    (Format::Vscsi2, "vscsi2"),
    (Format::Alibaba, "alibaba"),
    (Format::Tencent, "tencent"),
    (Format::Systor, "systor"),
    (Format::Pcap, "pcap"),
];

pub(crate) fn ambiguous(formats: impl Iterator<Item = Format>) -> String {
    let names: Vec<String> = formats.map(|format| format.to_string()).collect();
    format!("it fits more than one format: {}; say which with --format", names.join(" and "))
}
