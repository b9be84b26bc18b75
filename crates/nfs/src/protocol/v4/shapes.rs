//! The numbers of version 4's operations, and the shapes of those that are only passed over
//! (RFC 7530, 8881, 7862 and 8276).

use crate::xdr::Field::{self, Array, Bytes, Opaque};

pub(super) const ACCESS: u32 = 3;
pub(super) const CLOSE: u32 = 4;
pub(super) const COMMIT: u32 = 5;
pub(super) const CREATE: u32 = 6;
pub(super) const GETATTR: u32 = 9;
pub(super) const GETFH: u32 = 10;
pub(super) const LINK: u32 = 11;
pub(super) const LOCK: u32 = 12;
pub(super) const LOOKUP: u32 = 15;
pub(super) const LOOKUPP: u32 = 16;
pub(super) const OPEN: u32 = 18;
pub(super) const OPENATTR: u32 = 19;
pub(super) const PUTFH: u32 = 22;
pub(super) const PUTPUBFH: u32 = 23;
pub(super) const PUTROOTFH: u32 = 24;
pub(super) const READ: u32 = 25;
pub(super) const READDIR: u32 = 26;
pub(super) const REMOVE: u32 = 28;
pub(super) const RENAME: u32 = 29;
pub(super) const RESTOREFH: u32 = 31;
pub(super) const SAVEFH: u32 = 32;
pub(super) const SETATTR: u32 = 34;
pub(super) const WRITE: u32 = 38;
pub(super) const LAYOUTRETURN: u32 = 51;
pub(super) const ALLOCATE: u32 = 59;
pub(super) const COPY: u32 = 60;
pub(super) const DEALLOCATE: u32 = 62;
pub(super) const READ_PLUS: u32 = 68;
pub(super) const CLONE: u32 = 71;

pub(super) const STATE: Field = Bytes(16);
pub(super) const WORDS: Field = Array(&[Bytes(4)]);
/// What a folder was before and after.
pub(super) const CHANGE: Field = Bytes(20);

/// `None` for those that open or close a session's business, and in practice come last.
#[expect(clippy::match_same_arms, reason = "it reads in the order of the RFCs")]
pub(super) fn arguments(number: u32) -> Option<&'static [Field]> {
    Some(match number {
        ACCESS | OPENATTR => &[Bytes(4)],
        CLOSE => &[Bytes(20)],
        7 => &[Bytes(8)], // DELEGPURGE
        8 => &[STATE],    // DELEGRETURN
        GETATTR => &[WORDS],
        GETFH | LOOKUPP | PUTPUBFH | PUTROOTFH | RESTOREFH | SAVEFH => &[],
        13 => &[Bytes(28), Opaque],  // LOCKT
        14 => &[Bytes(40)],          // LOCKU
        17 | 37 => &[WORDS, Opaque], // NVERIFY, VERIFY
        20 => &[Bytes(20)],          // OPEN_CONFIRM
        21 => &[Bytes(28)],          // OPEN_DOWNGRADE
        READDIR => &[Bytes(24), WORDS],
        27 => &[],                                                     // READLINK
        30 | 57 => &[Bytes(8)],                                        // RENEW, DESTROY_CLIENTID
        33 | 72 | 75 => &[Opaque], // SECINFO, GETXATTR, REMOVEXATTR
        35 => &[Bytes(8), Opaque, Bytes(4), Opaque, Opaque, Bytes(4)], // SETCLIENTID
        36 | 44 => &[Bytes(16)],   // SETCLIENTID_CONFIRM, DESTROY_SESSION
        39 => &[Bytes(8), Opaque], // RELEASE_LOCKOWNER
        41 | 48 => &[Bytes(24)],   // BIND_CONN_TO_SESSION, GETDEVICELIST
        45 | 66 | 67 => &[STATE],  // FREE_STATEID, OFFLOAD_CANCEL, OFFLOAD_STATUS
        46 => &[Bytes(4), WORDS, Bytes(24), WORDS, WORDS], // GET_DIR_DELEGATION
        47 => &[Bytes(24), WORDS], // GETDEVICEINFO
        49 => &[Bytes(36), Array(&[Bytes(8)]), Array(&[Bytes(12)]), Bytes(4), Opaque], // LAYOUTCOMMIT
        50 => &[Bytes(56)],                                                            // LAYOUTGET
        52 | 58 => &[Bytes(4)],    // SECINFO_NO_NAME, RECLAIM_COMPLETE
        53 => &[Bytes(32)],        // SEQUENCE
        54 => &[Opaque, Opaque],   // SET_SSV
        55 => &[Array(&[STATE])],  // TEST_STATEID
        63 => &[Bytes(32), WORDS], // IO_ADVISE
        64 => &[Bytes(32), Array(&[Bytes(24)])], // LAYOUTERROR
        65 => &[Bytes(84), Opaque], // LAYOUTSTATS
        69 => &[Bytes(28)],        // SEEK
        70 => &[Bytes(64), Opaque], // WRITE_SAME
        73 => &[Bytes(4), Opaque, Opaque], // SETXATTR
        74 => &[Bytes(12)],        // LISTXATTRS
        _ => return None,
    })
}

/// On success.
#[expect(clippy::match_same_arms, reason = "it reads in the order of the RFCs")]
pub(super) fn results(number: u32) -> Option<&'static [Field]> {
    Some(match number {
        ACCESS | COMMIT => &[Bytes(8)],
        CLOSE | LOCK | 14 | 20 | 21 => &[STATE], // LOCKU, OPEN_CONFIRM, OPEN_DOWNGRADE
        CREATE => &[CHANGE, WORDS],
        LINK | REMOVE | 73 | 75 => &[CHANGE], // SETXATTR, REMOVEXATTR
        RENAME => &[CHANGE, CHANGE],
        27 | 54 | 72 => &[Opaque],        // READLINK, SET_SSV, GETXATTR
        SETATTR | 55 | 63 => &[WORDS],    // TEST_STATEID, IO_ADVISE
        35 => &[Bytes(16)],               // SETCLIENTID
        41 => &[Bytes(24)],               // BIND_CONN_TO_SESSION
        47 => &[Bytes(4), Opaque, WORDS], // GETDEVICEINFO
        49 => &[Array(&[Bytes(8)])],      // LAYOUTCOMMIT
        50 => &[Bytes(20), Array(&[Bytes(24), Opaque])], // LAYOUTGET
        LAYOUTRETURN => &[Array(&[STATE])],
        53 => &[Bytes(36)], // SEQUENCE
        COPY => &[Array(&[STATE]), Bytes(28)],
        67 => &[Bytes(8), WORDS],                      // OFFLOAD_STATUS
        69 => &[Bytes(12)],                            // SEEK
        70 => &[Array(&[STATE]), Bytes(20)],           // WRITE_SAME
        74 => &[Bytes(8), Array(&[Opaque]), Bytes(4)], // LISTXATTRS
        7
        | 8
        | 13
        | LOOKUP..=17
        | OPENATTR
        | PUTFH..=PUTROOTFH
        | 30..=SAVEFH
        | 36
        | 37
        | 39
        | 40 => &[],
        44 | 45 | 57..=ALLOCATE | DEALLOCATE | 64..=66 | CLONE => &[],
        _ => return None,
    })
}

/// Whether it is about the client or the session, and not about the current file.
pub(super) fn ignores_files(number: u32) -> bool {
    !matches!(number, ACCESS..=CREATE | 8..=29 | RESTOREFH..=SETATTR | 37 | WRITE | 46 | 49..=52 | 56 | ALLOCATE..=75)
}
