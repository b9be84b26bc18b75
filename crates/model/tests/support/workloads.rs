use fastrand::Rng;
use iomold_events::{BlockOp, BlockRequest, Flags, StreamId};

const KIB: u64 = 1 << 10;
const PAGE: u64 = 4 * KIB;
const GIB: u64 = 1 << 30;
const MILLISECOND: f64 = 1e6;

pub(crate) type Requests = Box<dyn Iterator<Item = BlockRequest>>;
/// Makes so many requests, the same each time.
pub(crate) type Generator = fn(u64) -> Requests;

pub(crate) const WORKLOADS: [(&str, Generator); 9] = [
    ("Loop over a fixed set", fixed_loop),
    ("Strided loop", strided),
    ("Uniform random", uniform),
    ("Zipf", zipf),
    ("16 sequential streams", interleaved),
    ("Log and random reads", log_and_reads),
    ("Runs of 8, unaligned", short_runs),
    ("Phase changes", phases),
    ("Rare bursts", bursts),
];

/// Poisson arrivals, at the mean gap that `next` returns with each request.
fn generate(
    requests: u64,
    mut next: impl FnMut(u64, &mut Rng) -> (f64, BlockOp, u64, u64) + 'static,
) -> Requests {
    let (mut random, mut time_ns) = (Rng::with_seed(7), 0);
    Box::new((0..requests).map(move |index| {
        let (mean_gap_ns, op, offset, size) = next(index, &mut random);
        time_ns += if index == 0 { 0 } else { (-mean_gap_ns * (1.0 - random.f64()).ln()) as u64 };
        let mut request = BlockRequest::new(StreamId(0), time_ns, op, offset, size as u32);
        request.flags.set(Flags::SYNC, op == BlockOp::Write);
        request.flags.set(Flags::FUA, op == BlockOp::Write && size == PAGE && index % 4 == 0);
        request
    }))
}

fn read_or_write(read_share: f64, random: &mut Rng) -> BlockOp {
    if random.f64() < read_share { BlockOp::Read } else { BlockOp::Write }
}

/// One of `count` places, a power of two, whose popularity falls as one over its rank.
fn zipf_place(count: u64, random: &mut Rng) -> u64 {
    ((count as f64).powf(random.f64()) as u64).wrapping_mul(0x9e37_79b9) % count
}

pub(crate) fn fixed_loop(requests: u64) -> Requests {
    let length = (requests / 20).max(1);
    generate(requests, move |index, _| {
        (MILLISECOND, BlockOp::Read, index % length * 16 * KIB, 16 * KIB)
    })
}

pub(crate) fn strided(requests: u64) -> Requests {
    let length = (requests * 3 / 10).max(1);
    generate(requests, move |index, _| {
        (MILLISECOND, BlockOp::Write, index % length * 64 * KIB, 16 * KIB)
    })
}

pub(crate) fn uniform(requests: u64) -> Requests {
    generate(requests, move |_, random| {
        (MILLISECOND, read_or_write(0.7, random), random.u64(..=requests / 4) * PAGE, PAGE)
    })
}

pub(crate) fn zipf(requests: u64) -> Requests {
    let places = (requests / 8).next_power_of_two().max(1 << 18);
    generate(requests, move |_, random| {
        (MILLISECOND, read_or_write(0.8, random), zipf_place(places, random) * 2 * PAGE, 2 * PAGE)
    })
}

pub(crate) fn interleaved(requests: u64) -> Requests {
    let spacing = (requests * 8 * KIB).next_multiple_of(GIB);
    generate(requests, move |index, _| {
        (MILLISECOND, BlockOp::Read, index % 16 * spacing + index / 16 * 64 * KIB, 64 * KIB)
    })
}

pub(crate) fn log_and_reads(requests: u64) -> Requests {
    let mut log_end = 64 * GIB;
    generate(requests, move |_, random| match random.u8(..20) {
        0 => (MILLISECOND / 10.0, BlockOp::Flush, 0, 0),
        1..8 => {
            let size = PAGE << random.u8(..4);
            log_end += size;
            (MILLISECOND / 4.0, BlockOp::Write, log_end - size, size)
        }
        _ => (MILLISECOND, BlockOp::Read, random.u64(..=requests / 2) * 2 * PAGE, 2 * PAGE),
    })
}

pub(crate) fn short_runs(requests: u64) -> Requests {
    let (mut op, mut start) = (BlockOp::Read, 0);
    generate(requests, move |index, random| {
        if index % 8 == 0 {
            (op, start) =
                (read_or_write(0.5, random), zipf_place(1 << 14, random) * 512 * KIB + 63 * 512);
        }
        (
            if index % 8 == 0 { 5.0 } else { 0.1 } * MILLISECOND,
            op,
            start + index % 8 * 32 * KIB,
            32 * KIB,
        )
    })
}

/// A load, a busy day, a backup that reads what was loaded, and another day.
pub(crate) fn phases(requests: u64) -> Requests {
    let length = (requests / 4).max(1);
    generate(requests, move |index, random| match index / length {
        0 => (MILLISECOND / 2.0, BlockOp::Write, index * 32 * KIB, 32 * KIB),
        2 => (MILLISECOND, BlockOp::Read, index % length * 32 * KIB, 32 * KIB),
        _ => {
            let page = zipf_place((length * 4).next_power_of_two(), random);
            (2.0 * MILLISECOND, read_or_write(0.6, random), page * PAGE, PAGE)
        }
    })
}

/// About a dozen writes a minute, as on an idle server.
pub(crate) fn bursts(requests: u64) -> Requests {
    generate(requests, |_, random| {
        let gap_ms = [60_000.0, 1000.0].get(random.usize(..12)).copied().unwrap_or(0.2);
        let offset = zipf_place(1 << 16, random) * 64 * KIB;
        (gap_ms * MILLISECOND, read_or_write(0.1, random), offset, 512 << random.u8(..8))
    })
}
