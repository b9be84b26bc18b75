//! The content of block requests, on the BTF tracepoints `block_rq_issue` and `block_rq_complete`;
//! and its calibration, on the raw tracepoints `mm_page_alloc` and `kmalloc`.

use aya_ebpf::{
    macros::{btf_tracepoint, map, raw_tracepoint},
    maps::Array,
    programs::{BtfTracePointContext, RawTracePointContext},
};
use iomold_ebpf::{
    content::{BLOCK, CALIBRATION_ORDER, Calibration},
    layout::ContentLayout,
    ring::Gate,
};

use crate::{
    block::Subject,
    filter, gate,
    hash::{Cursor, Gatherer, MAX_STEPS, User},
    kernel::{AnyBio, LAYOUT, Request, probe, repeat},
    setting,
};

#[unsafe(no_mangle)]
// SAFETY: `ContentLayout` is `Zeroable`.
static CONTENT_LAYOUT: ContentLayout = unsafe { core::mem::zeroed() };

#[map]
static CALIBRATION: Array<Calibration> = Array::with_max_entries(1, 0);

#[btf_tracepoint]
fn content_at_issue(context: BtfTracePointContext) -> i32 {
    let request = Request::at(context.arg(0));
    if request.op() == setting!(LAYOUT.op_write) && request.deadline() == 0 && gate::is(Gate::Open)
    {
        hash(request, User::Issue);
    }
    0
}

#[btf_tracepoint]
fn content_at_completion(context: BtfTracePointContext) -> i32 {
    let request = Request::at(context.arg(0));
    let is_whole = context.arg::<i32>(1) == 0 && context.arg::<u32>(2) == request.bytes();
    if request.op() == setting!(LAYOUT.op_read) && is_whole && !gate::is(Gate::Closed) {
        hash(request, User::Completion);
    }
    0
}

#[inline(always)]
fn hash(request: Request, user: User) {
    let Some(Subject { target, .. }) = Subject::of(request) else { return };
    let Some(gatherer) = Gatherer::of(user as u32) else { return };
    gatherer.start(
        request.address(),
        target.device,
        request.sector().wrapping_sub(target.start_sector) << 9,
    );
    gatherer.cursor = Cursor { next_source: request.first_bio().address(), ..Cursor::default() };
    repeat(MAX_STEPS, step, &mut (user as u32));
    gatherer.report();
}

extern "C" fn step(_: u64, user: &mut u32) -> i64 {
    let (Some(gatherer), Some(calibration)) = (Gatherer::of(*user), CALIBRATION.get(0)) else {
        return 1;
    };
    let cursor = &mut gatherer.cursor;
    if cursor.bytes > 0 {
        gatherer.gather(false);
    } else if cursor.later_bytes > 0 {
        let vector = cursor.source + cursor.index * u64::from(setting!(CONTENT_LAYOUT.vector_size));
        let page: u64 = probe(vector, setting!(CONTENT_LAYOUT.vector_page));
        let length: u32 = probe(vector, setting!(CONTENT_LAYOUT.vector_bytes));
        let offset: u32 = probe(vector, setting!(CONTENT_LAYOUT.vector_offset));
        cursor.address = calibration
            .base
            .wrapping_add(stretched(page))
            .wrapping_add(u64::from(offset) + cursor.skip);
        cursor.bytes = u64::from(length).wrapping_sub(cursor.skip).min(cursor.later_bytes);
        cursor.later_bytes -= cursor.bytes;
        (cursor.index, cursor.skip) = (cursor.index + 1, 0);
    } else if cursor.next_source != 0 {
        let bio = cursor.next_source;
        cursor.source = probe(bio, setting!(CONTENT_LAYOUT.bio_vectors));
        cursor.index = probe::<u32>(bio, setting!(CONTENT_LAYOUT.bio_index)).into();
        cursor.skip = probe::<u32>(bio, setting!(CONTENT_LAYOUT.bio_done)).into();
        cursor.later_bytes = probe::<u32>(bio, setting!(LAYOUT.bio_bytes)).into();
        cursor.next_source = probe(bio, setting!(LAYOUT.bio_next));
    } else {
        return 1;
    }
    0
}

/// Pages lie in the same order as the structs that describe them, only farther apart.
#[inline(always)]
fn stretched(page: u64) -> u64 {
    page.wrapping_mul(BLOCK as u64 / u64::from(setting!(CONTENT_LAYOUT.page_size)).max(1))
}

#[raw_tracepoint]
fn calibrate_page(context: RawTracePointContext) -> i32 {
    if context.arg::<u64>(1) == CALIBRATION_ORDER {
        calibrate(|calibration| calibration.page = context.arg(0));
    }
    0
}

/// An allocation this large comes straight from the page allocator.
#[raw_tracepoint]
fn calibrate_address(context: RawTracePointContext) -> i32 {
    if context.arg::<u64>(3) == (BLOCK as u64) << CALIBRATION_ORDER {
        calibrate(|found| found.base = context.arg::<u64>(1).wrapping_sub(stretched(found.page)));
    }
    0
}

#[inline(always)]
fn calibrate(update: impl FnOnce(&mut Calibration)) {
    if filter::is_agent_running()
        && let Some(calibration) = CALIBRATION.get_ptr_mut(0)
    {
        // SAFETY: the value is aligned and plain; the agent trusts it only if rounds agree.
        update(unsafe { &mut *calibration });
    }
}
