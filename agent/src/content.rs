//! The content probes' half in user space: calibration, and from their records to keyed hashes.

use std::{
    hash::{BuildHasher, RandomState},
    num::NonZero,
};

use aya::maps::Array;
use foldhash::HashMap;
use iomold_ebpf::{
    content::{BLOCK, Calibration, GROUP, Hashed, UNHASHED, ZEROS},
    layout::ContentLayout,
};
use iomold_events::{UNKNOWN_CONTENT, ZERO_CONTENT};

use crate::{
    Error,
    error::During,
    probes::{Hook, Probes, Role},
};

/// They go before the block probes on the same tracepoints, and so run first.
pub(crate) const HOOKS: &[Hook] = &[
    Hook::btf("block_rq_complete", &["request", "", ""], Role::Ends)
        .run_by("content_at_completion"),
    Hook::btf("block_rq_issue", &["request"], Role::Begins).run_by("content_at_issue"),
    Hook::raw("mm_page_alloc", Role::Calibrates).run_by("calibrate_page"),
    Hook::raw("kmalloc", Role::Calibrates).run_by("calibrate_address"),
];

/// Owners whose own records have not come yet. More mean that those were dropped.
const MAX_OWNERS: usize = 4096;

/// How content is hashed.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Hashing {
    /// Only one 16 KiB piece in so many is hashed, chosen by its address.
    pub one_in: NonZero<u32>,
    /// Without the key, anyone can test a guess at a block's content against its XXH64 hash.
    pub is_keyed: bool,
}

impl Default for Hashing {
    fn default() -> Self {
        Self { one_in: NonZero::<u32>::MIN, is_keyed: true }
    }
}

/// Finds where the kernel maps its pages, by watching it allocate some for this process.
pub(crate) fn calibrate(probes: &mut Probes, layout: &ContentLayout) -> Result<(), Error> {
    const STAGE: &str = "find where the kernel maps its pages, which --content-hash needs";
    if rustix::param::page_size() != BLOCK || !layout.page_size.is_power_of_two() {
        return Err("it needs pages of 4 KiB, each described by a power of two of bytes")
            .during(STAGE);
    }
    let mut map: Array<_, [u64; 2]> = probes.take_map("CALIBRATION")?.try_into().during(STAGE)?;
    probes.attach(&[Role::Calibrates])?;
    let (mut pipes, mut rounds) = (Vec::new(), Vec::<Calibration>::new());
    for _ in 0..4 {
        // The list of this many buffers is the allocation. While it lives, the next is elsewhere.
        let (pipe, other_end) = std::io::pipe().during(STAGE)?;
        rustix::pipe::fcntl_setpipe_size(&pipe, 1 << 20).during(STAGE)?;
        rounds.push(bytemuck::cast(map.get(&0, 0).during(STAGE)?));
        pipes.push((pipe, other_end));
    }
    probes.detach(Role::Calibrates);
    let agree = |pair: &&[Calibration]| {
        pair[0].page != pair[1].page
            && pair[0].base == pair[1].base
            && pair[0].base.is_multiple_of(BLOCK as u64)
    };
    let agreeing: Vec<_> = rounds.windows(2).filter(agree).collect();
    let [_, .., &[found, _]] = agreeing[..] else {
        return Err("the allocations that were watched do not agree").during(STAGE);
    };
    map.set(0, bytemuck::cast::<_, [u64; 2]>(found), 0).during(STAGE)
}

/// Hashes that wait for the record that they belong to.
#[derive(Debug, Default)]
pub(crate) struct Hashes {
    /// `SipHash`, with a key from the kernel's random source that is never shown or stored.
    key: Option<RandomState>,
    waiting: HashMap<u64, Vec<Hashed>>,
}

impl Hashes {
    pub(crate) fn new(hashing: Option<Hashing>) -> Self {
        Self {
            key: hashing.filter(|hashing| hashing.is_keyed).map(|_| RandomState::new()),
            ..Self::default()
        }
    }

    pub(crate) fn accept(&mut self, record: &Hashed) {
        if self.waiting.len() > MAX_OWNERS {
            self.waiting.clear();
        }
        self.waiting.entry(record.owner).or_default().push(*record);
    }

    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.waiting.is_empty()
    }

    pub(crate) fn keyed(&self, hash: u64) -> u64 {
        self.key.as_ref().map_or(hash, |key| key.hash_one(hash))
    }

    /// One for each whole block of `owner`'s bytes, unless none was hashed.
    pub(crate) fn take(&mut self, owner: u64, offset: u64, bytes: u64) -> Option<Box<[u64]>> {
        let records = self.waiting.remove(&owner)?;
        let first = offset.div_ceil(BLOCK as u64);
        let blocks = (offset.saturating_add(bytes) / BLOCK as u64).saturating_sub(first);
        let mut hashes = vec![UNKNOWN_CONTENT; (blocks as usize).min(iomold_events::MAX_HASHES)];
        for Hashed { group, hashes: found, .. } in records {
            for (block, hash) in (group.wrapping_mul(GROUP as u64)..).zip(found) {
                if let Some(place) = hashes.get_mut(block.wrapping_sub(first) as usize) {
                    *place = match hash {
                        UNHASHED => UNKNOWN_CONTENT,
                        ZEROS => ZERO_CONTENT,
                        _ => self.keyed(hash),
                    };
                }
            }
        }
        Some(hashes.into())
    }
}
