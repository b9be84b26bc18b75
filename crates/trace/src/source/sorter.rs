//! Puts items whose time steps back a little into order, in bounded memory.

use std::{
    cmp::Ordering,
    collections::{BinaryHeap, VecDeque},
};

pub(crate) trait Timed {
    fn time_ns(&self) -> u64;
}

/// A stable sort over a sliding window. An item that is in order costs only a copy.
#[derive(Debug)]
pub(crate) struct Sorter<T> {
    window: usize,
    in_order: VecDeque<T>,
    stragglers: BinaryHeap<Straggler<T>>,
    arrivals: u64,
    latest_ns: u64,
    pub(super) released_ns: u64,
}

impl<T: Timed> Sorter<T> {
    pub(crate) fn new(window: usize) -> Self {
        Self {
            window,
            in_order: VecDeque::new(),
            stragglers: BinaryHeap::new(),
            arrivals: 0,
            latest_ns: 0,
            released_ns: 0,
        }
    }

    /// Fails if the item belongs before one that has been released.
    #[inline]
    pub(crate) fn push(&mut self, item: T) -> Result<(), String> {
        let time_ns = item.time_ns();
        if time_ns >= self.latest_ns {
            self.latest_ns = time_ns;
            self.in_order.push_back(item);
        } else if time_ns >= self.released_ns {
            self.arrivals += 1;
            self.stragglers.push(Straggler { key: (time_ns, self.arrivals), item });
        } else {
            let step = std::time::Duration::from_nanos(self.latest_ns - time_ns);
            return Err(format!(
                "time steps back by {step:?}, past more than {} records; sort the file by time",
                self.window
            ));
        }
        Ok(())
    }

    /// Whether the earliest item has been held for a whole window.
    #[inline]
    pub(crate) fn is_full(&self) -> bool {
        self.in_order.len() + self.stragglers.len() > self.window
    }

    #[inline]
    pub(crate) fn earliest_ns(&self) -> Option<u64> {
        self.due_straggler().or(self.in_order.front()).map(Timed::time_ns)
    }

    #[inline]
    pub(crate) fn pop(&mut self) -> Option<T> {
        let item = match self.due_straggler() {
            Some(_) => self.stragglers.pop()?.item,
            None => self.in_order.pop_front()?,
        };
        self.released_ns = item.time_ns();
        Some(item)
    }

    /// At equal times, the item that was in order came first.
    #[inline]
    fn due_straggler(&self) -> Option<&T> {
        let straggler = self.stragglers.peek()?;
        self.in_order
            .front()
            .is_none_or(|front| straggler.key.0 < front.time_ns())
            .then_some(&straggler.item)
    }
}

/// Ordered so that the earliest is the heap's greatest.
#[derive(Debug)]
struct Straggler<T> {
    key: (u64, u64),
    item: T,
}

impl<T> Ord for Straggler<T> {
    fn cmp(&self, other: &Self) -> Ordering {
        other.key.cmp(&self.key)
    }
}

impl<T> PartialOrd for Straggler<T> {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl<T> PartialEq for Straggler<T> {
    fn eq(&self, other: &Self) -> bool {
        self.key == other.key
    }
}

impl<T> Eq for Straggler<T> {}

#[cfg(test)]
mod tests {
    use super::*;

    impl Timed for (u64, u64) {
        fn time_ns(&self) -> u64 {
            self.0
        }
    }

    #[test]
    fn it_sorts_stably_within_its_window_and_refuses_beyond() {
        let mut items: Vec<(u64, u64)> = (0..1000).map(|i| (i / 3 + i * 7919 % 11, i)).collect();
        let (mut sorter, mut output) = (Sorter::new(40), Vec::new());
        for item in &items {
            sorter.push(*item).unwrap();
            if sorter.is_full() {
                output.push(sorter.pop().unwrap());
            }
        }
        assert!(sorter.push((5, 0)).unwrap_err().contains("more than 40 records"));
        output.extend(std::iter::from_fn(|| sorter.pop()));
        items.sort_unstable();
        assert_eq!(output, items);
    }
}
