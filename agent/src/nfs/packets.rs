//! NFS from a packet socket on all interfaces of this network namespace.

use std::{
    io::{self, IoSliceMut},
    os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd},
};

use bytemuck::Zeroable;
use iomold_ebpf::{filter::Filter, ring::Drops};
use iomold_nfs::{Decoder, Link, Packet};
use nix::{
    errno::Errno,
    sys::{
        socket::{self, AddressFamily, ControlMessageOwned, MsgFlags, SockFlag, SockType, sockopt},
        time::TimeSpec,
    },
};

use crate::{
    Error, btf, clock,
    error::During,
    filter,
    probes::{Plan, Probes},
    ring_shape::Shape,
};

/// The most that the kernel gathers into one packet.
const MAX_PACKET: usize = 512 << 10;

pub(super) struct Packets {
    socket: OwnedFd,
    /// Holds the filter.
    _probes: Probes,
    buffer: Vec<u8>,
    pub(super) is_busy: bool,
}

impl Packets {
    pub(super) fn load(ports: &[u16], buffer_bytes: u32) -> Result<Self, Error> {
        let types = btf::read()?;
        let mut plan = Plan::new(&types)?;
        plan.set(
            "NFS_PORTS",
            &filter::choice("ports", ports.iter().map(|port| Ok((*port).into())))?,
        );
        let mut probes = Probes::load(plan, &Filter::zeroed(), &Shape::least()?)?;

        // With no protocol it receives nothing, until it is bound.
        let flags = SockFlag::SOCK_CLOEXEC | SockFlag::SOCK_NONBLOCK;
        let socket = match socket::socket(AddressFamily::Packet, SockType::Datagram, flags, None) {
            Err(Errno::EPERM) => return Err(Error::NoRawSockets),
            opened => opened.during("open a packet socket")?,
        };
        probes.filter_socket("nfs_packets", &socket)?;
        let bytes = buffer_bytes as usize;
        socket::setsockopt(&socket, sockopt::RcvBufForce, &bytes)
            .or_else(|_| socket::setsockopt(&socket, sockopt::RcvBuf, &bytes))
            .and_then(|()| socket::setsockopt(&socket, sockopt::ReceiveTimestampns, &true))
            .during("set up the packet socket")?;
        // The kernel doubles what it grants, for its own bookkeeping.
        let granted =
            socket::getsockopt(&socket, sockopt::RcvBuf).during("set up the packet socket")? / 2;
        if granted < bytes {
            tracing::warn!(
                "the buffer for NFS packets holds {} KiB and not {} KiB, so bursts may be lost; \
                 add CAP_NET_ADMIN, or raise net.core.rmem_max",
                granted >> 10,
                bytes >> 10
            );
        }
        Ok(Self { socket, _probes: probes, buffer: vec![0; MAX_PACKET], is_busy: false })
    }

    pub(super) fn start(&self) -> Result<(), Error> {
        // SAFETY: all zeros is a valid `sockaddr_ll`, and the pointer and the size are its own.
        let status = unsafe {
            let mut everywhere: libc::sockaddr_ll = std::mem::zeroed();
            (everywhere.sll_family, everywhere.sll_protocol) =
                (libc::AF_PACKET as u16, (libc::ETH_P_ALL as u16).to_be());
            libc::bind(
                self.socket.as_raw_fd(),
                (&raw const everywhere).cast(),
                size_of_val(&everywhere) as u32,
            )
        };
        Errno::result(status).map(drop).during("bind the packet socket")
    }

    pub(super) fn doorbell(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }

    /// Reads at least all that came before `now_ns`.
    pub(super) fn read(&mut self, now_ns: u64, decoder: &mut Decoder) -> Result<Drops, Error> {
        // Packets bear the wall clock, which may be set at any time, so only their age is used.
        let (wall_ns, mut control) =
            (clock::unix_now_ns().unwrap_or(0), nix::cmsg_space!(TimeSpec));
        self.is_busy = false;
        loop {
            let mut buffers = [IoSliceMut::new(&mut self.buffer)];
            let received = match socket::recvmsg::<()>(
                self.socket.as_raw_fd(),
                &mut buffers,
                Some(&mut control),
                MsgFlags::MSG_TRUNC,
            ) {
                Err(Errno::EAGAIN) => break,
                Err(Errno::EINTR | Errno::ENETDOWN) => continue,
                received => received.during("read the packet socket")?,
            };
            let stamp = received.cmsgs().into_iter().flatten().find_map(|message| match message {
                ControlMessageOwned::ScmTimestampns(time) => {
                    Some(time.tv_sec() * 1_000_000_000 + time.tv_nsec())
                }
                _ => None,
            });
            let (length, later_ns) =
                (received.bytes, (stamp.unwrap_or(wall_ns) - wall_ns).min(1_000_000_000));
            let packet = Packet {
                link: Link::Ip,
                bytes: &self.buffer[..length.min(MAX_PACKET)],
                missing: length.saturating_sub(MAX_PACKET),
            };
            decoder.packet(now_ns.saturating_add_signed(later_ns), packet);
            self.is_busy = true;
            if later_ns >= 0 {
                break;
            }
        }
        Ok(Drops {
            requests: 0,
            details: self.dropped().during("count the packet socket's drops")?,
        })
    }

    /// Since it was last asked.
    fn dropped(&self) -> io::Result<u64> {
        const PACKET_STATISTICS: i32 = 6;
        let (mut counts, mut length) = ([0_u32; 2], 8);
        // SAFETY: the pointer and the length are those of `counts`, which is a `tpacket_stats`.
        let status = unsafe {
            libc::getsockopt(
                self.socket.as_raw_fd(),
                libc::SOL_PACKET,
                PACKET_STATISTICS,
                counts.as_mut_ptr().cast(),
                &raw mut length,
            )
        };
        Errno::result(status)?;
        Ok(counts[1].into())
    }
}
