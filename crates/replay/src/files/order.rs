//! Lets operations on a file run side by side, except where one rests on another.

use foldhash::HashMap;

use super::tree::Serial;
use crate::run::{Feed, HORIZON};

/// What an action does to a file or folder.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Use {
    /// Needs it to be where it is.
    Visits,
    /// Also needs its length.
    Reads,
    Writes {
        lengthens: bool,
    },
    /// Also needs the writes before it.
    Syncs,
    /// Makes, moves, cuts or removes it, and so has it alone.
    Changes,
}

/// By one action.
#[derive(Debug, Default)]
pub(crate) struct Touched {
    pub(super) uses: Vec<(Serial, Use)>,
    /// It syncs everything, or changes the paths of everything in a folder.
    pub(super) is_barrier: bool,
    pub(super) may_fail: bool,
}

#[derive(Debug, Default)]
pub(super) struct Order {
    histories: HashMap<Serial, History>,
    follows_barrier: bool,
}

/// The numbers of steps.
#[derive(Debug, Default)]
struct History {
    last: u64,
    changed: Option<u64>,
    lengthened: Option<u64>,
    /// Since it was changed.
    users: Vec<u64>,
    unsynced: Vec<u64>,
}

impl Order {
    /// Ties the next step to the earlier ones that it must not overtake.
    pub(super) fn tie<A>(&mut self, touched: &Touched, feed: &mut Feed<'_, A>) {
        let step = feed.next_step();
        if std::mem::replace(&mut self.follows_barrier, touched.is_barrier) || touched.is_barrier {
            feed.barrier();
        }
        for (serial, how) in &touched.uses {
            let history = self.histories.entry(*serial).or_default();
            let mut after = |earlier: u64| {
                if earlier != step {
                    feed.after(earlier);
                }
            };
            history.changed.into_iter().for_each(&mut after);
            match *how {
                Use::Visits => {}
                Use::Reads => {
                    if let Some(lengthened) = history.lengthened {
                        after(lengthened);
                    }
                }
                Use::Writes { lengthens } => {
                    history.unsynced.push(step);
                    history.lengthened = lengthens.then_some(step).or(history.lengthened);
                }
                Use::Syncs => {
                    // It stands in for those writes, so that a later sync cannot overtake them either.
                    let had_writes = !history.unsynced.is_empty();
                    for item in history.unsynced.drain(..) {
                        after(item);
                    }
                    if had_writes {
                        history.unsynced.push(step);
                    }
                }
                Use::Changes => {
                    for item in history.users.drain(..) {
                        after(item);
                    }
                    *history = History { changed: Some(step), ..History::default() };
                }
            }
            if *how != Use::Changes {
                history.users.push(step);
            }
            history.last = step;
        }
        if step.is_multiple_of(HORIZON) {
            let is_recent = |earlier: &u64| step - earlier < HORIZON;
            self.histories.retain(|_, history| {
                history.users.retain(is_recent);
                history.unsynced.retain(is_recent);
                is_recent(&history.last)
            });
        }
    }
}
