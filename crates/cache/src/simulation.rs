//! One cache of one size. IODEDUP and DRIVE are as in Sudevalayam's thesis, chapter 4 and appendix II.

use foldhash::HashSet;

use crate::{
    memory,
    pages::{Access, Known, Pages, UNKNOWN},
    policy::{Cache, Lookup},
    question::{CachePolicy, CacheQuestion, capacity},
    report::{Misses, Outcome},
};

#[derive(Clone, Debug)]
pub(crate) struct Simulation {
    pub(crate) policy: CachePolicy,
    pub(crate) size_bytes: u64,
    blocks: Cache,
    /// IODEDUP's second cache.
    by_content: Cache,
    /// By page: the content that the system has learnt. It learns only from what passes through it.
    metadata: Table<u32>,
    /// For DRIVE, by content: the page that was fetched last.
    leaders: Table<u32>,
    /// Absent for write-through.
    dirty: Option<Table<bool>>,
    misses: Misses,
    disk_writes: u64,
    /// Accesses, and misses.
    streams: Table<[u64; 2]>,
}

/// A vector that has a value for every index.
#[derive(Clone, Debug)]
struct Table<T>(Vec<T>, T);

impl<T: Copy> Table<T> {
    fn get(&self, index: u32) -> T {
        self.0.get(index as usize).copied().unwrap_or(self.1)
    }

    #[inline]
    fn at(&mut self, index: u32) -> &mut T {
        memory::reach(&mut self.0, index as usize, self.1);
        &mut self.0[index as usize]
    }
}

impl Simulation {
    pub(crate) fn new(policy: CachePolicy, size_bytes: u64, question: &CacheQuestion) -> Self {
        let [blocks, by_content] = capacities(policy, size_bytes, question);
        Self {
            policy,
            size_bytes,
            blocks: Cache::new(policy, blocks),
            by_content: Cache::new(CachePolicy::Arc, by_content),
            metadata: Table(Vec::new(), UNKNOWN),
            leaders: Table(Vec::new(), UNKNOWN),
            dirty: question.writes_back.then_some(Table(Vec::new(), false)),
            misses: Misses::default(),
            disk_writes: 0,
            streams: Table(Vec::new(), [0; 2]),
        }
    }

    /// Whether one of `size_bytes` could be full, with so much in it.
    pub(crate) fn would_fill(
        &self,
        size_bytes: u64,
        known: Known,
        question: &CacheQuestion,
    ) -> bool {
        let [blocks, by_content] = capacities(self.policy, size_bytes, question);
        known.pages >= blocks || self.policy == CachePolicy::IoDedup && known.contents >= by_content
    }

    /// For as long as that would not have been full.
    pub(crate) fn resized(&self, size_bytes: u64, question: &CacheQuestion) -> Self {
        let mut copy = Self { size_bytes, ..self.clone() };
        [copy.blocks.capacity, copy.by_content.capacity] =
            capacities(self.policy, size_bytes, question);
        copy
    }

    #[inline]
    pub(crate) fn prefetch(&self, page: u32) {
        self.blocks.prefetch(page);
    }

    /// `contents` are the disk's, with this access's write.
    #[inline]
    pub(crate) fn take(&mut self, access: Access, contents: &[u32]) {
        let Access { page, is_write, .. } = access;
        let fetched =
            if self.policy == CachePolicy::Drive { self.redirect(access, contents) } else { page };
        debug_assert_eq!(contents[fetched as usize], contents[page as usize]);
        let lookup = self.blocks.touch(fetched);
        let mut is_hit = lookup == Lookup::Hit;
        if self.policy == CachePolicy::IoDedup && !is_hit && !is_write {
            is_hit = self.by_content.holds(self.metadata.get(page));
            self.learn(page, contents);
        }

        let written = match (&mut self.dirty, lookup) {
            (None, _) => is_write.then_some(page),
            (Some(dirty), _) => {
                *dirty.at(page) |= is_write;
                let evicted = if let Lookup::Miss(evicted) = lookup { evicted } else { None };
                evicted.filter(|evicted| std::mem::take(dirty.at(*evicted)))
            }
        };
        self.disk_writes += u64::from(written.is_some());
        if let Some(written) = written.filter(|_| self.policy == CachePolicy::IoDedup) {
            self.learn(written, contents);
        }
        let stream = self.streams.at(access.stream.0.into());
        *stream = [stream[0] + 1, stream[1] + u64::from(!is_hit)];
        if !is_hit {
            self.misses.add(access);
        }
    }

    /// A write only makes DRIVE forget the page, and so keeps the cost of hashing off its path.
    fn redirect(&mut self, Access { page, is_write, .. }: Access, contents: &[u32]) -> u32 {
        let content = if is_write { UNKNOWN } else { contents[page as usize] };
        let was_known = std::mem::replace(self.metadata.at(page), content) != UNKNOWN;
        if content == UNKNOWN {
            return page;
        }
        let leader = self.leaders.at(content);
        if !was_known || self.metadata.get(*leader) != content {
            *leader = page;
        }
        *leader
    }

    /// IODEDUP sees the page on its way to or from the disk.
    fn learn(&mut self, page: u32, contents: &[u32]) {
        let content = contents[page as usize];
        *self.metadata.at(page) = content;
        if content != UNKNOWN {
            self.by_content.touch(content);
        }
    }

    pub(crate) fn outcome(&self, pages: &Pages) -> Outcome {
        let held = self
            .blocks
            .items()
            .map(|page| pages.contents()[page as usize])
            .chain(self.by_content.items());
        let (mut seen, mut all, mut distinct) = (HashSet::default(), 0, 0);
        for content in held {
            all += 1;
            distinct += u64::from(content == UNKNOWN || seen.insert(content));
        }
        let still_dirty =
            self.dirty.iter().flat_map(|dirty| &dirty.0).filter(|is_dirty| **is_dirty).count();
        let streams = pages.names.iter().map(|(id, name)| (name, self.streams.get(id.0.into())));
        let streams = streams.filter(|(_, [accesses, _])| *accesses > 0);
        Outcome {
            policy: self.policy,
            size_bytes: self.size_bytes,
            misses: self.misses,
            disk_writes: self.dirty.is_some().then_some(self.disk_writes + still_dirty as u64),
            deduplication_factor: (!seen.is_empty() && pages.sample >= 1.0)
                .then(|| distinct as f64 / f64::from(all)),
            streams: streams
                .map(|(name, [accesses, misses])| (name.clone(), misses as f64 / accesses as f64))
                .collect(),
        }
    }
}

/// In pages: of the cache by address, and of the one by content.
fn capacities(policy: CachePolicy, size_bytes: u64, question: &CacheQuestion) -> [u64; 2] {
    let whole = capacity(size_bytes, question.sample);
    let by_content = if policy == CachePolicy::IoDedup {
        (whole as f64 * question.content_share) as u64
    } else {
        0
    };
    [whole - by_content, by_content]
}
