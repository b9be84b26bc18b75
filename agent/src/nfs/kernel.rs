//! NFS from the tracepoints of the kernel's own client and server.

use std::{
    net::{IpAddr, SocketAddr},
    os::fd::{AsFd, BorrowedFd},
};

use aya::maps::{MapData, PerCpuArray, RingBuf};
use bytemuck::Zeroable;
use foldhash::HashSet;
use iomold_ebpf::{filter::Filter, layout::RpcLayout, nfs::Rpc, ring::Drops};
use iomold_nfs::{Decoder, Message, Path};

use crate::{
    Error, btf,
    error::During,
    probes::{Hook, Plan, Probes, Role},
    ring_shape::Shape,
};

const HOOKS: &[Hook] = &[
    Hook::raw("rpc_xdr_recvfrom", Role::Ends).run_by("client_reply"),
    Hook::raw("svc_xdr_sendto", Role::Ends).run_by("server_reply"),
    Hook::raw("rpc_xdr_sendto", Role::Begins).run_by("client_call"),
    Hook::raw("svc_xdr_recvfrom", Role::Begins).run_by("server_call"),
];
/// Of the client's calls whose replies have not come. More mean that those were dropped.
const MAX_OWN_CALLS: usize = 1 << 16;

pub(super) struct Tracepoints {
    probes: Probes,
    ring: RingBuf<MapData>,
    dropped: PerCpuArray<MapData, u64>,
    reported: [u64; 2],
    /// This host's server may get them too, and each counts once.
    own_calls: HashSet<u32>,
    ports: Vec<u16>,
    message: Message,
}

impl Tracepoints {
    /// If `ports` is empty, all are wanted.
    pub(super) fn load(ports: &[u16], buffer_bytes: u32) -> Result<Self, Error> {
        let (types, module) = (btf::read()?, btf::read_module("sunrpc"));
        let mut plan = Plan::new(&types)?;
        module.as_deref().map_or(Ok(()), |module| plan.add_module(module))?;
        plan.add_hooks(HOOKS).map_err(|_| Error::NoSunRpc)?;
        plan.add_layout::<RpcLayout>("RPC_LAYOUT")?;
        plan.size_map("MESSAGES", buffer_bytes.next_power_of_two());
        let mut probes = Probes::load(plan, &Filter::zeroed(), &Shape::least()?)?;
        let stage = "open the NFS probes' maps";
        let (ring, dropped) = (
            probes.take_map("MESSAGES")?.try_into().during(stage)?,
            probes.take_map("DROPPED_MESSAGES")?.try_into().during(stage)?,
        );
        let (own_calls, message) = Default::default();
        Ok(Self {
            probes,
            ring,
            dropped,
            reported: [0; 2],
            own_calls,
            ports: ports.to_vec(),
            message,
        })
    }

    pub(super) fn start(&mut self) -> Result<(), Error> {
        self.probes.attach(&[Role::Begins, Role::Ends])
    }

    /// Readable once the ring is a quarter full.
    pub(super) fn doorbell(&self) -> BorrowedFd<'_> {
        self.ring.as_fd()
    }

    /// Reads at least all that came before `now_ns`, on a clock that starts at `origin_ns`.
    pub(super) fn read(
        &mut self,
        (origin_ns, now_ns): (u64, u64),
        decoder: &mut Decoder,
    ) -> Result<Drops, Error> {
        while let Some(item) = self.ring.next() {
            let Some((header, bytes)) = item.split_at_checked(size_of::<Rpc>()) else { continue };
            let (rpc, id): (Rpc, _) = (
                bytemuck::pod_read_unaligned(header),
                bytes.first_chunk().copied().map_or(0, u32::from_be_bytes),
            );
            let (client, server) =
                (address(&rpc.client, &rpc.server), address(&rpc.server, &rpc.server));
            let (call, time_ns) =
                (Path { from: client, to: server }, rpc.time_ns.saturating_sub(origin_ns));
            let path = if rpc.is_reply == 0 { call } else { call.reversed() };
            let is_new = match (rpc.is_served != 0, rpc.is_reply != 0) {
                (false, false) => self.own_calls.insert(id) || rpc.is_first_attempt == 0,
                (false, true) => self.own_calls.remove(&id),
                (true, false) => !self.own_calls.contains(&id),
                (true, true) => true,
            };
            // A server over UDP does not note its port.
            let is_chosen =
                self.ports.is_empty() || server.port() == 0 || self.ports.contains(&server.port());
            if is_new && is_chosen && (rpc.is_reply == 0 || decoder.awaits(path, id)) {
                assemble(&rpc, bytes, &mut self.message);
                decoder.message(time_ns, path, &self.message);
            }
            if time_ns > now_ns {
                break;
            }
        }
        if self.own_calls.len() > MAX_OWN_CALLS {
            self.own_calls.clear();
        }
        let mut new = |kind: usize| {
            let total: u64 = self
                .dropped
                .get(&(kind as u32), 0)
                .during("count the NFS probes' drops")?
                .iter()
                .sum();
            Ok(total - std::mem::replace(&mut self.reported[kind], total))
        };
        Ok(Drops { requests: new(0)?, details: new(1)? })
    }
}

/// `family` is an address of the same kind, whose first bytes are filled in.
fn address(bytes: &[u8; 32], family: &[u8; 32]) -> SocketAddr {
    let part = |at: usize| std::array::from_fn::<u8, 16, _>(|index| bytes[at + index]);
    let [a, b, c, d, ..] = part(4);
    let is_v6 = i32::from(u16::from_ne_bytes([family[0], family[1]])) == libc::AF_INET6;
    let host = if is_v6 { IpAddr::from(part(8)) } else { IpAddr::from([a, b, c, d]) };
    SocketAddr::new(host, u16::from_be_bytes([bytes[2], bytes[3]]))
}

fn assemble(rpc: &Rpc, bytes: &[u8], message: &mut Message) {
    let (head, tail) = bytes.split_at(usize::from(rpc.copied[0]).min(bytes.len()));
    let mut left = rpc.length as usize;
    message.clear();
    for (known, length) in [head, &[], tail].into_iter().zip(rpc.parts) {
        let length = (length as usize).min(left);
        message.push(&known[..known.len().min(length)]);
        message.push_hole(length.saturating_sub(known.len()));
        left -= length;
    }
}
