//! Finds out what this host can capture, by trying.

use std::fmt::Write;

use iomold_ebpf::layout::Layout;
use iomold_events::{Device, Layer};

use crate::{
    Capture, Error, block, btf,
    device::present_devices,
    error::BTF_PATH,
    host,
    nfs::{self, NfsLayer},
    options::{NfsSource, Options},
    probes::Plan,
};

/// One thing that was checked.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Finding {
    /// What was checked.
    pub subject: String,
    /// How it stands.
    pub verdict: Verdict,
    /// What was found and, unless all is well, what to do.
    pub detail: String,
}

/// How a [`Finding`] bears on capture.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    /// It works.
    Good,
    /// Capture works without it.
    Limited,
    /// Capture cannot work until it is mended.
    Broken,
}

/// Checks the host. The probes are attached for a moment; nothing else is touched.
pub fn examine() -> Vec<Finding> {
    let host = host::describe();
    let kernel = format!("Linux {} on {}", host.kernel, host.architecture);
    let types = btf::read().and_then(|types| {
        let mut plan = Plan::new(&types)?;
        plan.add_hooks(block::HOOKS)?;
        plan.add_layout::<Layout>("LAYOUT")?;
        Ok(format!("{BTF_PATH} has all that the block probes read"))
    });
    let privilege =
        host::may_load_probes().then(|| "may load probes".to_owned()).ok_or(Error::Unprivileged);
    let block = if types.is_ok() && privilege.is_ok() {
        let attached = Capture::start(&Options::default());
        required("block layer", attached.map(|_| "the probes load and attach".to_owned()))
    } else {
        finding("block layer", Verdict::Broken, "not tried; mend the above first")
    };

    let mut findings = vec![
        finding("kernel", Verdict::Good, kernel),
        required("BTF", types),
        required("privilege", privilege),
        block,
        if host::shares_kernel_pids() {
            finding("--pid", Verdict::Good, "process ids are the host's")
        } else {
            finding(
                "--pid",
                Verdict::Limited,
                "needs the host's PID namespace, and this is another",
            )
        },
        match host::unified_cgroup_root() {
            Some(root) => {
                finding("--cgroup", Verdict::Good, format!("version 2 is at {}", root.display()))
            }
            None => {
                finding("--cgroup", Verdict::Limited, "needs a mounted version 2 cgroup hierarchy")
            }
        },
    ];
    if findings.iter().all(|finding| finding.verdict != Verdict::Broken) {
        // These load the probes, but attach none that would see a file's name or content.
        let options = Options { layers: vec![Layer::Syscall], ..Options::default() };
        findings.push(optional(
            "syscall layer",
            Capture::prepare(&options).map(|_| "the probes load".to_owned()),
        ));
        let options = Options { hashing: Some(<_>::default()), ..Options::default() };
        findings.push(optional(
            "--content-hash",
            Capture::prepare(&options).map(|_| "the probes load and calibrate".to_owned()),
        ));
        findings.extend(nfs_sources());
    }
    findings.extend(present_devices().iter().map(device));
    findings
}

fn nfs_sources() -> [Finding; 3] {
    const FIELDS: &str =
        "operation, handle, names, offset, count, stability, status, latency and file size";
    let try_source = |source: NfsSource, detail: &str| {
        let layer = NfsLayer::load(&Options { nfs_source: Some(source), ..Options::default() })?;
        layer.is_ready().then(|| format!("gives {FIELDS}; {detail}")).ok_or(Error::NoSunRpc)
    };
    let (source, reason) = nfs::choose(&Options::default());
    let source = if source == NfsSource::Kernel { "kernel" } else { "packets" };
    [
        optional(
            "NFS kernel",
            try_source(NfsSource::Kernel, "sees through TLS and RDMA, but no content"),
        ),
        optional(
            "NFS packets",
            try_source(NfsSource::Packets, "also content hashes, but not under TLS or RDMA"),
        ),
        finding("--nfs-source", Verdict::Good, format!("is {source} by default, since {reason}")),
    ]
}

fn finding(subject: impl Into<String>, verdict: Verdict, detail: impl Into<String>) -> Finding {
    Finding { subject: subject.into(), verdict, detail: detail.into() }
}

fn required(subject: &str, outcome: Result<String, Error>) -> Finding {
    match outcome {
        Ok(detail) => finding(subject, Verdict::Good, detail),
        Err(error) => {
            let mut detail = error.to_string();
            for cause in
                std::iter::successors(std::error::Error::source(&error), |cause| cause.source())
            {
                let _ = write!(detail, ": {cause}");
            }
            finding(subject, Verdict::Broken, detail)
        }
    }
}

fn optional(subject: &str, outcome: Result<String, Error>) -> Finding {
    let found = required(subject, outcome);
    let verdict = if found.verdict == Verdict::Good { Verdict::Good } else { Verdict::Limited };
    Finding { verdict, ..found }
}

fn device(device: &Device) -> Finding {
    let kind =
        if device.bio_based() { "bio-based, so without queue times" } else { "request-based" };
    let file_systems = device.file_systems.iter().map(|file_system| file_system.r#type.as_str());
    let parts: Vec<&str> =
        [kind].into_iter().chain(device.model.as_deref()).chain(file_systems).collect();
    finding(format!("/dev/{}", device.name), Verdict::Good, parts.join(", "))
}
