//! The fields of each version.

use iomold_nfs::{Operation, Procedure::*, Stability, Trouble};

use crate::wire::*;

fn decoded(call: &Xdr, reply: &Xdr) -> Decoded {
    decode(&[udp(to_server(2049), call), udp(to_server(2049).reversed(), reply)])
}

#[track_caller]
fn operations(call: &Xdr, reply: &Xdr) -> Vec<Operation> {
    let mut decoded = decoded(call, reply);
    assert_eq!(decoded.troubles, []);
    decoded.exchanges.remove(0).operations
}

fn handle(bytes: impl AsRef<[u8]>) -> Option<u64> {
    operations(&call(1, 3, 1).opaque(bytes), &reply(1).words(&[70]))[0].file
}

fn attributes(xdr: Xdr, kind: u32, size: u64) -> Xdr {
    xdr.words(&[1, kind]).zeros(4).long(size).zeros(14)
}

#[test]
fn a_handle_ends_in_the_checksum_that_other_tools_show() {
    assert_eq!(handle("123456789").unwrap() as u32, 0xcbf4_3926);
}

#[test]
fn version_2_has_handles_of_one_length_and_only_stable_writes() {
    let fixed = |mut xdr: Xdr| {
        xdr.0.extend([5; 32]);
        xdr
    };
    let write =
        &operations(&fixed(call(1, 2, 8)).words(&[0, 100, 0]).opaque("hello"), &reply(1).zeros(18))
            [0];
    assert_eq!(
        (write.procedure, write.file, write.stability),
        (V2(8), handle([5; 32]), Stability::File)
    );
    assert_eq!([write.offset, write.count, write.transferred], [100, 5, 5].map(Some));
    let found = fixed(reply(1).words(&[0])).words(&[2, 0, 0, 0, 0, 512]).zeros(11);
    let lookup = &operations(&fixed(call(1, 2, 4)).opaque("name"), &found)[0];
    assert_eq!(
        (&lookup.names[0][..], lookup.is_folder, lookup.file_size),
        (&b"name"[..], true, Some(512))
    );
}

#[test]
fn version_3_has_sizes_before_a_write_and_after_a_read() {
    let [asked, answer] = write(2, 8200);
    let write = &operations(&asked, &answer)[0];
    assert_eq!(
        (write.file_size, write.stability, write.file),
        (Some(77), Stability::File, handle("handle"))
    );
    assert_eq!(write.hashes, [Some(twox_hash::XxHash64::oneshot(0, &[0xa5; 4096])); 2]);

    let answer = attributes(reply(1).words(&[0]), 1, 9000).words(&[8000, 1]).opaque([0xa5; 8000]);
    let read = &operations(&call(1, 3, 6).opaque("handle").long(1000).words(&[65_536]), &answer)[0];
    assert_eq!(
        [read.offset, read.count, read.transferred, read.file_size],
        [1000, 65_536, 8000, 9000].map(Some)
    );
    assert_eq!(read.hashes, write.hashes[..1]);

    let asked = call(1, 3, 9).opaque("above").opaque("new").zeros(6);
    let made = &operations(&asked, &attributes(reply(1).words(&[0, 1]).opaque("below"), 2, 0))[0];
    assert_eq!(
        (made.parents[0], made.file, made.has_created, made.is_folder),
        (handle("above"), handle("below"), true, true)
    );
    assert!(!operations(&asked, &reply(1).words(&[17]))[0].has_created);

    let asked = call(1, 3, 14).opaque("from").opaque("a").opaque("to").opaque("b");
    let moved = &operations(&asked, &reply(1).zeros(5))[0];
    assert_eq!(
        (moved.parents, &moved.names),
        ([handle("from"), handle("to")], &[b"a".to_vec(), b"b".to_vec()])
    );
}

fn compound(count: u32) -> Xdr {
    call(1, 4, 1).opaque("tag").words(&[2, count, 53]).zeros(8)
}

fn results(status: u32, count: u32) -> Xdr {
    reply(1).words(&[status]).opaque("tag").words(&[count, 53, 0]).zeros(9)
}

#[test]
fn a_compound_passes_its_handles_from_one_operation_to_the_next() {
    let open = compound(6).words(&[22]).opaque("above").words(&[18, 0, 3, 0, 0, 0]).opaque("owner");
    let open = open.words(&[1, 0, 0, 0, 0]).opaque("name").words(&[10, 9, 1, 0x1a]);
    let asked = open.words(&[38]).zeros(4).long(7).words(&[1]).opaque("data");
    for (after, has_created) in [(6, true), (5, false)] {
        let opened = results(0, 6)
            .words(&[22, 0, 18, 0])
            .zeros(5)
            .long(5)
            .long(after)
            .words(&[0, 0, 3, 1, 0]);
        let values = Xdr::default().words(&[1]).long(9).long(4242);
        let answer = opened.words(&[10, 0]).opaque("file").words(&[9, 0, 1, 0x1a]).opaque(values.0);
        let found = operations(&asked, &answer.words(&[38, 0, 4, 1, 0, 0]));

        let files: Vec<_> =
            found.iter().map(|each| (each.procedure, each.file, each.is_folder)).collect();
        let on_file = [18, 10, 9, 38].map(|number| (V4(number), handle("file"), false));
        assert_eq!(
            files,
            [&[(V4(53), None, false), (V4(22), handle("above"), true)][..], &on_file].concat()
        );
        assert_eq!(
            (found[2].parents[0], found[2].has_created, found[2].file_size),
            (handle("above"), has_created, Some(4242))
        );
        assert_eq!(
            (found[5].offset, found[5].transferred, found[5].stability),
            (Some(7), Some(4), Stability::Data)
        );
    }
}

#[test]
fn what_follows_a_failure_shares_it_and_holes_count_as_read() {
    let asked = compound(4).words(&[22]).opaque("above").words(&[15]).opaque("absent").words(&[10]);
    let found = operations(&asked, &results(2, 3).words(&[22, 0, 15, 2]));
    assert_eq!(found.iter().map(|each| each.status).collect::<Vec<_>>(), [0, 0, 2, 2].map(Some));

    let asked =
        compound(3).words(&[22]).opaque("file").words(&[68]).zeros(4).long(0).words(&[9000]);
    let answer = results(0, 3)
        .words(&[22, 0, 68, 0, 1, 2, 1])
        .long(0)
        .long(4096)
        .words(&[0])
        .long(4096)
        .opaque("abc");
    assert_eq!(operations(&asked, &answer)[2].transferred, Some(4099));
}

#[test]
fn a_reply_names_the_operations_that_its_call_did_not_show() {
    let found =
        decoded(&compound(3).words(&[22, 999]), &results(0, 3).words(&[22, 0, 10, 0]).opaque("h"));
    let procedures: Vec<_> =
        found.exchanges[0].operations.iter().map(|each| each.procedure).collect();
    assert_eq!((procedures, found.troubles), (vec![V4(53), V4(22), V4(10)], Vec::new()));
    let absurd = decoded(&compound(u32::MAX), &reply(1).words(&[0, 0, u32::MAX]));
    assert_eq!(absurd.troubles, [(Trouble::Unreadable, 1)]);
}

#[test]
fn what_is_cut_off_is_not_guessed() {
    let read = compound(3).words(&[22]).opaque("file").words(&[25]).zeros(4).words(&[7]);
    let found = decoded(&read, &results(0, 3).words(&[22, 0, 25, 0, 1]).opaque("data"));
    assert_eq!(
        (found.exchanges[0].operations[2].count, found.times(Trouble::Unreadable)),
        (None, 1)
    );

    let open = compound(4).words(&[22]).opaque("above").words(&[18, 0]);
    let opened = results(0, 4).words(&[22, 0, 18, 0]).zeros(12).words(&[10, 0]).opaque("file");
    assert_eq!(operations(&open, &opened)[2].file, handle("file"));
}

#[test]
fn kerberos_hides_arguments_only_if_it_encrypts_them() {
    let under = |service: u32| {
        let credentials = Xdr::default().words(&[1, 0, 9, service]).opaque("context");
        let header = Xdr::default()
            .words(&[1, 0, 2, 100_003, 3, 1, 6])
            .opaque(credentials.0)
            .words(&[6])
            .opaque("mic");
        let answer = Xdr::default().words(&[1, 1, 0, 6]).opaque("mic").words(&[0, 8, 9, 70]);
        let found = decoded(&header.words(&[12, 9]).opaque("h"), &answer);
        let Operation { procedure, file, status, .. } = found.exchanges[0].operations[0];
        (procedure, file, status, found.troubles)
    };
    assert_eq!(under(2), (V3(1), handle("h"), Some(70), Vec::new()));
    assert_eq!(under(3), (V3(1), None, None, vec![(Trouble::EncryptedArguments, 1)]));
}
