//! Cuts a TCP stream into RPC messages, and finds the next one again after losing its place.

use std::sync::LazyLock;

use memchr::memmem::Finder;

use crate::{
    Message, PROGRAM, Path, Peers, Trouble,
    calls::Calls,
    protocol::rpc::{self, CALL, REPLY, VERSION},
    xdr::Xdr,
};

/// Servers take 1 MiB of data in a call, and a few take 4.
const MAX_MESSAGE: usize = 16 << 20;
const LAST_FRAGMENT: u32 = 1 << 31;
/// Enough to know a message by: its mark, its id, and four more words.
const TELLING: usize = 24;

/// Where one direction's messages go.
pub(super) struct Outlet<'a> {
    pub(super) path: Path,
    pub(super) time_ns: u64,
    pub(super) peers: &'a mut Option<Peers>,
    pub(super) calls: &'a mut Calls,
}

impl Outlet<'_> {
    pub(super) fn at(&mut self, time_ns: u64) -> Outlet<'_> {
        Outlet { path: self.path, time_ns, peers: self.peers, calls: self.calls }
    }

    /// Other protocols' troubles are their own.
    pub(super) fn note(&mut self, trouble: Trouble) {
        if let Some(peers) = *self.peers {
            self.calls.report.note(peers, trouble);
        }
    }
}

#[derive(Debug, Default)]
pub(super) struct Records {
    state: State,
    message: Message,
    /// The start of a mark; or, while lost, the last bytes, in which a message may start.
    partial: Vec<u8>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum State {
    #[default]
    Lost,
    AtMark,
    InFragment {
        left: usize,
        is_last: bool,
    },
    Encrypted,
}

impl Records {
    pub(super) fn at_start() -> Self {
        Self { state: State::AtMark, ..Self::default() }
    }

    pub(super) fn push(&mut self, mut bytes: &[u8], outlet: &mut Outlet<'_>) {
        let is_between = matches!(self.state, State::Lost | State::AtMark);
        if is_between && is_tls(bytes) && self.message.length() == 0 {
            self.state = State::Encrypted;
        }
        while !bytes.is_empty() {
            match self.state {
                // A file's data may have looked like TLS.
                State::Encrypted if find_start(bytes, true, outlet).is_some() => {
                    self.partial.clear();
                    self.state = State::Lost;
                }
                State::Encrypted => return outlet.note(Trouble::Encrypted),
                State::Lost => bytes = self.search(bytes, outlet),
                State::AtMark => {
                    let (mark, rest) = bytes.split_at(bytes.len().min(4 - self.partial.len()));
                    self.partial.extend(mark);
                    bytes = rest;
                    if let Some(mark) = Xdr::over(&self.partial).word() {
                        self.begin_fragment(mark, outlet);
                    }
                }
                State::InFragment { left, is_last } => {
                    let (content, rest) = bytes.split_at(bytes.len().min(left));
                    let was_short = self.message.length() < 12;
                    self.message.push(content);
                    if was_short && !may_be_rpc(self.message.head()) {
                        self.lose_place(outlet);
                        continue;
                    }
                    bytes = rest;
                    self.advance(left - content.len(), is_last, outlet);
                }
            }
        }
    }

    pub(super) fn would_hide_a_mark(&self, hole: usize) -> bool {
        match self.state {
            State::AtMark => hole > 0,
            State::InFragment { left, .. } => hole > left,
            State::Lost | State::Encrypted => false,
        }
    }

    pub(super) fn push_hole(&mut self, length: usize, outlet: &mut Outlet<'_>) {
        match self.state {
            _ if length == 0 => {}
            State::Encrypted => {}
            State::InFragment { left, is_last } if length <= left => {
                self.message.push_hole(length);
                self.advance(left - length, is_last, outlet);
            }
            _ => self.finish(outlet),
        }
    }

    /// Hands over what there is of a message.
    pub(super) fn finish(&mut self, outlet: &mut Outlet<'_>) {
        if let State::InFragment { left, .. } = std::mem::take(&mut self.state) {
            self.message.push_hole(left);
        }
        self.partial.clear();
        self.deliver(outlet);
    }

    pub(super) fn is_at_rest(&self) -> bool {
        self.message.length() == 0
    }

    pub(super) fn memory(&self) -> usize {
        self.message.memory()
    }

    fn begin_fragment(&mut self, mark: u32, outlet: &mut Outlet<'_>) {
        let length = (mark & !LAST_FRAGMENT) as usize;
        self.partial.clear();
        if self.message.length() + length > MAX_MESSAGE || mark == 0 {
            return self.lose_place(outlet);
        }
        self.advance(length, mark & LAST_FRAGMENT != 0, outlet);
    }

    fn advance(&mut self, left: usize, is_last: bool, outlet: &mut Outlet<'_>) {
        self.state = if left > 0 { State::InFragment { left, is_last } } else { State::AtMark };
        if left == 0 && is_last {
            self.deliver(outlet);
        }
    }

    fn deliver(&mut self, outlet: &mut Outlet<'_>) {
        let Outlet { path, time_ns, .. } = *outlet;
        let is_from_server =
            outlet.peers.is_some_and(|peers| peers == Peers::of_call(path.reversed()));
        if outlet.calls.accept(path, time_ns, &self.message, is_from_server)
            && outlet.peers.is_none()
        {
            *outlet.peers = Some(Peers::of_call(path));
        }
        self.message.clear();
    }

    fn lose_place(&mut self, outlet: &mut Outlet<'_>) {
        outlet.note(Trouble::BadRecord);
        self.state = State::Lost;
        self.message.clear();
    }

    /// Returns what is left to read: from the start of a message on, or nothing.
    fn search<'a>(&mut self, bytes: &'a [u8], outlet: &mut Outlet<'_>) -> &'a [u8] {
        let earlier = self.partial.len();
        self.partial.extend(bytes.iter().take(TELLING));
        let straddling = find_start(&self.partial, false, outlet).filter(|start| *start < earlier);
        if let Some(start) = straddling {
            let head = self.partial[start..earlier].to_vec();
            (self.state, self.partial) = (State::AtMark, Vec::new());
            self.push(&head, outlet);
            return bytes;
        }
        if let Some(start) = find_start(bytes, true, outlet) {
            self.state = State::AtMark;
            self.partial.clear();
            return &bytes[start..];
        }
        self.partial.truncate(earlier);
        self.partial.extend(&bytes[bytes.len().saturating_sub(TELLING)..]);
        self.partial.drain(..self.partial.len().saturating_sub(TELLING - 1));
        &[]
    }
}

/// A handshake, or application data.
fn is_tls(bytes: &[u8]) -> bool {
    matches!(*bytes, [0x16 | 0x17, 3, 1..=4, ..0x49, _, ..])
}

fn may_be_rpc(head: &[u8]) -> bool {
    let mut xdr = Xdr::over(head);
    let [_, kind, next] = std::array::from_fn(|_| xdr.word());
    matches!(
        (kind, next),
        (None, _) | (Some(CALL), None | Some(VERSION)) | (Some(REPLY), None | Some(0 | 1))
    )
}

/// Where the first message starts. A reply says little, and data can look like one, so it must be
/// expected or else start a segment.
fn find_start(bytes: &[u8], starts_segment: bool, outlet: &Outlet<'_>) -> Option<usize> {
    static FINDERS: LazyLock<[Finder<'static>; 2]> = LazyLock::new(|| {
        let finder = |words: &[u32]| {
            Finder::new(&words.iter().flat_map(|word| word.to_be_bytes()).collect::<Vec<_>>())
                .into_owned()
        };
        [finder(&[CALL, VERSION, PROGRAM]), finder(&[REPLY, 0])]
    });
    let words = |start: usize| {
        let mut xdr = Xdr::over(bytes.get(start..start + TELLING)?);
        let length = (xdr.word()? & !LAST_FRAGMENT) as usize;
        (TELLING..=MAX_MESSAGE).contains(&length).then_some(xdr)
    };
    let is_reply = |start: &usize| {
        words(*start).is_some_and(|mut xdr| {
            rpc::looks_like_reply(xdr.at_hand())
                && (starts_segment && *start == 0
                    || xdr.word().is_some_and(|id| outlet.calls.awaits(outlet.path, id)))
        })
    };
    let [calls, replies] =
        FINDERS.each_ref().map(|finder| finder.find_iter(bytes.get(8..).unwrap_or_default()));
    let call = calls.into_iter().find(|start| words(*start).is_some());
    replies.take_while(|start| call.is_none_or(|call| *start < call)).find(is_reply).or(call)
}
