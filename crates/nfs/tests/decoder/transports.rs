//! TCP and UDP, as captures really show them.

use iomold_nfs::{Decoder, Link, Packet, Path, Trouble};

use crate::wire::*;

fn writes(count: u32, length: u32, segment: usize) -> Vec<Vec<u8>> {
    let mut connection = Connection::open(to_server(20_490));
    for id in 1..=count {
        connection.exchange(&write(id, length), segment);
    }
    connection.packets
}

fn all(count: u64, length: u64) -> Vec<(u64, Option<u64>)> {
    (1..=count).map(|id| (id, Some(length))).collect()
}

#[test]
fn records_and_segments_may_be_split_at_any_byte() {
    for split in 1..=150 {
        for (fragment, segment) in [(split, 1460), (1460, split), (split, 7)] {
            let mut connection = Connection::open(to_server(20_490));
            for side in 0..2 {
                let records: Vec<u8> =
                    (1..=3).flat_map(|id| write(id, 41)[side].record(fragment)).collect();
                connection.send(side, &records, segment);
            }
            let decoded = decode(&connection.packets);
            assert_eq!(
                (decoded.writes(), decoded.troubles),
                (all(3, 41), Vec::new()),
                "{fragment} {segment}"
            );
        }
    }
}

#[test]
fn repeated_and_reordered_segments_change_nothing() {
    for seed in 0..50 {
        let (mut packets, mut random) = (writes(30, 3000, 700), fastrand::Rng::with_seed(seed));
        for _ in 0..40 {
            let at = random.usize(2..packets.len() - 1);
            if random.bool() {
                packets.swap(at, at + 1);
            } else {
                packets.insert(random.usize(at..packets.len()), packets[at].clone());
            }
        }
        // Close together, as disorder in a capture is.
        let mut decoder = Decoder::new(false);
        for (step, bytes) in (0..).zip(&packets) {
            decoder.packet(step * 100_000, Packet { link: Link::Ip, bytes, missing: 0 });
        }
        decoder.finish();
        let report = decoder.report();
        assert!(
            report.exchanges.len() == 30 && report.troubles.is_empty(),
            "{seed}: {:?}",
            report.troubles
        );
        assert!(
            report
                .exchanges
                .iter()
                .all(|exchange| exchange.operations[0].transferred == Some(3000))
        );
    }
}

#[test]
fn whichever_packet_is_lost_it_is_counted_and_costs_one_call_at_most() {
    let whole = writes(20, 3000, 700);
    // From after the first second, when a reply without its call is no longer excused.
    for lost in 50..whole.len() - 6 {
        let mut packets = whole.clone();
        packets.remove(lost);
        let decoded = decode(&packets);
        assert_eq!(decoded.times(Trouble::Gap), 1, "{lost}");
        assert_eq!(
            decoded.exchanges.len() as u64 + decoded.times(Trouble::CallMissing),
            20,
            "{lost}"
        );
        assert!(
            decoded.writes().iter().filter(|(_, bytes)| *bytes == Some(3000)).count() >= 19,
            "{lost}"
        );
    }
}

#[test]
fn a_message_whose_end_is_lost_keeps_its_time_however_long_the_silence() {
    let (mut packets, mut decoder) = (writes(2, 1000, 700), Decoder::new(false));
    packets.remove(3);
    for (bytes, time_ms) in packets.iter().zip([0, 0, 2000, 2001, 32_000, 32_000, 32_001]) {
        decoder.packet(time_ms * 1_000_000, Packet { link: Link::Ip, bytes, missing: 0 });
    }
    decoder.finish();
    let report = decoder.report();
    let mut times: Vec<_> =
        report.exchanges.iter().map(|found| (found.time_ns, found.latency_ns)).collect();
    times.sort_unstable();
    assert_eq!(times, [2, 32].map(|seconds| (seconds * 1_000_000_000, Some(1_000_000))));
    let troubles: Vec<_> = report.troubles.keys().map(|(_, trouble)| *trouble).collect();
    assert_eq!(troubles, [Trouble::Gap]);
}

#[test]
fn ports_may_be_reused_by_a_connection_whose_start_was_missed() {
    let mut connection = Connection::open(to_server(2049));
    connection.exchange(&write(1, 8), 1460);
    connection.next = connection.next.map(|next| next.wrapping_sub(1_000_000));
    for id in 2..=5 {
        connection.exchange(&write(id, 8), 1460);
    }
    let decoded = decode(&connection.packets);
    assert_eq!((decoded.writes(), decoded.troubles), (all(5, 8), vec![(Trouble::Gap, 2)]));
}

#[test]
fn data_that_looks_like_tls_does_not_end_the_reading() {
    let mut connection = Connection::open(to_server(2049));
    connection.send(0, &[0x17, 3, 3, 0, 32, 9, 9, 9], 1460);
    for id in 1..=3 {
        connection.exchange(&write(id, 8), 1460);
    }
    assert_eq!(decode(&connection.packets[2..]).writes(), all(3, 8));
}

#[test]
fn messages_that_a_cut_hides_are_a_loss() {
    let mut connection = Connection::open(to_server(2049));
    connection.send(0, &[1, 2].map(|id| write(id, 8)[0].record(usize::MAX)).concat(), 1460);
    let (kept, cut) = connection.packets[2].split_at(140);
    let decoded = decode_as([Packet { link: Link::Ip, bytes: kept, missing: cut.len() }]);
    assert!(
        decoded.exchanges.len() == 1
            && decoded.times(Trouble::Hidden) == 1
            && Trouble::Hidden.is_loss()
    );
}

#[test]
fn a_datagram_that_lacks_its_first_fragment_is_counted() {
    let mut packets = vec![udp(to_server(2049), &write(1, 8)[0])];
    packets.extend(fragments(&udp(to_server(2049), &write(2, 8192)[0]), 1).split_off(1));
    assert_eq!(decode(&packets).times(Trouble::FragmentMissing), 1);
}

#[test]
fn an_authentication_header_is_no_part_of_the_stream() {
    let mut packets = writes(3, 8, 1460);
    for packet in &mut packets {
        packet.splice(20..20, [6, 4].into_iter().chain([0; 22]));
        (packet[3], packet[9]) = (packet[3] + 24, 51);
    }
    let decoded = decode(&packets);
    assert_eq!((decoded.writes(), decoded.troubles), (all(3, 8), Vec::new()));
}

#[test]
fn a_capture_may_start_anywhere_in_a_stream() {
    for segment in [13, 100, 5000] {
        let mut connection = Connection::open(to_server(20_490));
        let calls: Vec<u8> = (1..=9).flat_map(|id| write(id, 333)[0].record(usize::MAX)).collect();
        connection.send(0, &calls[200..], segment);
        let replies: Vec<u8> =
            (1..=9).flat_map(|id| write(id, 333)[1].record(usize::MAX)).collect();
        connection.send(1, &replies[30..], segment);
        assert_eq!(decode(&connection.packets[2..]).writes(), all(9, 333)[1..], "{segment}");
    }
}

#[test]
fn an_absurd_length_or_another_protocol_is_passed_over() {
    let mut connection = Connection::open(to_server(2049));
    connection.exchange(&write(1, 8), 1460);
    connection.send(0, &[0xff; 9000], 1460);
    connection.exchange(&write(2, 8), 1460);
    let mut other = Connection::open(to_server(80));
    other.send(0, b"GET / HTTP/1.1\r\n\r\n", 1460);
    let decoded = decode(&[connection.packets, other.packets].concat());
    assert_eq!((decoded.writes(), decoded.troubles), (all(2, 8), vec![(Trouble::BadRecord, 1)]));
}

#[test]
fn tls_is_counted_and_explained() {
    let mut connection = Connection::open(to_server(2049));
    connection.exchange(&[call(1, 4, 0), reply(1)], 1460);
    connection.send(0, &[&[0x16, 3, 1, 2, 0][..], &[9; 3000]].concat(), 1460);
    let decoded = decode(&connection.packets);
    assert_eq!((decoded.exchanges.len(), decoded.troubles), (1, vec![(Trouble::Encrypted, 3)]));
}

#[test]
fn packets_that_are_cut_short_give_what_they_can() {
    let whole = writes(5, 9000, 1460);
    for (kept, transferred) in [(200, Some(9000)), (150, Some(9000)), (70, None)] {
        let cut = whole.iter().map(|bytes| Packet {
            link: Link::Ip,
            bytes: &bytes[..bytes.len().min(kept)],
            missing: bytes.len().saturating_sub(kept),
        });
        let decoded = decode_as(cut);
        assert!(
            decoded.exchanges.len() == 5
                && decoded.times(Trouble::CutShort) >= 28
                && decoded.times(Trouble::Gap) == 0
        );
        assert!(decoded.exchanges.iter().all(|found| found.latency_ns == Some(STEP_NS)
            && found.operations[0].transferred == transferred));
        assert!(decoded.exchanges[0].operations[0].hashes.iter().all(Option::is_none));
    }
}

#[test]
fn every_link_and_both_versions_of_ip_give_the_same() {
    let v6 = Path { from: "[fd00::1]:900".parse().unwrap(), to: "[fd00::2]:7".parse().unwrap() };
    for (path, kind) in [(to_server(7), [0x08, 0]), (v6, [0x86, 0xdd])] {
        let [call, reply] = write(1, 100);
        let packets = [udp(path, &call), udp(path.reversed(), &reply)];
        for (link, header) in [
            (Link::Ip, Vec::new()),
            (Link::Loopback, vec![2, 0, 0, 0]),
            (Link::Ethernet, [&[1; 12][..], &kind].concat()),
            (Link::Ethernet, [&[1; 12][..], &[0x88, 0xa8, 0, 5, 0x81, 0, 0, 6], &kind].concat()),
            (Link::Cooked, [&[0; 14][..], &kind].concat()),
            (Link::Cooked2, [&kind[..], &[0; 18]].concat()),
        ] {
            // With the padding that a short frame gets.
            let frames = packets.each_ref().map(|packet| [&header[..], packet, &[0; 6]].concat());
            let decoded = decode_as(frames.iter().map(|bytes| Packet { link, bytes, missing: 0 }));
            assert_eq!(
                (decoded.writes(), decoded.exchanges[0].peers.server),
                (all(1, 100), path.to.ip()),
                "{link:?}"
            );
        }
    }
}

fn fragments(packet: &[u8], id: u8) -> Vec<Vec<u8>> {
    let is_v4 = packet[0] >> 4 == 4;
    let (header, payload) = packet.split_at(if is_v4 { 20 } else { 40 });
    let fragment = |(index, part): (usize, &[u8])| {
        let (mut header, offset, has_more) =
            (header.to_vec(), index as u16 * 1200, (index + 1) * 1200 < payload.len());
        if is_v4 {
            let words =
                [20 + part.len() as u16, id.into(), (offset / 8) | u16::from(has_more) << 13];
            header.splice(2..8, words.into_iter().flat_map(u16::to_be_bytes));
        } else {
            header.splice(4..7, (8 + part.len() as u16).to_be_bytes().into_iter().chain([44]));
            header.extend(
                [17 << 8, offset | u16::from(has_more), 0, id.into()]
                    .into_iter()
                    .flat_map(u16::to_be_bytes),
            );
        }
        [&header, part].concat()
    };
    payload.chunks(1200).enumerate().map(fragment).collect()
}

#[test]
fn fragments_come_in_any_order_or_not_at_all() {
    let v6 = Path { from: "[fd00::1]:900".parse().unwrap(), to: "[fd00::2]:2049".parse().unwrap() };
    for path in [to_server(2049), v6] {
        let [[first, first_reply], [second, second_reply]] = [write(1, 8192), write(2, 8192)];
        let mut packets =
            [fragments(&udp(path, &first), 1), fragments(&udp(path, &second), 2)].concat();
        packets.remove(9);
        packets.push(packets[3].clone());
        fastrand::Rng::with_seed(1).shuffle(&mut packets);
        packets.extend([first_reply, second_reply].map(|reply| udp(path.reversed(), &reply)));
        let decoded = decode(&packets);
        assert_eq!(
            (decoded.writes(), &decoded.troubles),
            (all(2, 8192), &vec![(Trouble::FragmentMissing, 1)])
        );
        let known =
            decoded.exchanges.iter().flat_map(|found| found.operations[0].hashes.iter().flatten());
        assert_eq!(known.count(), 3);
    }
}
