//! The root-mean-square errors by which ParaSwift judges a synthetic file trace.

use std::collections::{BTreeMap, HashMap, HashSet};

use iomold_events::{FileFlags, FileOp};

use super::Event;

pub(crate) const MEASURED: [&str; 8] =
    ["Mix", "Sizes", "Write kinds", "Popularity", "Working set", "Rate", "Bytes", "Sequential"];
/// How many of those are the paper's.
pub(crate) const OF_THE_PAPER: usize = 6;

#[derive(Debug, Default)]
pub(crate) struct Measures {
    mix: BTreeMap<u64, f64>,
    /// Of reads and of writes, by half octave.
    sizes: BTreeMap<u64, f64>,
    kinds: BTreeMap<u64, f64>,
    /// For each interval, its operations and those on each file.
    intervals: BTreeMap<u64, (f64, HashMap<usize, f64>)>,
    bytes: f64,
    /// Sequential transfers, and all.
    transfers: [f64; 2],
}

#[derive(Clone, PartialEq, Eq, Hash)]
enum Alias {
    Identity(u64, u32),
    Name(Option<u64>, Vec<u8>),
}

#[derive(Clone, Copy, Default)]
struct File {
    size: Option<u64>,
    cursor: u64,
}

impl Measures {
    pub(crate) fn of(events: &[Event], window_ns: u64) -> Self {
        let name = |parent: Option<u64>, path: &[u8]| {
            (!path.is_empty())
                .then(|| Alias::Name(parent.filter(|_| !path.starts_with(b"/")), path.to_vec()))
        };
        let succeeded = events.iter().filter(|found| found.event.error.is_none());
        let above = succeeded.flat_map(|found| {
            (1..found.paths[0].len())
                .filter(|at| found.paths[0][*at] == b'/')
                .map(|at| &found.paths[0][..at])
        });
        let (folder_paths, mut folders): (HashSet<&[u8]>, _) = (above.collect(), HashSet::new());
        let (mut measures, mut aliases, mut files) =
            (Self::default(), HashMap::<Alias, usize>::new(), Vec::<File>::new());
        let parents: HashSet<u64> = events.iter().filter_map(|found| found.event.parent).collect();
        for Event { event, paths } in events {
            *measures.mix.entry(event.op as u64).or_default() += 1.0;
            let interval = measures.intervals.entry(event.issued_ns / window_ns).or_default();
            interval.0 += 1.0;
            let [first, second] =
                [name(event.parent, &paths[0]), name(event.other_parent, &paths[1])];
            let named = if event.op == FileOp::Link { second.clone() } else { first };
            let known = [
                event.file.map(|file| Alias::Identity(file.inode, file.generation)),
                named.clone(),
            ];
            if event.error.is_some() || known == [None, None] {
                continue;
            }
            let is_new = event.flags.contains(FileFlags::CREATED)
                || matches!(event.op, FileOp::Link | FileOp::Symlink | FileOp::Mkdir);
            let index = known
                .iter()
                .flatten()
                .find_map(|alias| aliases.get(alias).copied())
                .filter(|_| !is_new)
                .unwrap_or(files.len());
            files.resize(files.len().max(index + 1), File { size: is_new.then_some(0), cursor: 0 });
            aliases.extend(known.into_iter().flatten().map(|alias| (alias, index)));
            if matches!(event.op, FileOp::Unlink | FileOp::Remove | FileOp::Rmdir | FileOp::Rename)
            {
                named.and_then(|name| aliases.remove(&name));
                aliases.extend(second.map(|name| (name, index)));
            }
            if event.flags.contains(FileFlags::FOLDER)
                || matches!(event.op, FileOp::Mkdir | FileOp::Rmdir)
                || folder_paths.contains(&paths[0][..])
                || event.file.is_some_and(|file| file.device == 0 && parents.contains(&file.inode))
            {
                folders.insert(index);
            }
            *interval.1.entry(index).or_default() += 1.0;
            measures.follow(event, &mut files[index]);
        }
        for (_, used) in measures.intervals.values_mut() {
            used.retain(|file, _| !folders.contains(file));
        }
        measures
    }

    fn follow(&mut self, event: &iomold_events::FileEvent, file: &mut File) {
        let is_stale = event.op == FileOp::GetAttr || event.flags.contains(FileFlags::URING);
        file.size =
            if is_stale { file.size.or(event.file_size) } else { event.file_size.or(file.size) };
        match (event.op, event.offset, event.size) {
            (op, Some(offset), Some(size)) if op.moves_data() => {
                let length = event.transferred.unwrap_or(size);
                *self
                    .sizes
                    .entry((2.0 * (size as f64).log2()) as u64 * 2 + u64::from(op.is_read()))
                    .or_default() += 1.0;
                self.bytes += length as f64;
                self.transfers =
                    [self.transfers[0] + f64::from(offset == file.cursor), self.transfers[1] + 1.0];
                file.cursor = offset + length;
                if let Some(before) = file.size.filter(|_| op == FileOp::Write) {
                    let kinds = [
                        offset >= before,
                        offset == 0 && length >= before,
                        offset % 4096 == 0,
                        true,
                    ];
                    *self
                        .kinds
                        .entry(kinds.iter().take_while(|holds| !**holds).count() as u64)
                        .or_default() += 1.0;
                    file.size = Some(before.max(offset + length));
                }
            }
            (FileOp::Truncate | FileOp::SetAttr, Some(size), _) => file.size = Some(size),
            (FileOp::Open, ..) => file.cursor = 0,
            _ => {}
        }
    }

    /// In percent, in the order of [`MEASURED`]. Shares are in points, and series over time are
    /// relative to the original's mean.
    pub(crate) fn errors_of(&self, other: &Self) -> [f64; 8] {
        let windows: HashSet<&u64> = self.intervals.keys().chain(other.intervals.keys()).collect();
        let over_time = |value: fn(&(f64, HashMap<usize, f64>)) -> f64| {
            let at = |side: &Self, window: &u64| side.intervals.get(window).map_or(0.0, value);
            let mean =
                windows.iter().map(|window| at(self, window)).sum::<f64>() / windows.len() as f64;
            root_mean_square(
                windows
                    .iter()
                    .map(|window| (at(self, window) - at(other, window)) / mean.max(1e-9)),
            )
        };
        let both = windows.iter().filter_map(|window| {
            Some([&self.intervals.get(window)?.1, &other.intervals.get(window)?.1])
        });
        let popularity = both.flat_map(|sides| {
            let [ours, theirs] = sides.map(shares_of_busiest);
            ours.into_iter().zip(theirs).map(|(ours, theirs)| ours - theirs)
        });
        let sequential = |side: &Self| side.transfers[0] / side.transfers[1].max(1.0);
        let errors = [
            between_shares(&self.mix, &other.mix),
            between_shares(&self.sizes, &other.sizes),
            between_shares(&self.kinds, &other.kinds),
            root_mean_square(popularity),
            over_time(|(_, files)| files.len() as f64),
            over_time(|(operations, _)| *operations),
            (self.bytes - other.bytes).abs() / self.bytes.max(1.0),
            (sequential(self) - sequential(other)).abs(),
        ];
        errors.map(|error| 100.0 * error)
    }
}

fn root_mean_square(errors: impl Iterator<Item = f64>) -> f64 {
    let (sum, count) =
        errors.fold((0.0, 0.0), |(sum, count), error| (sum + error * error, count + 1.0));
    (sum / f64::max(count, 1.0)).sqrt()
}

/// Over the classes that have 1% on either side, since many rare ones would flatter the mean.
fn between_shares(a: &BTreeMap<u64, f64>, b: &BTreeMap<u64, f64>) -> f64 {
    let share = |side: &BTreeMap<u64, f64>, class: &u64| {
        side.get(class).map_or(0.0, |count| count / side.values().sum::<f64>())
    };
    let classes: HashSet<&u64> = a
        .keys()
        .chain(b.keys())
        .filter(|class| share(a, class).max(share(b, class)) >= 0.01)
        .collect();
    root_mean_square(classes.into_iter().map(|class| share(a, class) - share(b, class)))
}

/// The share of operations on the busiest file, the busiest two, and so on, in doubling steps.
fn shares_of_busiest(files: &HashMap<usize, f64>) -> Vec<f64> {
    let mut counts: Vec<f64> = files.values().copied().collect();
    counts.sort_by(|a, b| b.total_cmp(a));
    let ranks = (0..usize::BITS).map(|power| 1 << power).take_while(|rank| *rank <= counts.len());
    ranks.map(|rank| counts[..rank].iter().sum::<f64>() / counts.iter().sum::<f64>()).collect()
}
