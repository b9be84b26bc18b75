//! What decoding comes to.

use std::{collections::BTreeMap, fmt, net::IpAddr};

use crate::Path;

/// A client and a server.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[expect(missing_docs, reason = "the names say it")]
pub struct Peers {
    pub client: IpAddr,
    pub server: IpAddr,
}

impl Peers {
    pub(crate) fn of_call(path: Path) -> Self {
        Self { client: path.from.ip().to_canonical(), server: path.to.ip().to_canonical() }
    }
}

impl fmt::Display for Peers {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}@{}", self.client, self.server)
    }
}

/// What is asked, by the protocol's own numbers.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Procedure {
    /// In any version.
    #[default]
    Null,
    /// Of RFC 1094.
    V2(u32),
    /// Of RFC 1813.
    V3(u32),
    /// An operation inside a COMPOUND.
    V4(u32),
    /// A COMPOUND of which no operation is known.
    Compound,
}

/// When written data must be on stable media.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Stability {
    /// By the next COMMIT.
    #[default]
    Unstable,
    /// The data, before the reply.
    Data,
    /// The data and the attributes, before the reply.
    File,
}

/// One operation with its result. What was not captured is `None` or empty.
///
/// A file handle is reduced to 64 bits, of which the low 32 are its CRC-32, as Wireshark and the
/// kernel's tracepoints show it.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Operation {
    /// What it is.
    pub procedure: Procedure,
    /// What it acts on, finds or makes.
    pub file: Option<u64>,
    /// The folder that holds each name.
    pub parents: [Option<u64>; 2],
    /// The name that it acts on, and for a rename or a link the new one.
    pub names: [Vec<u8>; 2],
    /// Where its range begins; for a change of size, the new size.
    pub offset: Option<u64>,
    /// The bytes that it asks for.
    pub count: Option<u64>,
    /// The bytes that were read or written.
    pub transferred: Option<u64>,
    /// For a write.
    pub stability: Stability,
    /// Zero for success.
    pub status: Option<u32>,
    /// For a write, before it; otherwise, after.
    pub file_size: Option<u64>,
    /// Whether `file` is known to be a folder.
    pub is_folder: bool,
    /// Whether it made `file`.
    pub has_created: bool,
    /// If asked for: the XXH64 of each whole 4 KiB of the file in its data, where that was captured.
    pub hashes: Vec<Option<u64>>,
    /// Whether an OPEN is known to be of the current handle, and not of a name in it.
    pub(crate) is_by_handle: bool,
}

/// One call, answered or given up on.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Exchange {
    /// Who called whom.
    pub peers: Peers,
    /// When the call was first sent, by the last of its packets.
    pub time_ns: u64,
    /// From then to the last packet of its reply.
    pub latency_ns: Option<u64>,
    /// Whether it was sent again before its reply.
    pub is_resent: bool,
    /// At least one.
    pub operations: Vec<Operation>,
}

/// Something that kept traffic from being read in full.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
#[expect(missing_docs, reason = "`explanation` says it")]
pub enum Trouble {
    CallMissing,
    ReplyMissing,
    Unreadable,
    Encrypted,
    EncryptedArguments,
    Gap,
    BadRecord,
    FragmentMissing,
    CutShort,
    Hidden,
    Resent,
    Overflow,
}

impl Trouble {
    /// What is counted, and what follows from it.
    pub fn explanation(self) -> &'static str {
        match self {
            Self::CallMissing => "replies whose calls were not captured; they count as lost",
            Self::ReplyMissing => {
                "calls whose replies were not captured; they count, without results"
            }
            Self::Unreadable => {
                "messages that were cut short or malformed; they count, with what could be read"
            }
            Self::Encrypted => "TCP segments under TLS; only the kernel source can see inside",
            Self::EncryptedArguments => {
                "calls encrypted by Kerberos (krb5p); they count, without arguments"
            }
            Self::Gap => "gaps in TCP streams; reading went on at the next message",
            Self::BadRecord => {
                "TCP records that were not RPC or were over 16 MiB; they were passed over"
            }
            Self::FragmentMissing => {
                "UDP messages that lacked IP fragments; they were read up to the gap"
            }
            Self::CutShort => {
                "packets cut short by the capture; take whole ones with `tcpdump -s 0`"
            }
            Self::Hidden => {
                "packets that were cut short before further messages, which are not counted"
            }
            Self::Resent => "retransmitted calls; each call counts once",
            Self::Overflow => {
                "connections forgotten to bound memory; reading went on at their next message"
            }
        }
    }

    /// Whether calls or parts of them may be missing because of it.
    pub fn is_loss(self) -> bool {
        !matches!(self, Self::Resent | Self::CutShort | Self::ReplyMissing)
    }
}

/// What has been decoded since it was last emptied.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Report {
    /// In the order in which they ended.
    pub exchanges: Vec<Exchange>,
    /// How often each has happened.
    pub troubles: BTreeMap<(Peers, Trouble), u64>,
}

impl Report {
    pub(crate) fn note(&mut self, peers: Peers, trouble: Trouble) {
        *self.troubles.entry((peers, trouble)).or_default() += 1;
    }
}
