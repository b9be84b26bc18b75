//! Calls and their replies.

use iomold_nfs::{Decoder, Link, Packet, Path, Trouble};

use crate::wire::*;

fn packets(id: u32, path: Path) -> [Vec<u8>; 2] {
    let [call, reply] = write(id, 10);
    [udp(path, &call), udp(path.reversed(), &reply)]
}

#[test]
fn a_reply_may_come_first_and_then_has_no_latency() {
    let [call, reply] = packets(1, to_server(2049));
    let decoded = decode(&[reply, call]);
    assert_eq!(
        (decoded.writes(), decoded.exchanges[0].latency_ns, decoded.troubles),
        (vec![(1, Some(10))], None, Vec::new())
    );
}

#[test]
fn a_call_that_is_sent_again_counts_once_from_its_first_sending() {
    let (path, mut moved) = (to_server(2049), to_server(2049));
    moved.from.set_port(901);
    let ([call, reply], [resent, answer]) = (packets(1, path), packets(1, moved));
    for (traffic, is_resent, steps) in [
        ([&call, &call, &reply, &reply], true, 2),
        ([&call, &reply, &call, &reply], false, 1),
        ([&call, &resent, &reply, &answer], true, 3),
    ] {
        let decoded = decode(&traffic.map(Vec::clone));
        let [exchange] = &decoded.exchanges[..] else { panic!("{:?}", decoded.exchanges) };
        assert_eq!((exchange.is_resent, exchange.latency_ns), (is_resent, Some(steps * STEP_NS)));
        assert_eq!(decoded.troubles, [(Trouble::Resent, 1)]);
    }
}

#[test]
fn an_id_that_is_used_for_another_call_is_no_retransmission() {
    let path = to_server(2049);
    let other =
        [udp(path, &call(1, 3, 1).opaque("h")), udp(path.reversed(), &reply(1).words(&[70]))];
    let decoded = decode(&[packets(1, path), other].concat());
    let statuses: Vec<_> =
        decoded.exchanges.iter().map(|found| found.operations[0].status).collect();
    assert_eq!((statuses, decoded.troubles), (vec![Some(0), Some(70)], Vec::new()));
}

#[test]
fn another_program_on_the_port_is_neither_counted_nor_lost() {
    let (path, access_lists) =
        (to_server(2049), Xdr::default().words(&[9, 0, 2, 100_227, 3, 0]).zeros(4));
    let mut traffic: Vec<_> = (10..60).flat_map(|id| packets(id, path)).collect();
    traffic.extend([udp(path, &access_lists), udp(path.reversed(), &reply(9))]);
    let decoded = decode(&traffic);
    assert_eq!((decoded.exchanges.len(), decoded.troubles), (50, Vec::new()));
}

#[test]
fn calls_without_replies_and_idle_connections_do_not_pile_up() {
    let (mut decoder, mut given_up) = (Decoder::new(false), 0);
    for id in 0..150_000 {
        let mut path = to_server(2049);
        path.from = ([10, 1, (id >> 16) as u8, 1], id as u16).into();
        let mut connection = Connection::open(path);
        connection.send(0, &call(id, 3, 0).record(usize::MAX), 1460);
        decoder.packet(0, Packet { link: Link::Ip, bytes: &connection.packets[2], missing: 0 });
        given_up += decoder.report().exchanges.drain(..).count();
    }
    decoder.finish();
    assert!(given_up > 50_000 && given_up + decoder.report().exchanges.len() == 150_000);
}
