//! NFS as the kernel's client and server hand it to their transports, on the raw tracepoints
//! `rpc_xdr_sendto`, `rpc_xdr_recvfrom`, `svc_xdr_recvfrom` and `svc_xdr_sendto`.
//!
//! Those come before TLS and RDMA, and show the very bytes that the wire would.

use aya_ebpf::{
    bindings::{BPF_RB_AVAIL_DATA, BPF_RB_FORCE_WAKEUP, BPF_RB_NO_WAKEUP, BPF_RB_RING_SIZE},
    helpers::{
        bpf_ktime_get_ns,
        generated::{bpf_probe_read_kernel, bpf_ringbuf_output, bpf_ringbuf_query},
    },
    macros::{map, raw_tracepoint},
    maps::{PerCpuArray, RingBuf},
    programs::RawTracePointContext,
};
use iomold_ebpf::{
    layout::RpcLayout,
    nfs::{MAX_HEAD, MAX_TAIL, PROGRAM, Rpc},
};

use crate::{kernel::probe, opaque, setting};

#[unsafe(no_mangle)]
// SAFETY: `RpcLayout` is `Zeroable`.
static RPC_LAYOUT: RpcLayout = unsafe { core::mem::zeroed() };

/// The agent sizes it.
#[map]
static MESSAGES: RingBuf = RingBuf::with_byte_size(4096, 0);
/// One for each program, since one may interrupt another.
#[map]
static DRAFTS: PerCpuArray<Draft> = PerCpuArray::with_max_entries(4, 0);
/// Calls, and replies.
#[map]
static DROPPED_MESSAGES: PerCpuArray<u64> = PerCpuArray::with_max_entries(2, 0);

#[repr(C)]
struct Draft {
    header: Rpc,
    bytes: [u8; MAX_HEAD + MAX_TAIL],
}

macro_rules! member {
    ($address:expr, $member:ident) => {
        probe($address, setting!(RPC_LAYOUT.$member))
    };
}

#[raw_tracepoint]
fn client_call(context: RawTracePointContext) -> i32 {
    at_client(context.arg(0), context.arg(1), false);
    0
}

#[raw_tracepoint]
fn client_reply(context: RawTracePointContext) -> i32 {
    at_client(context.arg(0), context.arg(1), true);
    0
}

#[raw_tracepoint]
fn server_call(context: RawTracePointContext) -> i32 {
    let buffer: u64 = context.arg(0);
    // The server has yet to read the header, where the program is the fourth word.
    if u32::from_be(probe(member!(buffer, buffer_head), 12)) == PROGRAM {
        at_server(buffer - u64::from(setting!(RPC_LAYOUT.served_call)), buffer, false);
    }
    0
}

#[raw_tracepoint]
fn server_reply(context: RawTracePointContext) -> i32 {
    let buffer: u64 = context.arg(1);
    let request = buffer - u64::from(setting!(RPC_LAYOUT.served_reply));
    let program: u32 = member!(request, served_program);
    if program == PROGRAM {
        at_server(request, buffer, true);
    }
    0
}

#[inline(always)]
fn at_client(task: u64, buffer: u64, is_reply: bool) -> Option<()> {
    const SOCKET_TRANSPORTS: [u32; 3] = [6, 17, 258]; // TCP, UDP, TLS
    let program: u32 = member!(member!(task, task_client), client_program);
    let draft = Draft::of(false, is_reply).filter(|_| program == PROGRAM)?;
    let request: u64 = member!(task, task_request);
    let (transport, attempts): (u64, u32) =
        (member!(request, request_transport), member!(request, request_attempts));
    draft.header.is_first_attempt = (attempts <= 1).into();
    draft.header.server = member!(transport, transport_address);

    let kind: u32 = member!(member!(transport, transport_class), class_id);
    let has_socket = SOCKET_TRANSPORTS.into_iter().any(|known| known == kind);
    let socket: u64 = if has_socket { member!(transport, transport_socket) } else { 0 };
    // The two kinds of address do not overlap, and the server's says which holds.
    let (v4, v6): ([u8; 4], [u8; 16]) = (member!(socket, socket_v4), member!(socket, socket_v6));
    draft.header.client[4..8].copy_from_slice(&v4);
    draft.header.client[8..24].copy_from_slice(&v6);
    draft.send(buffer)
}

#[inline(always)]
fn at_server(request: u64, buffer: u64, is_reply: bool) -> Option<()> {
    let draft = Draft::of(true, is_reply)?;
    (draft.header.client, draft.header.server) =
        (member!(request, served_client), member!(request, served_server));
    draft.send(buffer)
}

impl Draft {
    #[inline(always)]
    fn of(is_served: bool, is_reply: bool) -> Option<&'static mut Self> {
        // SAFETY: the value is this CPU's and this program's, and a program never runs inside itself.
        let draft =
            unsafe { &mut *DRAFTS.get_ptr_mut(2 * u32::from(is_served) + u32::from(is_reply))? };
        (draft.header.is_served, draft.header.is_reply) = (is_served.into(), is_reply.into());
        Some(draft)
    }

    #[inline(always)]
    fn send(&mut self, buffer: u64) -> Option<()> {
        let ([head, head_length], [tail, tail_length]): ([u64; 2], [u64; 2]) =
            (member!(buffer, buffer_head), member!(buffer, buffer_tail));
        self.header.length = member!(buffer, buffer_length);
        self.header.parts = [head_length as u32, member!(buffer, buffer_pages), tail_length as u32];
        // The round trip through memory shows the verifier the bounds.
        let head_length =
            opaque(&head_length.min(self.header.length.into())).min(MAX_HEAD as u64) as usize;
        let tail_length = opaque(&tail_length).min(MAX_TAIL as u64) as usize;
        self.header.copied = [head_length as u16, tail_length as u16];

        let ring = core::ptr::from_ref(&MESSAGES).cast_mut().cast();
        // SAFETY: `bytes` has room for both at their longest, the helpers check the addresses, and
        // `ring` is the map.
        let status = unsafe {
            let bytes = self.bytes.as_mut_ptr();
            bpf_probe_read_kernel(bytes.cast(), head_length as u32, head as *const _);
            bpf_probe_read_kernel(
                bytes.add(head_length).cast(),
                tail_length as u32,
                tail as *const _,
            );
            self.header.time_ns = bpf_ktime_get_ns();
            let is_filling = bpf_ringbuf_query(ring, BPF_RB_AVAIL_DATA.into())
                > bpf_ringbuf_query(ring, BPF_RB_RING_SIZE.into()) / 4;
            let (length, wake) = (
                size_of::<Rpc>() + head_length + tail_length,
                if is_filling { BPF_RB_FORCE_WAKEUP } else { BPF_RB_NO_WAKEUP },
            );
            bpf_ringbuf_output(ring, core::ptr::from_mut(self).cast(), length as u64, wake.into())
        };
        if status != 0 {
            // SAFETY: the value is this CPU's, is aligned, and is only ever changed atomically.
            let dropped = unsafe {
                core::sync::atomic::AtomicU64::from_ptr(
                    DROPPED_MESSAGES.get_ptr_mut(self.header.is_reply.into())?,
                )
            };
            crate::atomic::increment(dropped);
        }
        Some(())
    }
}
