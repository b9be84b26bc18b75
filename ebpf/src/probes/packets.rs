//! A socket filter that lets through the packets of the NFS ports. They start at their IP header.

use aya_ebpf::{macros::socket_filter, programs::SkBuffContext};
use iomold_ebpf::filter::Choice;

use crate::filter::contains;

#[unsafe(no_mangle)]
// SAFETY: `Choice` is `Zeroable`.
static NFS_PORTS: Choice = unsafe { core::mem::zeroed() };

const IPV4: u16 = 0x0800;
const IPV6: u16 = 0x86dd;
const TCP: u8 = 6;
const UDP: u8 = 17;
const FRAGMENT_HEADER: u8 = 44;
const OUTGOING: u32 = 4;
const LOOPBACK: u32 = 1;

/// Returns how many bytes to keep.
#[socket_filter]
fn nfs_packets(context: SkBuffContext) -> i64 {
    if is_wanted(&context) == Some(true) { i32::MAX.into() } else { 0 }
}

#[inline(always)]
fn is_wanted(packet: &SkBuffContext) -> Option<bool> {
    // SAFETY: the context points to a `__sk_buff`, and the verifier checks each member.
    let (kind, direction, interface) = unsafe {
        let buffer = &*packet.skb.skb;
        (u16::from_be(buffer.protocol as u16), buffer.pkt_type, buffer.ifindex)
    };
    // Loopback shows each packet on its way out and again on its way in.
    if direction == OUTGOING && interface == LOOPBACK {
        return None;
    }
    let (byte, pair) = (
        |at: usize| packet.load::<u8>(at).ok(),
        |at: usize| packet.load::<u16>(at).ok().map(u16::from_be),
    );
    let (protocol, fragment_offset, ports_at) = match kind {
        IPV4 => (byte(9)?, pair(6)? & 0x1fff, 4 * usize::from(byte(0)? & 15)),
        IPV6 if byte(6)? == FRAGMENT_HEADER => (byte(40)?, pair(42)? >> 3, 48),
        IPV6 => (byte(6)?, 0, 40),
        _ => return None,
    };
    Some(match protocol {
        // Only a datagram's first fragment has ports.
        UDP if fragment_offset != 0 => true,
        TCP | UDP => {
            contains(&NFS_PORTS, pair(ports_at)?.into())
                || contains(&NFS_PORTS, pair(ports_at + 2)?.into())
        }
        _ => false,
    })
}
