//! Exact LRU stack distances, in close to constant time.
//!
//! Each access takes the next tick of a clock, and its page's earlier tick becomes a hole. So every
//! tick that is not a hole is the last access to a different page, and the distinct pages touched
//! since a tick are the later ticks less the later holes.

use crate::holes::Holes;

/// The order of an LRU stack. Its user keeps each page's last tick, in whatever table suits it.
#[derive(Debug)]
pub struct LruClock {
    holes: Holes,
    now: u32,
}

impl Default for LruClock {
    fn default() -> Self {
        Self { holes: Holes::with_room(0), now: 0 }
    }
}

impl LruClock {
    /// The tick that the next access takes.
    #[inline]
    pub fn now(&self) -> u32 {
        self.now
    }

    /// Whether it must be renumbered before the next access.
    #[inline]
    pub fn is_full(&self) -> bool {
        self.now == self.holes.room()
    }

    /// Counts an access to a page whose last tick was `previous`. Returns how many pages were above
    /// it in the stack, unless it is new.
    #[inline]
    pub fn access(&mut self, previous: Option<u32>) -> Option<u32> {
        let depth = previous.map(|tick| {
            self.holes.insert(tick);
            self.pages_since(tick)
        });
        self.now += 1;
        depth
    }

    /// Closes the holes, which keeps the clock in proportion to the `pages` in the stack.
    /// Each page's tick must be replaced by what the returned function makes of it.
    #[cold]
    pub fn renumber(&mut self, pages: usize) -> impl Fn(u32) -> u32 + use<> {
        self.now = pages as u32;
        let holes = std::mem::replace(&mut self.holes, Holes::with_room(4 * self.now));
        Holes::closing_up(holes)
    }

    /// Takes the page of this tick out of the stack.
    pub(crate) fn remove(&mut self, tick: u32) {
        self.holes.insert(tick);
    }

    #[inline]
    pub(crate) fn pages_since(&self, tick: u32) -> u32 {
        self.now - tick - self.holes.count_from(tick)
    }
}
