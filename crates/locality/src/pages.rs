//! Pages, and how to follow only some of them.

use std::ops::Range;

/// Locality is measured in pages of this many bytes.
pub const PAGE: u64 = 4096;

/// The numbers of the pages that so many bytes from `offset` touch.
#[inline]
pub fn pages_of(offset: u64, bytes: u32) -> Range<u64> {
    offset / PAGE..offset.saturating_add(bytes.into()).div_ceil(PAGE)
}

/// A fixed, one-to-one hash (the `SplitMix64` step), so that sampling is the same in every run.
/// Stored models hold samples that it chose, so it must never change.
#[inline]
pub fn scramble(value: u64) -> u64 {
    let mut bits = value.wrapping_add(0x9e37_79b9_7f4a_7c15);
    bits = (bits ^ (bits >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    bits = (bits ^ (bits >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    bits ^ (bits >> 31)
}

/// Whether a sample of one page in `one_in`, a power of two, has the page with this [`scramble`].
/// A smaller sample is always part of a larger one.
#[inline]
pub fn is_sampled(hash: u64, one_in: u64) -> bool {
    hash & (one_in - 1) == 0
}
