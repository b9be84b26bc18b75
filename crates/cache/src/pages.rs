//! Numbers the pages and contents that requests touch, and keeps what the disk holds.

use std::{collections::BTreeMap, ops::Range};

use foldhash::HashMap;
use iomold_events::{Batch, BlockOp, BlockRequest, StreamId, UNKNOWN_CONTENT};
use iomold_locality::{PAGE, pages_of, scramble};

use crate::{memory, numbers::Numbers};

/// In place of the number of a content that is not known, and so is taken to be like no other.
pub(crate) const UNKNOWN: u32 = u32::MAX;

/// An access on its way: it is expected, then numbered, then made.
pub(crate) struct Touch<'a> {
    request: &'a BlockRequest,
    address: u64,
    pub(crate) page: u32,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Access {
    pub(crate) stream: StreamId,
    pub(crate) page: u32,
    pub(crate) is_write: bool,
    pub(crate) is_first: bool,
    /// Its page or its content has just been numbered.
    pub(crate) is_new_to_anything: bool,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Known {
    pub(crate) pages: u64,
    pub(crate) contents: u64,
}

#[derive(Debug)]
pub(crate) struct Pages {
    pub(crate) sample: f64,
    /// A page is followed if its hash is at most this.
    threshold: u64,
    numbers: Vec<Numbers>,
    numbered: u32,
    content_numbers: HashMap<u64, u32>,
    /// By page.
    contents: Vec<u32>,
    pub(crate) names: BTreeMap<StreamId, String>,
    /// Reads and writes, followed or not.
    pub(crate) accesses: [u64; 2],
    /// Reads that found another content than the page was known to have.
    pub(crate) inconsistencies: u64,
}

impl Pages {
    pub(crate) fn new(sample: f64) -> Self {
        let (numbers, content_numbers, contents, names) = Default::default();
        let threshold = (sample * u64::MAX as f64) as u64;
        Self {
            sample,
            threshold,
            numbers,
            numbered: 0,
            content_numbers,
            contents,
            names,
            accesses: [0; 2],
            inconsistencies: 0,
        }
    }

    pub(crate) fn meet(&mut self, batch: &Batch) {
        self.names.extend(batch.streams.iter().map(|stream| (stream.id, stream.name.clone())));
    }

    /// Returns the addresses of the pages that it counted.
    #[inline]
    pub(crate) fn count(&mut self, request: &BlockRequest) -> Range<u64> {
        if !request.op.moves_data() || request.size == 0 {
            return 0..0;
        }
        if self.numbers.len() <= request.stream.index() {
            self.numbers.resize_with(request.stream.index() + 1, Numbers::default);
        }
        let pages = pages_of(request.offset, request.size);
        self.accesses[usize::from(request.op == BlockOp::Write)] += pages.end - pages.start;
        pages
    }

    /// `None` if the page is not in the sample.
    #[inline]
    pub(crate) fn expect<'a>(&self, request: &'a BlockRequest, address: u64) -> Option<Touch<'a>> {
        (scramble(address ^ u64::from(request.stream.0) << 52) <= self.threshold).then(|| {
            self.numbers[request.stream.index()].prefetch(address);
            Touch { request, address, page: 0 }
        })
    }

    #[inline]
    pub(crate) fn number(&mut self, touch: &mut Touch<'_>) {
        touch.page = self.numbers[touch.request.stream.index()].of(touch.address, self.numbered);
        self.numbered += u32::from(touch.page == self.numbered);
    }

    #[inline]
    pub(crate) fn access(
        &mut self,
        &Touch { request, address, page }: &Touch<'_>,
        batch: &Batch,
    ) -> Access {
        let (stream, is_write) = (request.stream, request.op == BlockOp::Write);
        let (is_first, contents) =
            (page as usize == self.contents.len(), self.content_numbers.len() as u32);
        memory::reach(&mut self.contents, page as usize, UNKNOWN);

        let index = address.wrapping_sub(request.offset.div_ceil(PAGE)) as usize;
        let content = match batch.hashes_of(request).get(index) {
            None | Some(&UNKNOWN_CONTENT) => UNKNOWN,
            Some(hash) => *self.content_numbers.entry(*hash).or_insert(contents),
        };
        // Where a read disagrees, a write was lost. The earlier content stands, so that no cache is wrong.
        if contents > 0 || content != UNKNOWN {
            let held = &mut self.contents[page as usize];
            if is_write || *held == UNKNOWN {
                *held = content;
            }
            self.inconsistencies += u64::from(content != UNKNOWN && content != *held);
        }
        Access {
            stream,
            page,
            is_write,
            is_first,
            is_new_to_anything: is_first || content == contents,
        }
    }

    pub(crate) fn contents(&self) -> &[u32] {
        &self.contents
    }

    pub(crate) fn known(&self) -> Known {
        Known { pages: self.contents.len() as u64, contents: self.content_numbers.len() as u64 }
    }

    pub(crate) fn working_set_bytes(&self) -> u64 {
        ((self.contents.len() as f64 / self.sample) as u64).saturating_mul(PAGE)
    }
}
