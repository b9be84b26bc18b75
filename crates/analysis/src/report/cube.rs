//! A stream's matrix, small enough for the page to project onto any two dimensions.

use std::collections::{BTreeMap, BTreeSet};

use iomold_events::FileFlags;
use iomold_model::{Axis, BlockWorkload, Dimension, FileCell, FileWorkload, Jump, Sizes};
use iomold_units::bytes;
use serde::Serialize;

use crate::label::{Label, quantity};

/// A dimension with more categories than this has neighbours joined.
const MAX_CATEGORIES: usize = 64;

/// A place on an axis.
#[derive(Clone, Serialize)]
pub(super) struct Category {
    /// Orders it, also among the other input's.
    pub(super) rank: f64,
    pub(super) tick: String,
    pub(super) label: String,
}

#[derive(Default, Serialize)]
pub(super) struct Cube {
    axes: Vec<CubeAxis>,
    /// Each is a phase, a category on each axis, and a count.
    cells: Vec<Vec<u64>>,
    /// Whether the cells are a sample, in which each stands for its neighbours too.
    is_sampled: bool,
}

#[derive(Serialize)]
struct CubeAxis {
    name: &'static str,
    categories: Vec<Category>,
}

/// A phase, a code on each axis, and a count.
type Row = (u16, Vec<u64>, u64);

impl Category {
    fn named(rank: f64, name: &str) -> Self {
        Self { rank, tick: name.to_owned(), label: name.to_owned() }
    }

    fn none() -> Self {
        Self::named(f64::MAX, "none")
    }

    pub(super) fn of_bucket(block: &BlockWorkload, axis: &Axis, bucket: u16) -> Self {
        match Label::of(block, axis, bucket) {
            Label::NoValue(Dimension::Reuse) => Self::named(f64::MAX, "cold"),
            Label::NoValue(_) => Self::none(),
            name @ Label::Name(_) => Self::named(bucket.into(), &name.to_string()),
            range @ Label::Range { low, .. } => Self {
                rank: low as f64,
                tick: quantity(axis.dimension, low),
                label: range.to_string(),
            },
        }
    }

    /// A power of two has a class to itself, and the sizes between two share one.
    fn size_code(size: u64) -> u64 {
        size.checked_ilog2()
            .map_or(0, |octave| u64::from(2 * octave + 1 + u32::from(!size.is_power_of_two())))
    }

    fn of_size(code: u64) -> Self {
        let Some(step) = code.checked_sub(1) else { return Self::none() };
        let low = 1_u64 << (step / 2);
        let (low, high) = (bytes(low), bytes(low.saturating_mul(2)));
        if step % 2 == 0 {
            return Self::named(code as f64, &low);
        }
        Self {
            rank: code as f64,
            tick: format!(">{low}"),
            label: format!("between {low} and {high}"),
        }
    }
}

impl Cube {
    pub(super) fn of_block(block: &BlockWorkload, most_cells: usize) -> Self {
        let sizes = Sizes::of(block);
        let code = |axis: &Axis, cell| match axis.dimension {
            Dimension::Size => Category::size_code(sizes.mean(cell).round() as u64),
            dimension => cell.bucket(dimension).into(),
        };
        let rows = block.phases.iter().zip(0..).flat_map(|(matrix, phase)| {
            let row = move |(cell, count)| {
                (phase, block.axes.iter().map(|axis| code(axis, cell)).collect(), count)
            };
            matrix.cells().map(row)
        });
        let names: Vec<_> = block.axes.iter().map(|axis| axis.dimension.name()).collect();
        Self::new(&names, rows, most_cells, |index, code| match &block.axes[index] {
            axis if axis.dimension == Dimension::Size => Category::of_size(code),
            axis => Category::of_bucket(block, axis, code as u16),
        })
    }

    pub(super) fn of_files(files: &FileWorkload, most_cells: usize) -> Self {
        const NAMES: [&str; 6] = ["op", "size", "offset", "jump", "write kind", "flags"];
        let codes = |cell: &FileCell| {
            let size = cell.size.filter(|_| cell.op.moves_data()).map_or(0, Category::size_code);
            let [offset, jump, kind] =
                [cell.offset, cell.jump.map(|jump| jump as u64), cell.kind.map(|kind| kind as u64)]
                    .map(|code| code.unwrap_or(u64::MAX));
            vec![cell.op as u64, size, offset, jump, kind, cell.flags.bits().into()]
        };
        let rows = files.cells.iter().map(|cell| (0, codes(cell), cell.count));
        Self::new(&NAMES, rows, most_cells, |index, code| {
            let like = files.cells.iter().find(|cell| codes(cell)[index] == code);
            like.and_then(|cell| file_category(NAMES[index], code, cell))
                .unwrap_or_else(Category::none)
        })
    }

    fn new(
        names: &[&'static str],
        rows: impl Iterator<Item = Row> + Clone,
        most_cells: usize,
        category: impl Fn(usize, u64) -> Category,
    ) -> Self {
        let is_sampled = rows.clone().count() > most_cells;
        let requests: f64 = rows.clone().map(|(.., count)| count as f64).sum();
        let rows: Vec<Row> = if is_sampled {
            sample(rows, requests / most_cells as f64).collect()
        } else {
            rows.collect()
        };

        let (mut axes, mut places) = (Vec::new(), Vec::new());
        for (index, &name) in names.iter().enumerate() {
            let used: BTreeSet<u64> = rows.iter().map(|(_, codes, _)| codes[index]).collect();
            let mut used: Vec<_> =
                used.into_iter().map(|code| (code, category(index, code))).collect();
            used.sort_by(|(_, a), (_, b)| a.rank.total_cmp(&b.rank));
            let groups = used.chunks(used.len().div_ceil(MAX_CATEGORIES).max(1));
            let members = groups
                .clone()
                .zip(0..)
                .flat_map(|(group, place)| group.iter().map(move |(code, _)| (*code, place)));
            places.push(members.collect::<BTreeMap<u64, u64>>());
            axes.push(CubeAxis { name, categories: groups.map(joined).collect() });
        }
        let cell = |(phase, codes, count): &Row| {
            let places = codes.iter().zip(&places).map(|(code, places)| places[code]);
            std::iter::once(u64::from(*phase)).chain(places).chain([*count]).collect()
        };
        Self { axes, cells: rows.iter().map(cell).collect(), is_sampled }
    }
}

fn joined(group: &[(u64, Category)]) -> Category {
    match group {
        [(_, first), .., (_, last)] => {
            Category { label: format!("{} … {}", first.label, last.label), ..first.clone() }
        }
        _ => group[0].1.clone(),
    }
}

/// Systematic sampling: of the requests in a row, each that is one `stride` further is kept.
fn sample(rows: impl Iterator<Item = Row>, stride: f64) -> impl Iterator<Item = Row> {
    let mut passed = 0.5;
    rows.filter_map(move |(phase, codes, count)| {
        passed += count as f64 / stride;
        let kept = passed.floor();
        passed -= kept;
        (kept > 0.0).then(|| (phase, codes, (kept * stride).round() as u64))
    })
}

fn file_category(axis: &str, code: u64, cell: &FileCell) -> Option<Category> {
    let named = |name: &str| Category::named(code as f64, name);
    Some(match axis {
        "op" => named(cell.op.name()),
        "size" => Category::of_size(code),
        "offset" => match cell.offset? {
            0 => named("0 B"),
            1 => named("<4 KiB"),
            low => Category {
                label: format!("{} to {}", bytes(low), bytes(low.saturating_mul(4))),
                ..named(&bytes(low))
            },
        },
        "jump" => named(match cell.jump? {
            Jump::Sequential => "sequential",
            Jump::Near => "near",
            Jump::Far => "far",
        }),
        "write kind" => named(cell.kind?.name()),
        _ => {
            let set = FileFlags::NAMED.iter().filter(|(flag, _)| cell.flags.contains(*flag));
            named(&set.map(|(_, name)| (*name).to_owned()).reduce(|a, b| format!("{a}+{b}"))?)
        }
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_sampled_cube_keeps_the_shares_of_each_dimension() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut row = |_| {
            (0, vec![random.u64(..2), random.u64(..8).min(random.u64(..8))], random.u64(1..200))
        };
        let rows: Vec<Row> = (0..100_000).map(&mut row).collect();
        let cube = |most| {
            Cube::new(&["a", "b"], rows.iter().cloned(), most, |_, code| {
                Category::named(code as f64, "")
            })
        };
        let (whole, sampled) = (cube(usize::MAX), cube(10_000));
        assert!(!whole.is_sampled && sampled.is_sampled && sampled.cells.len() <= 10_000);
        let count = |cube: &Cube, axis: usize, place| {
            cube.cells.iter().filter(|cell| cell[axis] == place).map(|cell| cell[3]).sum::<u64>()
                as f64
        };
        let all = count(&whole, 0, 0);
        for (axis, place) in [(0, 0), (1, 0), (2, 0), (2, 3), (2, 7)] {
            assert!((count(&whole, axis, place) - count(&sampled, axis, place)).abs() < 0.01 * all);
        }
    }

    #[test]
    fn round_sizes_stand_alone() {
        let labels = [0, 512, 4096, 4608, 8191, u64::MAX]
            .map(|size| Category::of_size(Category::size_code(size)).tick);
        assert_eq!(labels, ["none", "512 B", "4 KiB", ">4 KiB", ">4 KiB", ">8 EiB"]);
    }
}
