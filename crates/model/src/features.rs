//! The feature library: what a matrix can count requests by.
//!
//! To add a feature, implement [`Feature`] for a new type and list it in `dimensions!`. It can
//! then be chosen, stored, shown and compared.

use iomold_events::{BlockOp, BlockRequest, ProcessName};

use crate::{Buckets, Cell, build::Seen};

const KIB: u64 = 1 << 10;
const MIB: u64 = 1 << 20;
const GIB: u64 = 1 << 30;

/// What a dimension's values are.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unit {
    /// Numbers that stand for names, and have no order.
    Code,
    /// Requests.
    Count,
    /// Bytes.
    Bytes,
    /// Nanoseconds.
    Nanoseconds,
}

pub(crate) trait Feature {
    const NAME: &str;
    const UNIT: Unit;
    /// Each bucket multiplies the cells, so these are only as fine as devices care about.
    const BUCKETS: &Buckets;
    const IS_DEFAULT: bool = true;

    fn measure(request: &BlockRequest, seen: &Seen) -> Option<u64>;
}

macro_rules! dimensions {
    ($($(#[$doc:meta])* $feature:ident,)*) => {
        /// A property of a request that a matrix counts by. Where a matrix has to shed cells, it
        /// blurs the later ones most.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
        #[non_exhaustive]
        pub enum Dimension {
            $($(#[$doc])* $feature,)*
        }

        impl Dimension {
            pub(crate) const ALL: [Self; [$(Self::$feature),*].len()] = [$(Self::$feature),*];

            /// Its name in files and flags.
            pub const fn name(self) -> &'static str {
                match self { $(Self::$feature => $feature::NAME,)* }
            }

            /// What its values are.
            pub const fn unit(self) -> Unit {
                match self { $(Self::$feature => $feature::UNIT,)* }
            }

            /// How it is cut unless the user says otherwise.
            pub fn default_buckets(self) -> Buckets {
                match self { $(Self::$feature => $feature::BUCKETS.clone(),)* }
            }

            pub(crate) const fn is_default(self) -> bool {
                match self { $(Self::$feature => $feature::IS_DEFAULT,)* }
            }

            /// Sets this dimension's bucket in the cell of each request that was seen.
            pub(crate) fn fill(self, buckets: &Buckets, rows: Rows<'_>) {
                match self { $(Self::$feature => fill::<$feature>(Self::$feature, buckets, rows),)* }
            }
        }
    };
}

dimensions! {
    /// The number of its [`BlockOp`].
    Op,
    /// The bits of its [`Flags`](iomold_events::Flags).
    Flags,
    /// Its length in bytes.
    Size,
    /// Bytes from its start to the nearest end of the last 32 reads and writes.
    Jump,
    /// Distinct bytes touched since its middle page last was. No value for a cold page.
    Reuse,
    /// The requests of its sequential run so far, itself included.
    Run,
    /// How many reads and writes ago the one that it continues was. No value unless sequential.
    Lag,
    /// The largest power of two that divides its offset.
    Alignment,
    /// Nanoseconds since the request before it.
    Gap,
    /// Requests in flight, itself included.
    Depth,
    /// Nanoseconds from the completion that it waited for to its submission. No value if it waited
    /// for none.
    Think,
    /// Its offset.
    Region,
    /// The [`process_code`] of its submitter's name.
    Process,
}

struct Op;

impl Feature for Op {
    const NAME: &str = "op";
    const UNIT: Unit = Unit::Code;
    const BUCKETS: &Buckets = &Buckets::floating(1, 15);

    fn measure(request: &BlockRequest, _: &Seen) -> Option<u64> {
        Some(request.op as u64)
    }
}

struct Flags;

impl Feature for Flags {
    const NAME: &str = "flags";
    const UNIT: Unit = Unit::Code;
    const BUCKETS: &Buckets = Op::BUCKETS;

    fn measure(request: &BlockRequest, _: &Seen) -> Option<u64> {
        Some(request.flags.bits().into())
    }
}

struct Size;

impl Feature for Size {
    const NAME: &str = "size";
    const UNIT: Unit = Unit::Bytes;
    /// Exact to the sector up to 2 MiB, and to the page up to 16 MiB.
    const BUCKETS: &Buckets = &Buckets::floating(512, 11);

    fn measure(request: &BlockRequest, _: &Seen) -> Option<u64> {
        Some(request.size.into())
    }
}

pub(crate) struct Jump;

impl Feature for Jump {
    const NAME: &str = "jump";
    const UNIT: Unit = Unit::Bytes;
    /// Sequential; within readahead, a track or two, a short seek, a long one; and farther.
    const BUCKETS: &Buckets =
        &Buckets::steps(&[1, 128 * KIB + 1, 4 * MIB + 1, 64 * MIB + 1, 4 * GIB + 1]);

    fn measure(_: &BlockRequest, seen: &Seen) -> Option<u64> {
        seen.neighbour.jump
    }
}

struct Reuse;

impl Feature for Reuse {
    const NAME: &str = "reuse";
    const UNIT: Unit = Unit::Bytes;
    const BUCKETS: &Buckets = &Buckets::floating(4 * KIB, 1);

    fn measure(_: &BlockRequest, seen: &Seen) -> Option<u64> {
        seen.reuse_bytes
    }
}

struct Lag;

impl Feature for Lag {
    const NAME: &str = "lag";
    const UNIT: Unit = Unit::Count;
    const BUCKETS: &Buckets = &Buckets::floating(1, 0);

    fn measure(_: &BlockRequest, seen: &Seen) -> Option<u64> {
        seen.neighbour.lag.map(Into::into)
    }
}

struct Alignment;

impl Feature for Alignment {
    const NAME: &str = "alignment";
    const UNIT: Unit = Unit::Bytes;
    const BUCKETS: &Buckets = &Buckets::steps(&[512, 4 * KIB, 64 * KIB, MIB]);

    fn measure(request: &BlockRequest, _: &Seen) -> Option<u64> {
        (request.op != BlockOp::Flush).then(|| alignment_of(request.offset))
    }
}

struct Gap;

impl Feature for Gap {
    const NAME: &str = "gap";
    const UNIT: Unit = Unit::Nanoseconds;
    const BUCKETS: &Buckets = &Buckets::floating(1000, 0);

    fn measure(_: &BlockRequest, seen: &Seen) -> Option<u64> {
        seen.gap_ns
    }
}

struct Depth;

impl Feature for Depth {
    const NAME: &str = "depth";
    const UNIT: Unit = Unit::Count;
    const BUCKETS: &Buckets = &Buckets::floating(1, 0);

    fn measure(request: &BlockRequest, _: &Seen) -> Option<u64> {
        request.in_flight.map(|depth| depth.get().into())
    }
}

struct Think;

impl Feature for Think {
    const NAME: &str = "think";
    const UNIT: Unit = Unit::Nanoseconds;
    const BUCKETS: &Buckets = Gap::BUCKETS;

    fn measure(request: &BlockRequest, _: &Seen) -> Option<u64> {
        request.wait.map(|wait| wait.think_ns)
    }
}

struct Region;

impl Feature for Region {
    const NAME: &str = "region";
    const UNIT: Unit = Unit::Bytes;
    /// A few dozen to a device of any size.
    const BUCKETS: &Buckets = &Buckets::floating(16 * MIB, 4);
    const IS_DEFAULT: bool = false;

    fn measure(request: &BlockRequest, _: &Seen) -> Option<u64> {
        (request.op != BlockOp::Flush).then_some(request.offset)
    }
}

struct Run;

impl Feature for Run {
    const NAME: &str = "run";
    const UNIT: Unit = Unit::Count;
    /// The last has no end, or one long run would pass through phase after phase.
    const BUCKETS: &Buckets = &Buckets::steps(&[1, 2, 3, 5, 9, 17, 65, 257]);

    fn measure(_: &BlockRequest, seen: &Seen) -> Option<u64> {
        (seen.neighbour.run > 0).then_some(seen.neighbour.run.into())
    }
}

struct Process;

impl Feature for Process {
    const NAME: &str = "process";
    const UNIT: Unit = Unit::Code;
    const BUCKETS: &Buckets = Op::BUCKETS;
    const IS_DEFAULT: bool = false;

    fn measure(request: &BlockRequest, _: &Seen) -> Option<u64> {
        let name = &request.submitter.name;
        (*name != ProcessName::default()).then(|| process_code(name))
    }
}

/// What stands for a name along [`Dimension::Process`]: the low 15 bits of its CRC-32. Unlike a
/// place in a table, it means the same in every model.
pub fn process_code(name: &ProcessName) -> u64 {
    (crc32fast::hash(name.as_bytes()) & 0x7fff).into()
}

pub(crate) fn alignment_of(offset: u64) -> u64 {
    1 << offset.trailing_zeros().min(63)
}

impl Dimension {
    /// Every dimension, in order.
    pub fn all() -> impl Iterator<Item = Self> + Clone {
        Self::ALL.into_iter()
    }

    /// The dimension of this name.
    pub fn named(name: &str) -> Option<Self> {
        Self::all().find(|known| known.name() == name)
    }
}

pub(crate) struct Rows<'a> {
    pub(crate) requests: &'a [BlockRequest],
    pub(crate) seen: &'a [Seen],
    pub(crate) cells: &'a mut [Cell],
}

#[inline]
fn fill<F: Feature>(
    dimension: Dimension,
    buckets: &Buckets,
    Rows { requests, seen, cells }: Rows<'_>,
) {
    let values = seen.iter().map(|seen| F::measure(&requests[seen.index], seen));
    let pairs = cells.iter_mut().zip(values);
    // With the rule known to the compiler, its divisions become shifts and multiplications.
    // Written with `for`, these two loops take four times as long.
    if buckets == F::BUCKETS {
        pairs.for_each(|(cell, value)| cell.set(dimension, F::BUCKETS.bucket(value)));
    } else {
        pairs.for_each(|(cell, value)| cell.set(dimension, buckets.bucket(value)));
    }
}
