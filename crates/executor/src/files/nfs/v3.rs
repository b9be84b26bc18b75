//! The calls of NFS 3 and of its mount protocol (RFC 1813), each as one RPC.

use std::{
    io,
    net::SocketAddr,
    time::{Duration, Instant},
};

use iomold_nfs::client::Writer;

use super::rpc::{Connection, PATIENCE, Program, Reader};
use crate::files::{
    action::{Call, Stability},
    local::NOWHERE,
};

const PORT_MAPPER: Program = (100_000, 2);
pub(super) const NFS: Program = (100_003, 3);
pub(super) const MOUNT: Program = (100_005, 3);
const ATTRIBUTES: usize = 84;
const LIST_BYTES: u32 = 32 << 10;
/// The status with which a server asks to be called again later.
const JUKEBOX: u32 = 10_008;
const FIRST_PAUSE: Duration = Duration::from_millis(10);
const LONGEST_PAUSE: Duration = Duration::from_secs(1);

#[derive(Clone, Copy)]
#[rustfmt::skip]
enum Procedure {
    Null, GetAttr, SetAttr, Lookup, Access, ReadLink, Read, Write, Create, Mkdir, Symlink, Mknod,
    Remove, Rmdir, Rename, Link, ReadDir, ReadDirPlus, FsStat, FsInfo, PathConf, Commit,
}

/// A folder's handle, and a name in it.
pub(super) type Name<'a> = (&'a [u8], &'a [u8]);

#[derive(Debug)]
pub(super) struct Client(Connection);

pub(super) fn port_of(program: Program, mut server: SocketAddr) -> io::Result<u16> {
    const GET_PORT: u32 = 3;
    server.set_port(111);
    let mut mapper = Connection::new(server, PORT_MAPPER);
    let port = mapper
        .call(GET_PORT, |out| _ = out.words([program.0, program.1, libc::IPPROTO_TCP as u32, 0]))?
        .word()?;
    u16::try_from(port)
        .ok()
        .filter(|port| *port > 0)
        .ok_or_else(|| io::Error::other("it does not offer NFS 3 over TCP"))
}

/// Returns the export's handle, which outlasts the mount.
pub(super) fn mount(server: SocketAddr, path: &str) -> io::Result<Vec<u8>> {
    const MNT: u32 = 1;
    const UMNT: u32 = 3;
    let mut connection = Connection::new(server, MOUNT);
    let handle =
        succeeded(connection.call(MNT, |out| _ = out.opaque(path.as_bytes()))?)?.opaque()?.to_vec();
    let _ = connection.call(UMNT, |out| _ = out.opaque(path.as_bytes()));
    Ok(handle)
}

fn succeeded(mut reply: Reader<'_>) -> io::Result<Reader<'_>> {
    Err(io::Error::from_raw_os_error(match reply.word()? {
        0 => return Ok(reply),
        errno @ 1..=31 => errno.cast_signed(),
        63 => libc::ENAMETOOLONG,
        66 => libc::ENOTEMPTY,
        69 => libc::EDQUOT,
        70 => libc::ESTALE,
        10_004 => libc::EOPNOTSUPP,
        JUKEBOX => return Err(io::Error::other("the server kept asking to be called again later")),
        status => return Err(io::Error::other(format!("NFS status {status}"))),
    }))
}

/// The arguments that several calls share.
trait Arguments {
    fn name(&mut self, name: Name<'_>) -> &mut Self;

    /// Attributes to set, of which only the mode is.
    fn mode(&mut self, mode: u32) -> &mut Self;
}

impl Arguments for Writer {
    fn name(&mut self, (folder, name): Name<'_>) -> &mut Self {
        self.opaque(folder).opaque(name)
    }

    fn mode(&mut self, mode: u32) -> &mut Self {
        self.words([1, mode, 0, 0, 0, 0, 0])
    }
}

impl Client {
    pub(super) fn new(server: SocketAddr) -> Self {
        Self(Connection::new(server, NFS))
    }

    fn call(
        &mut self,
        procedure: Procedure,
        arguments: impl FnOnce(&mut Writer) -> &mut Writer,
    ) -> io::Result<Reader<'_>> {
        let (began, mut pause) = (Instant::now(), FIRST_PAUSE);
        let mut status = self.0.call(procedure as u32, |out| _ = arguments(out))?.word()?;
        while status == JUKEBOX && began.elapsed() < PATIENCE {
            std::thread::sleep(pause);
            pause = LONGEST_PAUSE.min(2 * pause);
            status = self.0.call_again()?.word()?;
        }
        succeeded(self.0.results()?)
    }

    /// For the calls whose results start with the attributes, if the server cares to give them.
    fn ask(
        &mut self,
        procedure: Procedure,
        arguments: impl FnOnce(&mut Writer) -> &mut Writer,
    ) -> io::Result<Reader<'_>> {
        let mut reply = self.call(procedure, arguments)?;
        reply.optional(ATTRIBUTES).map(|_| reply)
    }

    /// The most that a read and a write may carry.
    pub(super) fn limits(&mut self, file: &[u8]) -> io::Result<u32> {
        let mut reply = self.ask(Procedure::FsInfo, |out| out.opaque(file))?;
        let (read, _, write) = (reply.word()?, reply.take(8)?, reply.word()?);
        Ok(read.min(write))
    }

    /// Free bytes, and free files if those are counted.
    pub(super) fn free(&mut self, file: &[u8]) -> io::Result<(u64, Option<u64>)> {
        let mut reply = self.ask(Procedure::FsStat, |out| out.opaque(file))?;
        let [all_bytes, _, bytes, all_files, _, files] = [(); 6].map(|()| reply.long());
        Ok((if all_bytes? > 0 { bytes? } else { u64::MAX }, (all_files? > 0).then_some(files?)))
    }

    pub(super) fn lookup(&mut self, name: Name<'_>) -> io::Result<Vec<u8>> {
        Ok(self.call(Procedure::Lookup, |out| out.name(name))?.opaque()?.to_vec())
    }

    /// Returns the new handle.
    pub(super) fn make(&mut self, call: Call, name: Name<'_>) -> io::Result<Vec<u8>> {
        const GUARDED: u32 = 1;
        const FIFO: u32 = 7;
        let mut reply = match call {
            Call::MakeFolder => self.call(Procedure::Mkdir, |out| out.name(name).mode(0o700)),
            Call::MakeSymlink => self.call(Procedure::Symlink, |out| {
                out.name(name).mode(0o700).opaque(NOWHERE.as_bytes())
            }),
            Call::MakePipe => {
                self.call(Procedure::Mknod, |out| out.name(name).words([FIFO]).mode(0o600))
            }
            _ => self.call(Procedure::Create, |out| out.name(name).words([GUARDED]).mode(0o600)),
        }?;
        if reply.word()? == 0 { self.lookup(name) } else { Ok(reply.opaque()?.to_vec()) }
    }

    pub(super) fn remove(&mut self, name: Name<'_>, is_folder: bool) -> io::Result<()> {
        self.call(if is_folder { Procedure::Rmdir } else { Procedure::Remove }, |out| {
            out.name(name)
        })
        .map(drop)
    }

    pub(super) fn rename(&mut self, old: Name<'_>, new: Name<'_>) -> io::Result<()> {
        self.call(Procedure::Rename, |out| out.name(old).name(new)).map(drop)
    }

    pub(super) fn link(&mut self, file: &[u8], new: Name<'_>) -> io::Result<()> {
        self.call(Procedure::Link, |out| out.opaque(file).name(new)).map(drop)
    }

    /// Returns less than `size` only at the end of the file. A server may send less before that.
    pub(super) fn read(&mut self, file: &[u8], offset: u64, size: u32) -> io::Result<u32> {
        let mut done = 0;
        loop {
            let (at, left) = (offset + u64::from(done), size - done);
            let mut reply =
                self.ask(Procedure::Read, |out| out.opaque(file).long(at).words([left]))?;
            let (count, is_at_end) = (reply.word()?.min(left), reply.word()? != 0);
            done += count;
            if is_at_end || done == size {
                return Ok(done);
            }
            if count == 0 {
                return Err(io::Error::other("the server sent no data before the end of the file"));
            }
        }
    }

    /// A server may take less than it is given, and then gets the rest.
    pub(super) fn write(
        &mut self,
        file: &[u8],
        offset: u64,
        data: &[u8],
        stability: Stability,
    ) -> io::Result<()> {
        let mut rest = data;
        loop {
            let (at, how) =
                (offset + (data.len() - rest.len()) as u64, [rest.len() as u32, stability as u32]);
            let mut reply = self
                .call(Procedure::Write, |out| out.opaque(file).long(at).words(how).opaque(rest))?;
            reply.optional(24).and_then(|_| reply.optional(ATTRIBUTES))?;
            let count = rest.len().min(reply.word()? as usize);
            rest = &rest[count..];
            if rest.is_empty() {
                return Ok(());
            }
            if count == 0 {
                return Err(io::ErrorKind::WriteZero.into());
            }
        }
    }

    /// The calls that take a handle, and of whose results only the status matters.
    pub(super) fn on_handle(&mut self, call: Call, file: &[u8]) -> io::Result<()> {
        const ALL_ACCESS: u32 = 0x3f;
        const SERVER_TIME: u32 = 1;
        let mut resize = |size| {
            self.call(Procedure::SetAttr, |out| {
                out.opaque(file).words([0, 0, 0, 1]).long(size).words([0; 3])
            })
            .map(drop)
        };
        match call {
            Call::Truncate(size) => return resize(size),
            Call::Open { .. } => return resize(0),
            Call::Null => return self.0.call(Procedure::Null as u32, |_| {}).map(drop),
            Call::Touch | Call::Allocate { .. } => self.call(Procedure::SetAttr, |out| {
                out.opaque(file).words([0, 0, 0, 0, 0, SERVER_TIME, 0])
            }),
            Call::Sync { .. } | Call::SyncRange { .. } => {
                self.call(Procedure::Commit, |out| out.opaque(file).words([0; 3]))
            }
            Call::Access => {
                self.call(Procedure::Access, |out| out.opaque(file).words([ALL_ACCESS]))
            }
            Call::List { has_attributes: false, .. } => self
                .call(Procedure::ReadDir, |out| out.opaque(file).words([0, 0, 0, 0, LIST_BYTES])),
            Call::List { .. } => self.call(Procedure::ReadDirPlus, |out| {
                out.opaque(file).words([0, 0, 0, 0, LIST_BYTES, LIST_BYTES])
            }),
            Call::ReadLink => self.call(Procedure::ReadLink, |out| out.opaque(file)),
            Call::Space => self.call(Procedure::FsStat, |out| out.opaque(file)),
            Call::Limits => self.call(Procedure::FsInfo, |out| out.opaque(file)),
            Call::NameLimits => self.call(Procedure::PathConf, |out| out.opaque(file)),
            _ => self.call(Procedure::GetAttr, |out| out.opaque(file)),
        }
        .map(drop)
    }

    /// The first names in a folder, without `.` and `..`.
    pub(super) fn list(&mut self, folder: &[u8]) -> io::Result<Vec<Vec<u8>>> {
        let mut reply =
            self.ask(Procedure::ReadDir, |out| out.opaque(folder).words([0, 0, 0, 0, LIST_BYTES]))?;
        let mut names = Vec::new();
        reply.take(8)?;
        while reply.optional(8)?.is_some() {
            let (name, _cookie) = (reply.opaque()?, reply.long()?);
            if !matches!(name, b"." | b"..") {
                names.push(name.to_vec());
            }
        }
        Ok(names)
    }

    /// The name's handle, if it is a folder's.
    pub(super) fn folder(&mut self, name: Name<'_>) -> io::Result<Option<Vec<u8>>> {
        const FOLDER: u32 = 2;
        let handle = self.lookup(name)?;
        let kind = self.call(Procedure::GetAttr, |out| out.opaque(&handle))?.word()?;
        Ok((kind == FOLDER).then_some(handle))
    }
}

#[cfg(test)]
mod tests {
    use std::{
        io::{Read, Write},
        net::TcpListener,
        thread::JoinHandle,
    };

    use super::*;

    /// A call's number and its last words.
    type Heard = (u32, Vec<u32>);

    /// Answers each call with the next of `results`.
    fn server(results: &'static [&[u32]]) -> (Client, JoinHandle<Vec<Heard>>) {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let client = Client::new(listener.local_addr().unwrap());
        let serve = move || {
            let (mut stream, _) = listener.accept().unwrap();
            let mut answer = |results: &&[u32]| {
                let mut mark = [0; 4];
                stream.read_exact(&mut mark).unwrap();
                let mut call = vec![0; (u32::from_be_bytes(mark) << 1 >> 1) as usize];
                stream.read_exact(&mut call).unwrap();
                let call: Vec<u32> =
                    call.as_chunks().0.iter().copied().map(u32::from_be_bytes).collect();
                let head = [(1 << 31) | (24 + 4 * results.len() as u32), call[0], 1, 0, 0, 0, 0];
                let reply: Vec<u8> =
                    head.iter().chain(*results).flat_map(|word| word.to_be_bytes()).collect();
                stream.write_all(&reply).unwrap();
                // After the header, the credentials and a handle of one word.
                (call[0], call[19..].to_vec())
            };
            results.iter().map(&mut answer).collect()
        };
        (client, std::thread::spawn(serve))
    }

    #[test]
    fn a_call_that_is_put_off_is_made_again_under_a_new_number() {
        let (mut client, server) = server(&[&[JUKEBOX, 0], &[JUKEBOX, 0], &[0, 0, 100, 0]]);
        assert_eq!(client.read(b"file", 7, 100).unwrap(), 100);
        let (numbers, arguments): (Vec<_>, Vec<_>) = server.join().unwrap().into_iter().unzip();
        assert!(numbers[0] != numbers[1] && numbers[1] != numbers[2] && numbers[0] != numbers[2]);
        assert_eq!(arguments, [[0, 7, 100]; 3]);
    }

    #[test]
    fn a_short_read_goes_on_to_the_end_of_the_file_and_a_short_write_to_the_end_of_the_data() {
        let (mut client, server) =
            server(&[&[0, 0, 30, 0], &[0, 0, 50, 1], &[0, 0, 0, 4], &[0, 0, 0, 4]]);
        assert_eq!(client.read(b"file", 1000, 100).unwrap(), 80);
        client.write(b"file", 16, &[0, 0, 0, 1, 0, 0, 0, 2], Stability::Unstable).unwrap();
        let arguments: Vec<_> = server.join().unwrap().into_iter().map(|call| call.1).collect();
        let expected: [&[u32]; 4] =
            [&[0, 1000, 100], &[0, 1030, 70], &[0, 16, 8, 0, 8, 1, 2], &[0, 20, 4, 0, 4, 2]];
        assert_eq!(arguments, expected);
    }
}
