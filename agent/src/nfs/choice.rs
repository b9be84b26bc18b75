//! Which source suits this host.

use std::fs;

use procfs::net::TcpState;

use crate::{
    btf,
    options::{NfsSource, Options},
};

pub(super) fn ports(options: &Options) -> &[u16] {
    if options.nfs_ports.is_empty() { &[iomold_nfs::PORT] } else { &options.nfs_ports }
}

/// With the reason.
pub(crate) fn choose(options: &Options) -> (NfsSource, &'static str) {
    match options.nfs_source {
        Some(source) => (source, "as asked"),
        None if options.hashing.is_some() => (NfsSource::Packets, "content is to be hashed"),
        None if !has_sun_rpc() => (NfsSource::Packets, "the kernel has no NFS loaded"),
        None if has_server_outside_kernel(ports(options)) => {
            (NfsSource::Packets, "the server is not the kernel's")
        }
        None => (NfsSource::Kernel, "the kernel has NFS loaded"),
    }
}

pub(super) fn has_sun_rpc() -> bool {
    let is_built_in = || {
        btf::read()
            .is_ok_and(|types| memchr::memmem::find(&types, b"btf_trace_rpc_xdr_sendto").is_some())
    };
    fs::exists("/sys/module/sunrpc").unwrap_or(false)
        && (btf::read_module("sunrpc").is_some() || is_built_in())
}

fn has_server_outside_kernel(ports: &[u16]) -> bool {
    let statistics = fs::read_to_string("/proc/net/rpc/nfsd").unwrap_or_default();
    let has_threads =
        statistics.lines().any(|line| line.starts_with("th ") && !line.starts_with("th 0"));
    let mut sockets = [procfs::net::tcp(), procfs::net::tcp6()].into_iter().flatten().flatten();
    !has_threads
        && sockets.any(|socket| {
            socket.state == TcpState::Listen && ports.contains(&socket.local_address.port())
        })
}
