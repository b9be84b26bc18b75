//! Debian's packages: installed, or only unpacked into a folder.

use std::{path::Path, sync::OnceLock};

use anyhow::{Context, Result, ensure};
use xshell::{Shell, cmd};

use crate::run::as_root;

pub(crate) fn has_program(name: &str) -> bool {
    let path = std::env::var_os("PATH").unwrap_or_default();
    std::env::split_paths(&path)
        .chain(["/usr/sbin".into(), "/sbin".into()])
        .any(|folder| folder.join(name).is_file())
}

/// Installs the packages whose programs are missing, from `(program, package)` pairs.
pub(crate) fn provide(shell: &Shell, needs: &[(&str, &str)]) -> Result<()> {
    let missing: Vec<&str> =
        needs.iter().filter(|(program, _)| !has_program(program)).map(|need| need.1).collect();
    ensure!(
        missing.is_empty() || has_program("apt-get"),
        "install these with your package manager (Debian's names): {}",
        missing.join(" ")
    );
    install(shell, &missing)
}

fn install(shell: &Shell, packages: &[&str]) -> Result<()> {
    if !packages.is_empty() {
        refresh(shell)?;
        as_root(shell, "env")
            .args(["DEBIAN_FRONTEND=noninteractive", "apt-get", "install", "-qq"])
            .args(["--no-install-recommends", "--no-remove"])
            .args(packages)
            .ignore_stdout()
            .run()?;
    }
    Ok(())
}

fn refresh(shell: &Shell) -> Result<()> {
    static DONE: OnceLock<()> = OnceLock::new();
    if DONE.set(()).is_ok() {
        as_root(shell, "apt-get").args(["update", "-qq"]).run()?;
    }
    Ok(())
}

/// Whether this machine's package sources have `package`.
pub(crate) fn offers(shell: &Shell, package: &str) -> Result<bool> {
    if !has_program("apt-get") {
        return Ok(false);
    }
    refresh(shell)?;
    let found = cmd!(shell, "apt-cache show {package}").ignore_status().output()?;
    Ok(!found.stdout.is_empty())
}

/// The direct dependencies of `package` whose names start with `prefix`.
pub(crate) fn dependencies(shell: &Shell, package: &str, prefix: &str) -> Result<Vec<String>> {
    let listing = cmd!(shell, "apt-cache depends {package}").read()?;
    let names = listing.lines().filter_map(|line| line.trim().strip_prefix("Depends: "));
    Ok(names.filter(|name| name.starts_with(prefix)).map(str::to_owned).collect())
}

pub(crate) fn dependency(shell: &Shell, package: &str, prefix: &str) -> Result<String> {
    dependencies(shell, package, prefix)?
        .pop()
        .with_context(|| format!("{package} depends on nothing named {prefix}*"))
}

/// Installs the shared libraries that `package` needs in order to run unpacked.
pub(crate) fn install_libraries_of(shell: &Shell, package: &str) -> Result<()> {
    let libraries = dependencies(shell, package, "lib")?;
    let is_missing = |name: &&str| cmd!(shell, "dpkg -s {name}").ignore_stderr().read().is_err();
    let missing: Vec<&str> = libraries.iter().map(String::as_str).filter(is_missing).collect();
    install(shell, &missing)
}

/// Unpacks `packages` into `folder`, which appears whole or not at all.
pub(crate) fn unpack(shell: &Shell, packages: &[&str], folder: &Path) -> Result<()> {
    unpack_with(shell, &[], packages, folder)
}

/// As [`unpack`], from another release on the same mirror. The machine's own lists stay as they are.
pub(crate) fn unpack_from(
    shell: &Shell,
    release: &str,
    packages: &[&str],
    folder: &Path,
) -> Result<()> {
    refresh(shell)?;
    let mirrors =
        cmd!(shell, "apt-get indextargets --format '$(REPO_URI)' 'Label: Debian'").read()?;
    let mirror = mirrors.lines().next().context("this machine has no Debian mirror")?;
    let state = shell.create_temp_dir()?;
    shell.write_file(
        state.path().join("sources.list"),
        format!("deb {mirror} {release} main non-free\n"),
    )?;
    shell.create_dir(state.path().join("lists/partial"))?;
    let options = [
        "Dir::Etc::SourceList=/sources.list",
        "Dir::Etc::SourceParts=/lists/partial",
        "Dir::State::Lists=/lists",
        "Dir::Cache=/",
    ]
    .map(|option| format!("-o{}", option.replace('=', &format!("={}", state.path().display()))));
    cmd!(shell, "apt-get update -qq -o APT::Sandbox::User=root").args(&options).run()?;
    unpack_with(shell, &options, packages, folder)
}

fn unpack_with(shell: &Shell, options: &[String], packages: &[&str], folder: &Path) -> Result<()> {
    let staging = folder.with_added_extension("partial");
    shell.remove_path(&staging)?;
    shell.create_dir(&staging)?;
    let downloads = shell.create_temp_dir()?;
    let _inside = shell.push_dir(downloads.path());
    // As root, apt would warn that its own unprivileged user cannot write here.
    cmd!(shell, "apt-get download -qq -o APT::Sandbox::User=root {options...} {packages...}")
        .run()?;
    for archive in shell.read_dir(".")? {
        cmd!(shell, "dpkg-deb --extract {archive} {staging}").quiet().run()?;
    }
    Ok(std::fs::rename(staging, folder)?)
}
