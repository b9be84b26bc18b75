//! The containers of packets. The decoder has tests of its own.

use iomold_trace::{FileFlags, FileOp, Layer};

use crate::*;

/// An NFS 3 GETATTR, or its reply with a stale handle, in UDP and IPv4.
fn packet(id: u32, is_reply: bool) -> Vec<u8> {
    let message: &[u32] = if is_reply {
        &[id, 1, 0, 0, 0, 0, 70]
    } else {
        &[id, 0, 2, 100_003, 3, 1, 0, 0, 0, 0, 4, 9]
    };
    let (length, side) = (8 + 4 * message.len() as u32, u32::from(is_reply));
    let ports = ((900 << 16) + 2049_u32).rotate_left(16 * side);
    let headers = [
        0x4500_0014 + length,
        0,
        0x4011_0000,
        0x0a00_0001 + side,
        0x0a00_0002 - side,
        ports,
        length << 16,
    ];
    headers.iter().chain(message).flat_map(|word| word.to_be_bytes()).collect()
}

/// Two calls a second apart, each answered after 250 µs, with times in microseconds.
fn packets() -> impl Iterator<Item = (u64, Vec<u8>)> {
    (0..4).map(|index| {
        (
            (1_700_000_000 + index / 2) * 1_000_000 + index % 2 * 250,
            packet(index as u32 / 2, index % 2 == 1),
        )
    })
}

type Order = fn(u32) -> [u8; 4];

fn words(order: Order, words: &[u32]) -> Vec<u8> {
    words.iter().flat_map(|word| order(*word)).collect()
}

/// Two half-words, the first first.
fn halves(order: Order, first: u32, second: u32) -> u32 {
    if order(1)[0] == 1 { second << 16 | first } else { first << 16 | second }
}

fn classic(order: Order, per_microsecond: u32, link: u32) -> Vec<u8> {
    let magic = if per_microsecond == 1 { 0xa1b2_c3d4 } else { 0xa1b2_3c4d };
    let record = |(time, packet): (u64, Vec<u8>)| {
        let (length, fraction) = (packet.len() as u32, (time % 1_000_000) as u32 * per_microsecond);
        [words(order, &[(time / 1_000_000) as u32, fraction, length, length]), packet].concat()
    };
    words(order, &[magic, halves(order, 2, 4), 0, 0, 65_535, link])
        .into_iter()
        .chain(packets().flat_map(record))
        .collect()
}

/// The packets are on the second interface, whose clock starts late and has this resolution.
fn in_blocks(order: Order, resolution: u8, ticks_per_second: u64) -> Vec<u8> {
    const START: u32 = 1_700_000_000;
    let block = |kind: u32, head: &[u32], body: &[u8]| {
        let length = 12 + 4 * head.len() as u32 + body.len() as u32;
        [words(order, &[kind, length]), words(order, head), body.to_vec(), words(order, &[length])]
            .concat()
    };
    let mut file = block(0x0a0d_0d0a, &[0x1a2b_3c4d, halves(order, 1, 0), u32::MAX, u32::MAX], &[]);
    file.extend(block(1, &[halves(order, 105, 0), 0], &[]));
    let start = if order(1)[0] == 1 { [START, 0] } else { [0, START] };
    let offset = words(order, &[halves(order, 14, 8), start[0], start[1], 0]);
    let options = [&[resolution, 0, 0, 0], &offset[..]].concat();
    file.extend(block(1, &[halves(order, 101, 0), 0, halves(order, 9, 1)], &options));
    file.extend(block(0x0123, &[7], &[]));
    for (time, packet) in packets() {
        let time = ((time - u64::from(START) * 1_000_000) * ticks_per_second).div_ceil(1_000_000);
        let length = packet.len() as u32;
        file.extend(block(6, &[1, (time >> 32) as u32, time as u32, length, length], &packet));
    }
    file
}

fn outline(trace: &Contents) -> Vec<(u64, FileOp, Option<u64>, FileFlags)> {
    let events = trace.batches.iter().flat_map(|batch| &batch.file_events);
    events.map(|event| (event.issued_ns, event.op, event.latency_ns, event.flags)).collect()
}

#[test]
fn both_formats_are_read_in_both_byte_orders() {
    for order in [u32::to_le_bytes, u32::to_be_bytes] {
        for file in [
            classic(order, 1, 101),
            classic(order, 1000, 101),
            in_blocks(order, 9, 1_000_000_000),
            in_blocks(order, 0x80 + 32, 1 << 32),
        ] {
            let trace = read(file);
            assert_eq!(
                outline(&trace),
                [0, 1_000_000_000].map(|ns| (ns, FileOp::GetAttr, Some(250_000), FileFlags::CALL))
            );
            let stream = &trace.batches[0].streams[0];
            assert_eq!(
                (&stream.name[..], stream.layer, &trace.warnings[..]),
                ("10.0.0.1@10.0.0.2", Layer::Nfs, "")
            );
            assert_eq!(trace.timebase.origin_unix_ns, Some(1_700_000_000_000_000_000));
        }
    }
}

#[test]
fn what_cannot_be_read_is_said() {
    let whole = classic(u32::to_le_bytes, 1, 101);
    let cut = read(&whole[..whole.len() - 5]);
    assert_eq!(
        outline(&cut).iter().map(|event| event.2).collect::<Vec<_>>(),
        [Some(250_000), None]
    );
    assert_says(&cut.warnings, "the last packet is cut off");
    assert_says(
        &cut.warnings,
        "calls whose replies were not captured; they count, without results: 1",
    );
    assert_says(
        &read(classic(u32::to_le_bytes, 1, 105)).warnings,
        "link type 105, which iomold does not read: 4",
    );

    let mut damaged = whole.clone();
    damaged[35] = 0x7f;
    assert_says(&refusal(&damaged), "byte 24: a packet claims over 16 MiB");
    assert_says(&refusal(&whole[..20]), "its header is cut off");
}
