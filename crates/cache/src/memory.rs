//! Tables with an entry for each page. They are read at random, so that with small pages of memory each
//! access would miss the TLB too.

use std::mem::MaybeUninit;

const HUGE_PAGE: usize = 2 << 20;

/// Fills `table` up to `index`, if it is shorter.
#[inline]
pub(crate) fn reach<T: Copy>(table: &mut Vec<T>, index: usize, blank: T) {
    if index >= table.capacity() {
        // Only the part that is used is ever touched. Growing in place would split the huge pages.
        let mut larger = Vec::with_capacity(4 * index + 4);
        prefer_huge_pages::<MaybeUninit<T>>(larger.spare_capacity_mut());
        larger.extend_from_slice(table);
        *table = larger;
    }
    while table.len() <= index {
        table.push(blank);
    }
}

pub(crate) fn prefer_huge_pages<T>(table: &[T]) {
    let std::ops::Range { start, end } = table.as_ptr_range();
    let first = start.map_addr(|address| address.next_multiple_of(HUGE_PAGE));
    if let Some(length @ HUGE_PAGE..) = end.addr().checked_sub(first.addr()) {
        let (length, advice) = (length - length % HUGE_PAGE, rustix::mm::Advice::LinuxHugepage);
        // SAFETY: the range is inside `table`, and this advice changes no content. Refusal does no harm.
        let _ = unsafe { rustix::mm::madvise(first.cast_mut().cast(), length, advice) };
    }
}
