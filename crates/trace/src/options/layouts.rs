//! The formats that are plain tables. Each is only a list of columns.

use super::Format;
use crate::text::number::Unit;

/// What a column holds. The first four are all that a table must have.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Field {
    Time,
    Op,
    Offset,
    Size,
    Latency,
    Stream,
    /// The second part of the stream's name.
    Unit,
    /// From here on they are details.
    Flags,
    Process,
    Pid,
    Tid,
    Cgroup,
    Queue,
    InFlight,
    Error,
    Hashes,
    WaitsFor,
    Think,
    Cause,
    Md5,
}

impl Field {
    pub(crate) const COUNT: usize = Self::Md5 as usize + 1;
    pub(crate) const REQUIRED: [Self; 4] = [Self::Time, Self::Op, Self::Offset, Self::Size];
}

#[derive(Debug)]
pub(crate) struct Layout {
    pub(crate) format: Format,
    /// In the order of a file without a header, with the names that a header may give them.
    pub(crate) columns: &'static [(Field, &'static [&'static str], Unit)],
    /// How many of them a file must have.
    pub(crate) required: usize,
    /// Any five columns might look like it, so it needs its header or dates to be believed.
    pub(crate) is_nondescript: bool,
}

const ONE: Unit = Unit::ONE;
const WINDOWS_TICK: Unit = Unit::whole(100);

pub(crate) static LAYOUTS: [Layout; 7] = [
    Layout {
        format: Format::Csv,
        columns: &[
            (Field::Time, &["time_ns"], ONE),
            (Field::Op, &["op"], ONE),
            (Field::Offset, &["offset"], ONE),
            (Field::Size, &["size"], ONE),
            (Field::Latency, &["latency_ns"], ONE),
            (Field::Flags, &["flags"], ONE),
            (Field::Stream, &["stream"], ONE),
            (Field::Process, &["process"], ONE),
            (Field::Pid, &["pid"], ONE),
            (Field::Tid, &["tid"], ONE),
            (Field::Cgroup, &["cgroup"], ONE),
            (Field::Queue, &["queue_ns"], ONE),
            (Field::InFlight, &["in_flight"], ONE),
            (Field::Error, &["error"], ONE),
            (Field::Hashes, &["hashes"], ONE),
            (Field::WaitsFor, &["waits_for_ns"], ONE),
            (Field::Think, &["think_ns"], ONE),
            (Field::Cause, &["cause"], ONE),
        ],
        required: 4,
        is_nondescript: false,
    },
    Layout {
        format: Format::Msr,
        columns: &[
            (Field::Time, &["Timestamp"], WINDOWS_TICK),
            (Field::Stream, &["Hostname"], ONE),
            (Field::Unit, &["DiskNumber"], ONE),
            (Field::Op, &["Type"], ONE),
            (Field::Offset, &["Offset"], ONE),
            (Field::Size, &["Size"], ONE),
            (Field::Latency, &["ResponseTime"], WINDOWS_TICK),
        ],
        required: 7,
        is_nondescript: false,
    },
    Layout {
        format: Format::Spc,
        columns: &[
            (Field::Stream, &["ASU"], ONE),
            (Field::Offset, &["LBA"], Unit::SECTOR),
            (Field::Size, &["Size"], ONE),
            (Field::Op, &["Opcode", "op", "r/w"], ONE),
            (Field::Time, &["Timestamp", "time", "seconds"], Unit::SECOND),
        ],
        required: 5,
        is_nondescript: false,
    },
    Layout {
        format: Format::Fiu,
        columns: &[
            (Field::Time, &["ts", "timestamp"], ONE),
            (Field::Pid, &["pid"], ONE),
            (Field::Process, &["process"], ONE),
            (Field::Offset, &["lba"], Unit::SECTOR),
            (Field::Size, &["size"], Unit::SECTOR),
            (Field::Op, &["R/W", "op"], ONE),
            (Field::Stream, &["major"], ONE),
            (Field::Unit, &["minor"], ONE),
            (Field::Md5, &["md5"], ONE),
        ],
        required: 9,
        is_nondescript: false,
    },
    Layout {
        format: Format::Alibaba,
        columns: &[
            (Field::Stream, &["device_id"], ONE),
            (Field::Op, &["opcode", "R/W"], ONE),
            (Field::Offset, &["offset"], ONE),
            (Field::Size, &["length"], ONE),
            (Field::Time, &["timestamp"], Unit::whole(1000)),
        ],
        required: 5,
        is_nondescript: true,
    },
    Layout {
        format: Format::Tencent,
        columns: &[
            (Field::Time, &["Timestamp"], Unit::SECOND),
            (Field::Offset, &["Offset"], Unit::SECTOR),
            (Field::Size, &["Size"], Unit::SECTOR),
            (Field::Op, &["IOType"], ONE),
            (Field::Stream, &["VolumeID"], ONE),
        ],
        required: 5,
        is_nondescript: true,
    },
    Layout {
        format: Format::Systor,
        columns: &[
            (Field::Time, &["Timestamp"], Unit::SECOND),
            (Field::Latency, &["Response"], Unit::SECOND),
            (Field::Op, &["IOType"], ONE),
            (Field::Stream, &["LUN"], ONE),
            (Field::Offset, &["Offset"], ONE),
            (Field::Size, &["Size"], ONE),
        ],
        required: 6,
        is_nondescript: false,
    },
];
