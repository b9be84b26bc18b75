//! Building as the user and running as root.

use std::{
    ffi::{OsStr, OsString},
    os::unix::process::CommandExt,
    path::PathBuf,
    process::Command,
};

use anyhow::{Context, Result};
use xshell::{Cmd, Shell, cmd};

use crate::{debian, guest};

/// The programs that the tests run, with Debian's packages for them.
pub(crate) const TEST_TOOLS: &[(&str, &str)] = &[
    ("fio", "fio"),
    ("losetup", "mount"),
    ("mkfs.ext4", "e2fsprogs"),
    ("mkfs.xfs", "xfsprogs"),
    ("blkdiscard", "util-linux"),
    ("script", "bsdutils"),
    ("strace", "strace"),
    ("sqlite3", "sqlite3"),
    ("git", "git"),
    ("ip", "iproute2"),
    ("nfs-cp", "libnfs-utils"),
];

pub(crate) fn is_root() -> bool {
    rustix::process::geteuid().is_root()
}

pub(crate) fn as_root(shell: &Shell, program: impl AsRef<OsStr>) -> Cmd<'_> {
    if is_root() { shell.cmd(program.as_ref()) } else { shell.cmd("sudo").arg(program) }
}

/// Runs a cargo command that compiles, and returns the executable it made for `target`.
pub(crate) fn built(cargo: Cmd<'_>, target: &str) -> Result<PathBuf> {
    let messages = cargo.arg("--message-format=json-render-diagnostics").read()?;
    let executable = |line: &str| {
        let message: serde_json::Value = serde_json::from_str(line).ok()?;
        let path = message["executable"].as_str()?;
        (message["target"]["name"] == target).then(|| PathBuf::from(path))
    };
    messages.lines().find_map(executable).with_context(|| format!("cargo built no {target}"))
}

pub(crate) fn release_binary(shell: &Shell) -> Result<PathBuf> {
    built(cmd!(shell, "cargo build --release --package iomold"), "iomold")
}

pub(crate) fn agent(shell: &Shell, arguments: &[OsString]) -> Result<()> {
    let mut agent: Command = as_root(shell, release_binary(shell)?).arg("agent").into();
    // Taking this process's place lets signals reach the agent directly.
    let error = agent.args(arguments).current_dir(std::env::current_dir()?).exec();
    Err(error).context("cannot start the agent; it needs root, so install sudo or run as root")
}

pub(crate) fn tests(shell: &Shell) -> Result<()> {
    debian::provide(shell, TEST_TOOLS)?;
    provide_nfs_servers(shell)?;
    provide_duckdb(shell)?;
    let runner = "--config=target.'cfg(all())'.runner=['sudo', '--preserve-env=CI']";
    cmd!(shell, "cargo test --workspace --no-fail-fast")
        .args((!is_root()).then_some(runner))
        .run()?;
    guest::run_tests(shell, None)
}

/// Only unpacked, since installing them would start services that listen on every interface.
pub(crate) fn provide_nfs_servers(shell: &Shell) -> Result<()> {
    const PACKAGES: [&str; 4] = ["nfs-ganesha", "nfs-ganesha-mem", "nfs-kernel-server", "rpcbind"];
    let folder = shell.create_dir("target")?.join("nfs-servers");
    if !folder.exists() && debian::offers(shell, PACKAGES[1])? {
        PACKAGES.iter().try_for_each(|package| debian::install_libraries_of(shell, package))?;
        debian::unpack(shell, &PACKAGES, &folder)?;
    }
    Ok(())
}

/// Into a folder of the build's, where the tests look for it.
fn provide_duckdb(shell: &Shell) -> Result<()> {
    if !shell.path_exists("target/python/duckdb") {
        debian::provide(shell, &[("python3", "python3"), ("pip3", "python3-pip")])?;
        cmd!(shell, "python3 -m pip install --quiet --target target/python duckdb>=1.1,<2")
            .run()?;
    }
    Ok(())
}
