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
    ("mkfs.btrfs", "btrfs-progs"),
    ("blkdiscard", "util-linux"),
    ("script", "bsdutils"),
    ("strace", "strace"),
    ("sqlite3", "sqlite3"),
    ("git", "git"),
    ("ip", "iproute2"),
    ("nfs-cp", "libnfs-utils"),
];

/// DuckDB reads the Parquet files, and the rest make a gRPC client.
#[expect(clippy::doc_markdown, reason = "it is a name")]
pub(crate) const PYTHON_PACKAGES: &[&str] = &[
    "duckdb>=1.1,<2",
    "grpcio-tools>=1.60,<2",
    "grpcio-health-checking>=1.60,<2",
    "grpcio-reflection>=1.60,<2",
    "zstandard>=0.22,<1",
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
    debian::provide(shell, &[("chromium", "chromium")])?;
    provide_nfs_servers(shell)?;
    provide_python(shell, "python", PYTHON_PACKAGES)?;
    provide_fleet_tools(shell)?;
    provide_iozone(shell)?;
    let runner = "--config=target.'cfg(all())'.runner=['sudo', '--preserve-env=CI']";
    cmd!(shell, "cargo test --workspace --no-fail-fast")
        .args((!is_root()).then_some(runner))
        .run()?;
    guest::run_tests(shell, None)
}

pub(crate) fn check_page(shell: &Shell) -> Result<()> {
    debian::provide(shell, &[("tsc", "node-typescript")])?;
    Ok(cmd!(shell, "tsc --project crates/analysis/src/report/page").run()?)
}

pub(crate) fn check_arm64(shell: &Shell) -> Result<()> {
    const TARGET: &str = "aarch64-unknown-linux-gnu";
    debian::provide(shell, &[("aarch64-linux-gnu-gcc", "crossbuild-essential-arm64")])?;
    cmd!(shell, "rustup target add {TARGET}").run()?;
    Ok(cmd!(shell, "cargo check --locked --package iomold --target {TARGET}").run()?)
}

/// Only unpacked, since installing them would start services that listen on every interface.
pub(crate) fn provide_nfs_servers(shell: &Shell) -> Result<()> {
    const PACKAGES: [&str; 4] = ["nfs-ganesha", "nfs-ganesha-mem", "nfs-kernel-server", "rpcbind"];
    let folder = shell.create_dir("target")?.join("nfs-servers");
    if !folder.exists() && debian::offers(shell, PACKAGES[1])? {
        for package in &PACKAGES {
            debian::install_libraries_of(shell, package)?;
        }
        debian::unpack(shell, &PACKAGES, &folder)?;
    }
    Ok(())
}

/// Debian has it in `non-free`, which most machines' sources leave out.
fn provide_iozone(shell: &Shell) -> Result<()> {
    let folder = shell.create_dir("target")?.join("iozone");
    if !folder.exists() && debian::has_program("apt-get") {
        debian::unpack_from(shell, "bookworm", &["iozone3"], &folder)?;
    }
    Ok(())
}

/// Into a folder under `target`, where the tests look for them. Returns that.
pub(crate) fn provide_python(shell: &Shell, folder: &str, packages: &[&str]) -> Result<PathBuf> {
    let folder = shell.create_dir("target")?.join(folder);
    let (list, wanted) = (folder.join("packages"), packages.join("\n"));
    if shell.read_file(&list).ok().as_ref() != Some(&wanted) {
        debian::provide(shell, &[("python3", "python3"), ("pip3", "python3-pip")])?;
        shell.remove_path(&folder)?;
        cmd!(shell, "python3 -m pip install --quiet --target {folder} {packages...}").run()?;
        shell.write_file(list, wanted)?;
    }
    Ok(folder)
}

fn provide_fleet_tools(shell: &Shell) -> Result<()> {
    debian::provide(shell, &[("openssl", "openssl"), ("faketime", "faketime")])?;
    if !shell.path_exists("target/tools/bin/s3s-fs") {
        // Later releases need a newer compiler than `rust-version`.
        cmd!(shell, "cargo install --quiet --debug --locked s3s-fs@0.14.1 --features binary --root target/tools")
            .env("CARGO_PROFILE_DEV_DEBUG", "false")
            .run()?;
    }
    Ok(())
}
