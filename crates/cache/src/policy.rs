//! The replacement policies, over numbered items.

use crate::{lists::Lists, question::CachePolicy};

/// Items that are held: those seen once, and those that have earned their place. LRU and FIFO use the first.
const RECENT: u8 = 0;
const FREQUENT: u8 = 1;
/// Items that are only remembered, by the list that they left.
const RECENT_GHOSTS: u8 = 2;
const FREQUENT_GHOSTS: u8 = 3;

#[derive(Clone, Debug)]
pub(crate) struct Cache {
    policy: CachePolicy,
    pub(crate) capacity: u64,
    lists: Lists,
    /// For ARC: how long it wants [`RECENT`] to be.
    goal: f64,
}

/// What came of an access.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Lookup {
    Hit,
    /// With the item that made room, if any had to.
    Miss(Option<u32>),
}

impl Cache {
    pub(crate) fn new(policy: CachePolicy, capacity: u64) -> Self {
        Self { policy, capacity, lists: Lists::new(), goal: 0.0 }
    }

    pub(crate) fn holds(&self, item: u32) -> bool {
        self.lists.list_of(item).is_some_and(|list| list <= FREQUENT)
    }

    #[inline]
    pub(crate) fn prefetch(&self, item: u32) {
        self.lists.prefetch(item);
    }

    pub(crate) fn items(&self) -> impl Iterator<Item = u32> {
        (0..self.lists.limit()).filter(|item| self.holds(*item))
    }

    #[inline]
    pub(crate) fn touch(&mut self, item: u32) -> Lookup {
        let is_full = self.lists.len(RECENT) + self.lists.len(FREQUENT) >= self.capacity;
        match (self.policy, self.holds(item)) {
            _ if self.capacity == 0 => return Lookup::Miss(Some(item)),
            (CachePolicy::Fifo, true) => {}
            (CachePolicy::Arc, true) => self.lists.push(FREQUENT, item),
            (CachePolicy::S3Fifo, true) => {
                *self.lists.mark(item) = (*self.lists.mark(item) + 1).min(3);
            }
            (_, true) => self.lists.push(RECENT, item),
            (CachePolicy::Arc, false) => return Lookup::Miss(self.admit_to_arc(item, is_full)),
            (CachePolicy::S3Fifo, false) => {
                return Lookup::Miss(self.admit_to_s3_fifo(item, is_full));
            }
            (_, false) => {
                let evicted = if is_full { self.lists.pop(RECENT) } else { None };
                self.lists.push(RECENT, item);
                return Lookup::Miss(evicted);
            }
        }
        Lookup::Hit
    }

    /// A hit among either list's ghosts shifts the goal in that list's favour.
    fn admit_to_arc(&mut self, item: u32, is_full: bool) -> Option<u32> {
        let (lists, capacity) = (&mut self.lists, self.capacity);
        let ghost_of = lists.list_of(item);
        let [recent, frequent, recent_ghosts, frequent_ghosts] =
            [0, 1, 2, 3].map(|list| lists.len(list));
        let step = |theirs: u64, ours: u64| (theirs as f64 / ours as f64).max(1.0);
        match ghost_of {
            Some(RECENT_GHOSTS) => {
                self.goal = (self.goal + step(frequent_ghosts, recent_ghosts)).min(capacity as f64);
            }
            Some(_) => self.goal = (self.goal - step(recent_ghosts, frequent_ghosts)).max(0.0),
            None if recent == capacity => {
                let evicted = lists.pop(RECENT);
                lists.push(RECENT, item);
                return evicted;
            }
            None if recent + recent_ghosts == capacity => _ = lists.pop(RECENT_GHOSTS),
            None if (recent + frequent + recent_ghosts + frequent_ghosts) / 2 == capacity => {
                _ = lists.pop(FREQUENT_GHOSTS);
            }
            None => {}
        }
        let is_over = recent as f64 > self.goal
            || ghost_of == Some(FREQUENT_GHOSTS) && recent as f64 >= self.goal;
        let (from, to) = if recent > 0 && is_over || frequent == 0 {
            (RECENT, RECENT_GHOSTS)
        } else {
            (FREQUENT, FREQUENT_GHOSTS)
        };
        let evicted = if is_full { lists.pop(from) } else { None };
        if let Some(evicted) = evicted {
            lists.push(to, evicted);
        }
        lists.push(if ghost_of.is_some() { FREQUENT } else { RECENT }, item);
        evicted
    }

    /// The mark counts an item's hits, up to three.
    fn admit_to_s3_fifo(&mut self, item: u32, is_full: bool) -> Option<u32> {
        let (lists, small) = (&mut self.lists, self.capacity.div_ceil(10));
        let was_ghost = lists.list_of(item).inspect(|_| lists.remove(item)).is_some();
        let mut evicted = None;
        while is_full && evicted.is_none() {
            let from = if lists.len(RECENT) >= small || lists.len(FREQUENT) == 0 {
                RECENT
            } else {
                FREQUENT
            };
            let oldest = lists.pop(from)?;
            match (from, *lists.mark(oldest)) {
                (FREQUENT, 0) => evicted = Some(oldest),
                (_, 0) => {
                    evicted = Some(oldest);
                    lists.push(RECENT_GHOSTS, oldest);
                }
                (_, hits) => {
                    *lists.mark(oldest) = if from == RECENT { 0 } else { hits - 1 };
                    lists.push(FREQUENT, oldest);
                }
            }
        }
        if lists.len(RECENT_GHOSTS) > self.capacity - small {
            lists.pop(RECENT_GHOSTS);
        }
        lists.push(if was_ghost { FREQUENT } else { RECENT }, item);
        evicted
    }
}
