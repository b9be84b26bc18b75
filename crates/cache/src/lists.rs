//! Four queues of numbered items, each of which is in at most one.

use crate::memory;

const LISTS: usize = 4;
const NOWHERE: u8 = LISTS as u8;

#[derive(Clone, Copy, Debug)]
struct Node {
    older: u32,
    newer: u32,
    list: u8,
    /// For the policy's own use.
    mark: u8,
}

/// Each list is a ring through one of the first nodes, and the items' nodes follow those.
#[derive(Clone, Debug)]
pub(crate) struct Lists {
    nodes: Vec<Node>,
    lengths: [u64; LISTS],
}

impl Lists {
    pub(crate) fn new() -> Self {
        let ring = |own| Node { older: own, newer: own, list: NOWHERE, mark: 0 };
        Self { nodes: (0..LISTS as u32).map(ring).collect(), lengths: [0; _] }
    }

    pub(crate) fn len(&self, list: u8) -> u64 {
        self.lengths[usize::from(list)]
    }

    #[inline]
    pub(crate) fn list_of(&self, item: u32) -> Option<u8> {
        self.nodes.get(item as usize + LISTS).map(|node| node.list).filter(|list| *list != NOWHERE)
    }

    #[inline]
    pub(crate) fn prefetch(&self, item: u32) {
        iomold_events::prefetch(self.nodes.as_ptr().wrapping_add(item as usize + LISTS));
    }

    /// Of an item that has been in a list.
    pub(crate) fn mark(&mut self, item: u32) -> &mut u8 {
        &mut self.nodes[item as usize + LISTS].mark
    }

    /// Makes it the newest of `list`, wherever it was.
    #[inline]
    pub(crate) fn push(&mut self, list: u8, item: u32) {
        let (index, ring) = (item as usize + LISTS, u32::from(list));
        memory::reach(&mut self.nodes, index, Node { older: 0, newer: 0, list: NOWHERE, mark: 0 });
        self.remove(item);
        let older = std::mem::replace(&mut self.nodes[ring as usize].older, index as u32);
        self.nodes[older as usize].newer = index as u32;
        self.nodes[index] = Node { older, newer: ring, list, ..self.nodes[index] };
        self.lengths[usize::from(list)] += 1;
    }

    /// Takes out the oldest.
    #[inline]
    pub(crate) fn pop(&mut self, list: u8) -> Option<u32> {
        let oldest = self.nodes[usize::from(list)].newer.checked_sub(LISTS as u32)?;
        self.remove(oldest);
        // The next call will write to the one after the next.
        let next = self.nodes[usize::from(list)].newer;
        iomold_events::prefetch(&raw const self.nodes[self.nodes[next as usize].newer as usize]);
        Some(oldest)
    }

    #[inline]
    pub(crate) fn remove(&mut self, item: u32) {
        let node = &mut self.nodes[item as usize + LISTS];
        let (Node { older, newer, .. }, list) = (*node, std::mem::replace(&mut node.list, NOWHERE));
        if list != NOWHERE {
            (self.nodes[older as usize].newer, self.nodes[newer as usize].older) = (newer, older);
            self.lengths[usize::from(list)] -= 1;
        }
    }

    /// Above every item that has been in a list.
    pub(crate) fn limit(&self) -> u32 {
        (self.nodes.len() - LISTS) as u32
    }
}
