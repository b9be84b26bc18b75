//! What can stop a capture. Each message gives the cause and the cure.

use std::{io, path::PathBuf};

pub(crate) const BTF_PATH: &str = "/sys/kernel/btf/vmlinux";

/// Why a capture cannot start or go on.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[expect(missing_docs, reason = "the messages say it")]
pub enum Error {
    #[error(
        "this process may not load eBPF probes; run it with sudo, or give it CAP_BPF and CAP_PERFMON"
    )]
    Unprivileged,

    #[error(
        "cannot read the kernel's type information at {path}: {cause}; iomold needs a kernel built \
         with CONFIG_DEBUG_INFO_BTF=y, and a container needs the host's /sys",
        path = BTF_PATH
    )]
    NoBtf { cause: String },

    #[error(
        "this kernel has no {missing}; iomold needs Linux 5.15 or later (5.17 for syscalls and content), built \
         with CONFIG_BPF_EVENTS and CONFIG_BLK_CGROUP; a kernel that is newer than iomold may have renamed it"
    )]
    KernelLacks { missing: String },

    #[error(
        "the kernel refused to {stage} although this process has the capabilities; look for \
         lockdown in confidentiality mode, a seccomp filter, a user namespace or a security module"
    )]
    Refused { stage: String },

    #[error("this kernel has no NFS tracepoints: its module sunrpc is not loaded, or has no BTF")]
    NoSunRpc,

    #[error("capturing NFS packets needs CAP_NET_RAW; run it with sudo, or add that capability")]
    NoRawSockets,

    #[error("the kernel's NFS tracepoints show no content; use --nfs-source packets")]
    NfsContent,

    #[error("cannot {stage}")]
    Kernel {
        stage: String,
        #[source]
        source: Box<dyn std::error::Error + Send + Sync>,
    },

    #[error("cannot record {}: {problem}", path.display())]
    BadTarget { path: PathBuf, problem: String },

    #[error("cannot record process {pid}: {problem}")]
    BadProcess { pid: u32, problem: String },

    #[error("at most {limit} {what} can be named; leave the option out to record all of them")]
    TooMany { what: &'static str, limit: usize },

    #[error("a buffer of {bytes} bytes for each CPU is out of range; choose from 4KiB to 256MiB")]
    BadBufferSize { bytes: u64 },
}

/// Names the stage at which a call into the kernel failed.
pub(crate) trait During<T> {
    fn during(self, stage: impl Into<String>) -> Result<T, Error>;
}

impl<T, E: Into<Box<dyn std::error::Error + Send + Sync>>> During<T> for Result<T, E> {
    fn during(self, stage: impl Into<String>) -> Result<T, Error> {
        self.map_err(|source| {
            let (stage, source) = (stage.into(), source.into());
            let first: &(dyn std::error::Error + 'static) = &*source;
            // EACCES is the verifier's word for a bad program; only EPERM is about permission.
            let is_refusal = std::iter::successors(Some(first), |error| error.source())
                .filter_map(|error| error.downcast_ref::<io::Error>()?.raw_os_error())
                .any(|errno| errno == rustix::io::Errno::PERM.raw_os_error());
            if is_refusal { Error::Refused { stage } } else { Error::Kernel { stage, source } }
        })
    }
}
