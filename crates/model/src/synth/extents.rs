//! The LRU stack of what has been synthesised, by extent: a long request costs as little as a
//! short one. It can be searched by address and by depth.

use std::ops::Range;

use fastrand::Rng;

use super::{coarsen::coarsen, fenwick::Fenwick, sorted_list::SortedList, template::NO_VALUE};

/// How many neighbouring extents a search looks through.
const SEARCHED: usize = 32;

#[derive(Debug)]
pub(super) struct Extents {
    /// By the page just past the end.
    by_end: SortedList<Extent>,
    /// One for each request, the oldest first.
    visits: Vec<Visit>,
    /// For each visit, its pages that have not been visited again.
    live: Fenwick,
    limit: usize,
}

/// Pages that were last touched together.
#[derive(Clone, Copy, Debug)]
struct Extent {
    pages: u32,
    visit: u32,
}

#[derive(Clone, Copy, Debug)]
struct Visit {
    start: u64,
    pages: u32,
    live: u32,
}

/// Part of a request whose pages all have one reuse distance.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Piece {
    pub(super) pages: u64,
    pub(super) depth: u64,
    /// Zero if it is cold.
    recency: u32,
}

impl Extents {
    /// Past `limit` extents, neighbours of about the same depth are joined.
    pub(super) fn new(limit: usize) -> Self {
        Self {
            by_end: SortedList::from_sorted(&[]),
            visits: Vec::new(),
            live: Fenwick::default(),
            limit,
        }
    }

    /// Distinct pages touched.
    pub(super) fn pages(&self) -> u64 {
        self.live.total()
    }

    /// The extents that end after `page`, in order, with their visits.
    fn from(&self, page: u64) -> impl Iterator<Item = (Range<u64>, u32)> {
        let extents = self.by_end.from(page + 1);
        extents.map(|(end, extent)| (end - u64::from(extent.pages)..end, extent.visit))
    }

    /// What touching `pages`, in rising order, would find.
    pub(super) fn probe(&self, pages: Range<u64>, pieces: &mut Vec<Piece>) {
        let cold = |pages: u64| (pages > 0).then_some(Piece { pages, depth: NO_VALUE, recency: 0 });
        pieces.clear();
        let mut at = pages.start;
        for (extent, visit) in self.from(at).take_while(|(extent, _)| extent.start < pages.end) {
            pieces.extend(cold(extent.start.saturating_sub(at)));
            let (start, end) = (extent.start.max(at), extent.end.min(pages.end));
            // The request's earlier pages are above by then, but some were already.
            let earlier = pieces.iter().rev().take(8).filter(|piece| piece.recency > visit + 1);
            let risen = start - pages.start - earlier.map(|piece| piece.pages).sum::<u64>();
            let depth = self.live.after(visit as usize) + (extent.end - start - 1) + risen;
            pieces.push(Piece { pages: end - start, depth, recency: visit + 1 });
            at = end;
            if at == pages.end {
                break;
            }
        }
        pieces.extend(cold(pages.end - at));
    }

    pub(super) fn touch(&mut self, pages: Range<u64>) {
        let mut left_over = None;
        self.by_end.remove_while(pages.start + 1, |end, extent| {
            let start = end - u64::from(extent.pages);
            if start >= pages.end {
                return false;
            }
            let overlap = end.min(pages.end) - start.max(pages.start);
            self.live.subtract(extent.visit as usize, overlap);
            self.visits[extent.visit as usize].live -= overlap as u32;
            if start < pages.start {
                left_over = Some(Extent { pages: (pages.start - start) as u32, ..*extent });
            }
            extent.pages = end.saturating_sub(pages.end) as u32;
            // One that ends with the request is about to be replaced.
            end < pages.end
        });
        if let Some(extent) = left_over {
            self.by_end.insert(pages.start, extent);
        }
        let extent = self.visit(pages.clone());
        self.by_end.insert(pages.end, extent);

        if self.by_end.len() > self.limit {
            self.shrink();
        } else if self.visits.len() > 2 * self.by_end.len() + 4096 {
            self.drop_dead_visits();
        }
    }

    fn visit(&mut self, range: Range<u64>) -> Extent {
        let pages = (range.end - range.start) as u32;
        self.visits.push(Visit { start: range.start, pages, live: pages });
        self.live.push(pages.into());
        Extent { pages, visit: self.visits.len() as u32 - 1 }
    }

    #[cold]
    fn drop_dead_visits(&mut self) {
        let number = |next: &mut u32, visit: &Visit| {
            Some(std::mem::replace(next, *next + u32::from(visit.live > 0)))
        };
        let numbers: Vec<u32> = self.visits.iter().scan(0, number).collect();
        for extent in self.by_end.values_mut() {
            extent.visit = numbers[extent.visit as usize];
        }
        self.visits.retain(|visit| visit.live > 0);
        self.live = self.visits.iter().map(|visit| visit.live.into()).collect();
    }

    #[cold]
    fn shrink(&mut self) {
        let Self { by_end, visits, live, limit } = std::mem::replace(self, Self::new(self.limit));
        let depth = |above: &mut u64, visit: Visit| {
            *above -= u64::from(visit.live);
            Some(*above as f32)
        };
        let depths: Vec<f32> = visits.into_iter().scan(live.total(), depth).collect();
        let with_depth =
            |(end, extent): (u64, Extent)| (end, extent.pages, depths[extent.visit as usize]);
        let mut extents: Vec<_> = by_end.from(0).map(with_depth).collect();
        drop((by_end, depths));
        coarsen(&mut extents, limit / 2);

        let mut deepest_first: Vec<_> = extents.iter().zip(0..).map(|(e, at)| (e.2, at)).collect();
        deepest_first.sort_unstable_by(|a: &(f32, u32), b| b.0.total_cmp(&a.0).then(a.1.cmp(&b.1)));
        let mut renewed = vec![(0, Extent { pages: 0, visit: 0 }); extents.len()];
        for (_, at) in deepest_first {
            let (end, pages, _) = extents[at as usize];
            renewed[at as usize] = (end, self.visit(end - u64::from(pages)..end));
        }
        self.by_end = SortedList::from_sorted(&renewed);
    }

    /// An extent that lies about `depth` pages down.
    pub(super) fn at_depth(&self, depth: u64, random: &mut Rng) -> Option<Range<u64>> {
        let wanted = self.live.find(depth);
        let Visit { start, pages, live } = *self.visits.get(wanted)?;
        let end = start + u64::from(pages);
        if live == pages {
            return Some(start..end);
        }
        let search = |page: u64| {
            let nearby =
                self.from(page).take(SEARCHED).take_while(|(extent, _)| extent.start < end);
            nearby.filter(|(_, visit)| *visit as usize == wanted).map(|(extent, _)| extent).next()
        };
        search(random.u64(start..end)).or_else(|| search(start))
    }

    /// The first extent soon after `page` whose depth is about within `depths`.
    pub(super) fn near(&self, page: u64, depths: Range<u64>) -> Option<Range<u64>> {
        let visits = self.live.find(depths.end) as u32..=self.live.find(depths.start) as u32;
        let found = self.from(page).take(SEARCHED).find(|(_, visit)| visits.contains(visit));
        found.map(|(extent, _)| extent)
    }

    /// Untouched pages from `page` on or soon after it: the first stretch of at least `least`.
    /// Otherwise, how far the search got.
    pub(super) fn gap(&self, mut page: u64, least: u64) -> Result<Range<u64>, u64> {
        for (searched, (extent, _)) in self.from(page).enumerate() {
            if extent.start >= page + least {
                return Ok(page..extent.start);
            }
            page = extent.end;
            if searched == SEARCHED {
                return Err(page);
            }
        }
        Ok(page..u64::MAX)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn depths_agree_with_a_plain_list_to_within_a_request() {
        let (mut random, mut pieces) = (Rng::with_seed(1), Vec::new());
        let (mut extents, mut list) = (Extents::new(usize::MAX), Vec::<u64>::new());
        for _ in 0..10_000 {
            let start = random.u64(..600);
            let pages = start..start + random.u64(1..=8);
            extents.probe(pages.clone(), &mut pieces);
            extents.touch(pages.clone());
            let depths = pieces.iter().flat_map(|piece| (0..piece.pages).map(|_| piece.depth));
            assert_eq!(depths.clone().count(), pages.clone().count());
            for (page, depth) in pages.zip(depths) {
                let exact = list.iter().rev().position(|other| *other == page);
                assert!(depth.abs_diff(exact.map_or(NO_VALUE, |exact| exact as u64)) < 8);
                list.retain(|other| *other != page);
                list.push(page);
            }
            assert_eq!(extents.pages(), list.len() as u64);
            let depth = random.usize(..list.len());
            let found = extents.at_depth(depth as u64, &mut random).unwrap().start;
            assert!(list.iter().rev().position(|page| *page == found).unwrap().abs_diff(depth) < 8);
        }
    }

    #[test]
    fn memory_is_bounded_and_no_page_is_forgotten_while_they_adjoin() {
        let (mut random, mut extents) = (Rng::with_seed(2), Extents::new(1024));
        extents.touch(0..50_000);
        for _ in 0..50_000 {
            let page = random.u64(..50_000);
            extents.touch(page..page + 1);
            assert!(extents.by_end.len() <= 1024 && extents.visits.len() <= 8192);
            assert_eq!(extents.at_depth(0, &mut random), Some(page..page + 1));
        }
        assert_eq!(extents.pages(), 50_000);
    }
}
