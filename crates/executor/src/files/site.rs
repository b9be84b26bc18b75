//! Somewhere that files can be made, and what it must hold at the start.

use iomold_units::{bytes, count};

use super::action::Action;
use crate::{
    Control, Error,
    clock::{Clock, Outcome},
    data::Data,
    error::refuse,
    room,
};

/// What a file system spends on a name, at a guess.
const BYTES_PER_NAME: u64 = 4096;

/// What a name stands for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[expect(missing_docs, reason = "the names say it")]
pub enum NodeType {
    File,
    Folder,
    Symlink,
    Pipe,
}

/// What a workload needs of its target.
#[derive(Debug)]
pub struct Needed {
    /// Each after its folder. The first is the replay's own folder.
    pub found: Vec<Found>,
    /// The most that the files ever hold beyond their first sizes.
    pub growth: u64,
    /// The most names that exist at once.
    pub most_names: u64,
}

impl Needed {
    /// Of the files at the start.
    pub fn bytes(&self) -> u64 {
        self.found.iter().fold(0, |all, found| all.saturating_add(found.size))
    }
}

/// Something that is there at the start.
#[derive(Debug)]
pub struct Found {
    /// The index of its folder.
    pub folder: u32,
    /// Its name there.
    pub name: Box<str>,
    /// What it is.
    pub kind: NodeType,
    /// A file's length.
    pub size: u64,
}

/// Somewhere that files can be made.
pub trait Site: Sync {
    /// Bytes, and files if there is a limit.
    fn free(&mut self) -> Result<(u64, Option<u64>), Error>;

    /// Refuses what would leave too little room.
    fn check_room(&mut self, needed: &Needed) -> Result<(), Error> {
        let (space, names) = (needed.bytes().saturating_add(needed.growth), needed.most_names);
        let space = space.saturating_add(names * BYTES_PER_NAME);
        let (free, free_names) = self.free()?;
        if room::fits(space, free) && free_names.is_none_or(|free| names <= free) {
            return Ok(());
        }
        let free_names =
            free_names.map(|free| format!(" and {} files", count(free))).unwrap_or_default();
        refuse!(
            "the replay needs {} and {} files, and {} has room for {}{free_names}",
            bytes(space),
            count(names),
            self.describe(),
            bytes(free)
        );
    }

    /// Makes the replay's own folder, and in it what was there at the start.
    fn build(&mut self, needed: &Needed, data: &Data, control: &Control) -> Result<(), Error>;

    /// The replay's own folder, or before that is made, its parent.
    fn describe(&self) -> String;

    /// Takes actions on one thread, and times them.
    fn worker(&self, data: &Data) -> impl FnMut(Box<Action>, Clock) -> Outcome;

    /// How many actions the workers had to adjust: a folder's to go through the page cache, and an
    /// export's to be split.
    fn adjusted(&self) -> u64;

    /// Removes all that was built.
    fn clear(&mut self) -> Result<(), Error>;
}
