//! Bounds the number of extents, at the least cost to their depths.

/// The page just past its end, its pages, and its depth.
pub(super) type Extent = (u64, u32, f32);

/// Leaves at most `limit` of `extents`, which are in order of address. Those that adjoin are
/// joined, the ones closest in depth first. If that is not enough, the deepest are forgotten.
pub(super) fn coarsen(extents: &mut Vec<Extent>, limit: usize) {
    let depth_at_rank = |extents: &[Extent], rank: usize| {
        let mut depths: Vec<f32> = extents.iter().map(|extent| extent.2).collect();
        *depths.select_nth_unstable_by(rank, f32::total_cmp).1
    };
    if extents.len() <= limit {
        return;
    }
    // The top of the stack is where most reuse goes, and stays exact.
    let protected = depth_at_rank(extents, limit / 4);
    for tolerance in [1.1, 1.25, 1.5, 2.0, 3.0, 5.0, 10.0, f32::INFINITY] {
        let mut excess = extents.len().saturating_sub(limit);
        extents.dedup_by(|&mut (end, pages, depth), (kept_end, kept_pages, kept_depth)| {
            let (nearer, deeper) = (depth.min(*kept_depth), depth.max(*kept_depth));
            let joins = excess > 0
                && *kept_end + u64::from(pages) == end
                && nearer > protected
                && deeper <= nearer * tolerance
                && kept_pages.checked_add(pages).is_some();
            if joins {
                (*kept_end, *kept_pages, excess) = (end, *kept_pages + pages, excess - 1);
                *kept_depth += (depth - *kept_depth) * pages as f32 / *kept_pages as f32;
            }
            joins
        });
    }
    if extents.len() > limit {
        let forgotten = depth_at_rank(extents, limit);
        extents.retain(|extent| extent.2 < forgotten);
    }
}
