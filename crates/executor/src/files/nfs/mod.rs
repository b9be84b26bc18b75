//! An NFS 3 export, reached without the kernel's client, so that no cache stands between an
//! operation and its call.

mod rpc;
mod url;
mod v3;

use std::{
    io,
    net::{SocketAddr, ToSocketAddrs},
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    time::SystemTime,
};

pub use self::url::Url;
use self::v3::{Client, Name};
use super::{
    action::{Action, Address, Call, Handle, Stability},
    site::{Needed, NodeType, Site},
};
use crate::{
    Control, Error,
    clock::{Clock, Outcome},
    data::{Buffer, Data},
    error::Attempt,
};

/// An NFS 3 export.
#[derive(Debug)]
pub struct Export {
    shown: String,
    server: SocketAddr,
    /// For setting up and tidying.
    client: Client,
    root: Vec<u8>,
    /// The name of the replay's own folder, once that is made.
    own: Option<String>,
    /// The handles of what was there at the start.
    found: Vec<Vec<u8>>,
    max_transfer: u32,
    split: AtomicU64,
}

impl Export {
    /// Makes nothing yet.
    pub fn mount(url: &Url) -> Result<Self, Error> {
        let Url { host, path, nfs_port, mount_port } = url;
        let shown = format!("{host}:{}", path.trim_end_matches('/'));
        let action = format!("mount {host}:{path}");
        let address =
            (host.as_str(), 0).to_socket_addrs().to(&action)?.min_by_key(SocketAddr::is_ipv6);
        let address = address.ok_or(io::ErrorKind::HostUnreachable).to(&action)?;
        let at = |port: Option<u16>, program| {
            let port = port.map_or_else(|| v3::port_of(program, address), Ok);
            port.map(|port| SocketAddr::new(address.ip(), port))
                .to(format_args!("ask the port mapper of {host}"))
        };
        let root = v3::mount(at(*mount_port, v3::MOUNT)?, path).to(&action)?;
        let server = at(*nfs_port, v3::NFS)?;
        let mut client = Client::new(server);
        let max_transfer = client.limits(&root).to(&action)?.clamp(4096, 1 << 20);
        Ok(Self {
            shown,
            server,
            client,
            root,
            own: None,
            found: Vec::new(),
            max_transfer,
            split: AtomicU64::new(0),
        })
    }

    fn handle<'a>(&'a self, handle: &'a Handle) -> io::Result<&'a [u8]> {
        let known = match handle {
            Handle::Found(index) => self.found.get(*index as usize),
            Handle::Made(made) => made.get(),
        };
        known
            .map(Vec::as_slice)
            .ok_or_else(|| io::Error::other("the call that was to make its file failed"))
    }

    fn name<'a>(&'a self, place: &'a Address) -> io::Result<Name<'a>> {
        Ok((self.handle(&place.folder)?, place.path.as_bytes()))
    }

    fn perform(&self, client: &mut Client, action: &Action, data: &[u8]) -> io::Result<u64> {
        let Action { call, subject, .. } = action;
        let other = || self.name(action.other.as_ref().unwrap_or(subject));
        match (*call, &subject.handle) {
            (call, handle) if call.makes_name() => {
                let made = client.make(call, self.name(subject)?)?;
                if let Some(Handle::Made(handle)) = handle {
                    let _ = handle.set(made);
                }
            }
            (Call::Remove | Call::RemoveFolder, _) => {
                client.remove(self.name(subject)?, *call == Call::RemoveFolder)?;
            }
            (Call::Rename, _) => client.rename(self.name(subject)?, other()?)?,
            // A folder cannot be linked, so that is how a link fails.
            (Call::Link, file) => {
                client.link(self.handle(file.as_ref().unwrap_or(&subject.folder))?, other()?)?;
            }
            (Call::Lookup | Call::Open { truncates: false }, _) | (_, None) => {
                _ = client.lookup(self.name(subject)?)?;
            }
            (Call::Read { offset, size }, Some(file)) => {
                let file = self.handle(file)?;
                return self.in_pieces(size, |start, size| {
                    client.read(file, offset + u64::from(start), size)
                });
            }
            (Call::Write { offset, size, stability }, Some(file)) => {
                let file = self.handle(file)?;
                return self.in_pieces(size, |start, size| {
                    client
                        .write(
                            file,
                            offset + u64::from(start),
                            &data[start as usize..][..size as usize],
                            stability,
                        )
                        .map(|()| size)
                });
            }
            (call, Some(file)) => client.on_handle(call, self.handle(file)?)?,
        }
        Ok(0)
    }

    fn in_pieces(
        &self,
        size: u32,
        mut transfer: impl FnMut(u32, u32) -> io::Result<u32>,
    ) -> io::Result<u64> {
        self.split.fetch_add((size > self.max_transfer).into(), Relaxed);
        let mut done = 0;
        loop {
            let asked = self.max_transfer.min(size - done);
            let moved = transfer(done, asked)?.min(asked);
            done += moved;
            if moved < asked || done == size {
                return Ok(done.into());
            }
        }
    }

    fn fill(&mut self, file: &[u8], size: u64, data: &Data, control: &Control) -> io::Result<()> {
        let (client, most) = (&mut self.client, self.max_transfer as usize);
        data.lay_out(size, |offset, piece| {
            control.advance(piece.len() as u64);
            for (at, part) in (offset..).step_by(most).zip(piece.chunks(most)) {
                client.write(file, at, part, Stability::Unstable)?;
            }
            if control.is_stopped() {
                Err(io::Error::from(io::ErrorKind::Interrupted))
            } else {
                Ok(())
            }
        })?;
        if size > 0 { client.on_handle(Call::Sync { is_data_only: false }, file) } else { Ok(()) }
    }
}

impl Site for Export {
    fn free(&mut self) -> Result<(u64, Option<u64>), Error> {
        self.client.free(&self.root).to(format_args!("examine {}", self.shown))
    }

    fn build(&mut self, needed: &Needed, data: &Data, control: &Control) -> Result<(), Error> {
        let action = format!("make files in {}", self.shown);
        let own =
            format!("iomold-{:x}", SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_nanos());
        self.found
            .push(self.client.make(Call::MakeFolder, (&self.root, own.as_bytes())).to(&action)?);
        self.shown = format!("{}/{own}", self.shown);
        self.own = Some(own);
        for found in &needed.found[1..] {
            let call = match found.kind {
                NodeType::Folder => Call::MakeFolder,
                NodeType::Symlink => Call::MakeSymlink,
                NodeType::File | NodeType::Pipe => Call::Create,
            };
            let made =
                self.client.make(call, (&self.found[found.folder as usize], found.name.as_bytes()));
            let made =
                made.and_then(|made| self.fill(&made, found.size, data, control).map(|()| made));
            control.check()?;
            self.found.push(made.to(&action)?);
        }
        Ok(())
    }

    fn describe(&self) -> String {
        self.shown.clone()
    }

    fn worker(&self, data: &Data) -> impl FnMut(Box<Action>, Clock) -> Outcome {
        let mut client = Client::new(self.server);
        move |action, clock| {
            let buffer = match action.call {
                Call::Write { offset, size, .. } => data.for_write(offset, size, &action.hashes),
                _ => Buffer::default(),
            };
            let outcome = clock.time(|| self.perform(&mut client, &action, &buffer));
            data.give_back(buffer);
            outcome
        }
    }

    fn adjusted(&self) -> u64 {
        self.split.load(Relaxed)
    }

    fn clear(&mut self) -> Result<(), Error> {
        let Some(own) = self.own.take() else { return Ok(()) };
        let (client, own) = (&mut self.client, own.into_bytes());
        let mut folders = vec![(self.root.clone(), own, self.found[0].clone())];
        let mut remove_all = || {
            while let Some((parent, name, folder)) = folders.pop() {
                let names = client.list(&folder)?;
                if names.is_empty() {
                    client.remove((&parent, &name), true)?;
                    continue;
                }
                folders.push((parent, name, folder.clone()));
                for name in names {
                    match client.folder((&folder, &name))? {
                        Some(inner) => folders.push((folder.clone(), name, inner)),
                        None => client.remove((&folder, &name), false)?,
                    }
                }
            }
            io::Result::Ok(())
        };
        remove_all().to(format_args!("remove {}", self.shown))
    }
}
