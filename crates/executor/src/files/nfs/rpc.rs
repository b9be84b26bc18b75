//! ONC RPC over TCP (RFC 5531), one call at a time.

use std::{
    io::{self, ErrorKind, Read, Write},
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, TcpStream},
    time::{Duration, Instant},
};

use iomold_nfs::{
    Xdr,
    client::{self, Caller, LAST_FRAGMENT, Refusal, Writer},
};
use rustix::{
    io::Errno,
    net::{self, AddressFamily, RecvFlags, SocketFlags, SocketType, sockopt},
};

pub(super) const PATIENCE: Duration = Duration::from_mins(1);
const CONNECTING_PATIENCE: Duration = Duration::from_secs(10);
const MAX_REPLY: usize = 4 << 20;

/// A program's number, and its version.
pub(super) type Program = (u32, u32);

#[derive(Debug)]
pub(super) struct Connection {
    address: SocketAddr,
    /// Made again after a failure.
    stream: Option<TcpStream>,
    used: Instant,
    xid: u32,
    caller: Caller,
    reply: Vec<u8>,
}

/// Results, in which running short is an error.
pub(super) struct Reader<'a>(Xdr<'a>);

impl Connection {
    /// If it cannot connect now, its first call tries again and says why.
    pub(super) fn new(address: SocketAddr, program: Program) -> Self {
        let (user, group) =
            (rustix::process::geteuid().as_raw(), rustix::process::getegid().as_raw());
        let caller = Caller::new(program, user, group);
        // A server takes a call with an earlier connection's number for a retransmission.
        let xid = std::hash::BuildHasher::hash_one(&std::hash::RandomState::new(), 0) as u32;
        Self {
            address,
            stream: connect(address).ok(),
            used: Instant::now(),
            xid,
            caller,
            reply: Vec::new(),
        }
    }

    /// Returns the procedure's results.
    pub(super) fn call(
        &mut self,
        procedure: u32,
        arguments: impl FnOnce(&mut Writer),
    ) -> io::Result<Reader<'_>> {
        self.caller.prepare(procedure, arguments);
        self.call_again()
    }

    /// Makes the last call once more, under a new number. With the old one, the server would
    /// answer from its cache of replies.
    pub(super) fn call_again(&mut self) -> io::Result<Reader<'_>> {
        self.xid = self.xid.wrapping_add(1);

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
        let exchanged = stream
            .write_all(self.caller.record(self.xid))
            .and_then(|()| receive(&mut stream, &mut self.reply));
        exchanged.map_err(|error| {
            if error.kind() == ErrorKind::WouldBlock { ErrorKind::TimedOut.into() } else { error }
        })?;
        if client::results(&self.reply, self.xid).err() != Some(Refusal::Malformed) {
            self.stream = Some(stream);
        }
        self.results()
    }

    /// Those of the last call.
    pub(super) fn results(&self) -> io::Result<Reader<'_>> {
        let problem = match client::results(&self.reply, self.xid) {
            Ok(results) => return Ok(Reader(results)),
            Err(Refusal::Malformed) => return Err(malformed()),
            Err(Refusal::Denied) => "the server turns down this client's port or credentials",
            Err(Refusal::Unavailable) => "the server does not offer NFS 3 on that port",
            Err(Refusal::Failed) => "the server cannot take the call",
        };
        Err(io::Error::other(problem))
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

impl<'a> Reader<'a> {
    pub(super) fn take(&mut self, length: usize) -> io::Result<&'a [u8]> {
        self.0.take(length).ok_or_else(malformed)
    }

    pub(super) fn word(&mut self) -> io::Result<u32> {
        self.0.word().ok_or_else(malformed)
    }

    pub(super) fn long(&mut self) -> io::Result<u64> {
        self.0.long().ok_or_else(malformed)
    }

    pub(super) fn opaque(&mut self) -> io::Result<&'a [u8]> {
        self.0.opaque().ok_or_else(malformed)
    }

    /// So many bytes, if the word before them says that they are there.
    pub(super) fn optional(&mut self, length: usize) -> io::Result<Option<&'a [u8]>> {
        (self.word()? != 0).then(|| self.take(length)).transpose()
    }
}
