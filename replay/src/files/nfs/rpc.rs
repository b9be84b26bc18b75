//! ONC RPC over TCP (RFC 5531), one call at a time, and the little XDR that it needs.

use std::{
    io::{self, ErrorKind, Read, Write},
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, TcpStream},
    time::{Duration, Instant},
};

use rustix::{
    io::Errno,
    net::{self, AddressFamily, RecvFlags, SocketFlags, SocketType, sockopt},
};

pub(super) const PATIENCE: Duration = Duration::from_mins(1);
const CONNECTING_PATIENCE: Duration = Duration::from_secs(10);
const MAX_REPLY: usize = 4 << 20;
const LAST_FRAGMENT: u32 = 1 << 31;
const AUTH_SYS: u32 = 1;

/// A program's number, and its version.
pub(super) type Program = (u32, u32);

#[derive(Debug)]
pub(super) struct Connection {
    address: SocketAddr,
    program: Program,
    /// Made again after a failure.
    stream: Option<TcpStream>,
    used: Instant,
    credentials: Writer,
    xid: u32,
    call: Writer,
    reply: Vec<u8>,
}

#[derive(Debug, Default)]
pub(super) struct Writer(Vec<u8>);

pub(super) struct Reader<'a>(&'a [u8]);

impl Connection {
    /// If it cannot connect now, its first call tries again and says why.
    pub(super) fn new(address: SocketAddr, program: Program) -> Self {
        let (user, group) =
            (rustix::process::geteuid().as_raw(), rustix::process::getegid().as_raw());
        let mut credentials = Writer::default();
        credentials.words([0]).opaque(b"iomold").words([user, group, 0]);
        // A server takes a call with an earlier connection's number for a retransmission.
        let xid = std::hash::BuildHasher::hash_one(&std::hash::RandomState::new(), 0) as u32;
        let (stream, call, reply) = (connect(address).ok(), Writer::default(), Vec::new());
        Self { address, program, stream, used: Instant::now(), credentials, xid, call, reply }
    }

    /// Returns the procedure's results.
    pub(super) fn call(
        &mut self,
        procedure: u32,
        arguments: impl FnOnce(&mut Writer),
    ) -> io::Result<Reader<'_>> {
        self.call.0.clear();
        self.call.words([0, 0, 0, 2, self.program.0, self.program.1, procedure, AUTH_SYS]);
        arguments(self.call.opaque(&self.credentials.0).words([0, 0]));
        let mark = LAST_FRAGMENT | (self.call.0.len() as u32 - 4);
        self.call.0[..4].copy_from_slice(&mark.to_be_bytes());
        self.call_again()
    }

    /// Makes the last call once more, under a new number. With the old one, the server would
    /// answer from its cache of replies.
    pub(super) fn call_again(&mut self) -> io::Result<Reader<'_>> {
        self.xid = self.xid.wrapping_add(1);
        self.call.0[4..8].copy_from_slice(&self.xid.to_be_bytes());

        // Servers close connections that have been idle.
        let is_fresh = std::mem::replace(&mut self.used, Instant::now()).elapsed().as_secs() == 0;
        let is_open = |stream: &TcpStream| {
            net::recv(stream, &mut [0], RecvFlags::PEEK | RecvFlags::DONTWAIT) == Err(Errno::AGAIN)
        };
        let mut stream = self
            .stream
            .take()
            .filter(|stream| is_fresh || is_open(stream))
            .map_or_else(|| connect(self.address), Ok)?;
        let exchanged =
            stream.write_all(&self.call.0).and_then(|()| receive(&mut stream, &mut self.reply));
        exchanged.map_err(|error| {
            if error.kind() == ErrorKind::WouldBlock { ErrorKind::TimedOut.into() } else { error }
        })?;
        let mut reply = Reader(&self.reply);
        if [reply.word()?, reply.word()?] != [self.xid, 1] {
            return Err(malformed());
        }
        self.stream = Some(stream);
        self.results()
    }

    /// Those of the last call.
    pub(super) fn results(&self) -> io::Result<Reader<'_>> {
        let mut reply = Reader(&self.reply);
        reply.take(8)?;
        if reply.word()? != 0 {
            return Err(io::Error::other(
                "the server turns down this client's port or credentials",
            ));
        }
        reply.word().and_then(|_| reply.opaque())?;
        match reply.word()? {
            0 => Ok(reply),
            1..=3 => Err(io::Error::other("the server does not offer NFS 3 on that port")),
            _ => Err(io::Error::other("the server cannot take the call")),
        }
    }
}

/// Many servers trust only ports below 1024, which need privilege.
fn connect(address: SocketAddr) -> io::Result<TcpStream> {
    let (family, any): (_, IpAddr) = match address {
        SocketAddr::V4(_) => (AddressFamily::INET, Ipv4Addr::UNSPECIFIED.into()),
        SocketAddr::V6(_) => (AddressFamily::INET6, Ipv6Addr::UNSPECIFIED.into()),
    };
    let socket = net::socket_with(family, SocketType::STREAM, SocketFlags::CLOEXEC, None)?;
    (665..1024)
        .rev()
        .find(|port| net::bind(&socket, &SocketAddr::new(any, *port)) != Err(Errno::ADDRINUSE));
    sockopt::set_socket_timeout(&socket, sockopt::Timeout::Send, Some(CONNECTING_PATIENCE))?;
    // Closing then resets the connection, which frees its scarce port at once.
    sockopt::set_socket_linger(&socket, Some(Duration::ZERO))?;
    net::connect(&socket, &address)
        .map_err(|error| if error == Errno::INPROGRESS { Errno::TIMEDOUT } else { error })?;
    let stream = TcpStream::from(socket);
    stream.set_nodelay(true)?;
    stream.set_read_timeout(Some(PATIENCE))?;
    stream.set_write_timeout(Some(PATIENCE)).map(|()| stream)
}

fn receive(stream: &mut TcpStream, reply: &mut Vec<u8>) -> io::Result<()> {
    reply.clear();
    loop {
        let mut mark = [0; 4];
        stream.read_exact(&mut mark)?;
        let (mark, start) = (u32::from_be_bytes(mark), reply.len());
        let end = start + (mark & !LAST_FRAGMENT) as usize;
        if end > MAX_REPLY || mark == 0 {
            return Err(malformed());
        }
        reply.resize(end, 0);
        stream.read_exact(&mut reply[start..])?;
        if mark & LAST_FRAGMENT != 0 {
            return Ok(());
        }
    }
}

fn malformed() -> io::Error {
    io::Error::new(ErrorKind::InvalidData, "the server's reply is malformed")
}

impl Writer {
    pub(super) fn words<const N: usize>(&mut self, words: [u32; N]) -> &mut Self {
        self.0.extend(words.into_iter().flat_map(u32::to_be_bytes));
        self
    }

    pub(super) fn long(&mut self, long: u64) -> &mut Self {
        self.words([(long >> 32) as u32, long as u32])
    }

    pub(super) fn opaque(&mut self, bytes: &[u8]) -> &mut Self {
        self.words([bytes.len() as u32]).0.extend_from_slice(bytes);
        self.0.resize(self.0.len().next_multiple_of(4), 0);
        self
    }
}

impl<'a> Reader<'a> {
    pub(super) fn take(&mut self, length: usize) -> io::Result<&'a [u8]> {
        self.0.split_off(..length).ok_or_else(malformed)
    }

    pub(super) fn word(&mut self) -> io::Result<u32> {
        Ok(self.take(4)?.iter().fold(0, |word, byte| word << 8 | u32::from(*byte)))
    }

    pub(super) fn long(&mut self) -> io::Result<u64> {
        Ok(u64::from(self.word()?) << 32 | u64::from(self.word()?))
    }

    pub(super) fn opaque(&mut self) -> io::Result<&'a [u8]> {
        let length = self.word()? as usize;
        Ok(&self.take(length.next_multiple_of(4))?[..length])
    }

    /// So many bytes, if the word before them says that they are there.
    pub(super) fn optional(&mut self, length: usize) -> io::Result<Option<&'a [u8]>> {
        (self.word()? != 0).then(|| self.take(length)).transpose()
    }
}
