//! A Rust compiler for BPF and a linker to match, kept under `target/`.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use xshell::{Cmd, Shell, cmd};

use crate::debian;

const LINKER: &str = "bpf-linker@0.13.0";
const DEBIAN_CORE: &str = "libstd-rust-web-dev-bpf";

pub(crate) struct Toolchain {
    home: PathBuf,
    sysroot: PathBuf,
    libraries: PathBuf,
    builds_core: bool,
}

impl Toolchain {
    /// Uses the caller's own compiler if it has or can get `rust-src`, and Debian's otherwise.
    pub(crate) fn set_up(shell: &Shell) -> Result<Self> {
        let home = shell.create_dir("target/bpf-toolchain")?;
        let own = PathBuf::from(cmd!(shell, "rustc --print sysroot").read()?);
        let has_source = own.join("lib/rustlib/src/rust/library/core").exists();
        let unpacked = home.join("debian");

        let toolchain = if unpacked.exists() || !has_source && debian::offers(shell, DEBIAN_CORE)? {
            if !unpacked.exists() {
                unpack_debian_compiler(shell, &unpacked)?;
            }
            let libraries = unpacked.join(format!("usr/lib/{}-linux-gnu", std::env::consts::ARCH));
            Self { home, sysroot: unpacked.join("usr"), libraries, builds_core: false }
        } else {
            if !has_source {
                cmd!(shell, "rustup component add rust-src").run()?;
            }
            Self { home, libraries: own.join("lib"), sysroot: own, builds_core: true }
        };
        if !toolchain.linker().exists() {
            toolchain.install_linker(shell)?;
        }
        Ok(toolchain)
    }

    fn linker(&self) -> PathBuf {
        self.home.join("bin/bpf-linker")
    }

    fn rustc(&self) -> PathBuf {
        self.sysroot.join("bin/rustc")
    }

    /// Links against the compiler's own LLVM, so that the two read the same bitcode.
    fn install_linker(&self, shell: &Shell) -> Result<()> {
        let (home, rustc) = (&self.home, self.rustc());
        let version = cmd!(shell, "{rustc} -vV").env("LD_LIBRARY_PATH", &self.libraries).read()?;
        let major = version
            .lines()
            .find_map(|line| line.strip_prefix("LLVM version: ")?.split('.').next())
            .context("rustc does not name its LLVM")?;
        let prefix = format!("libLLVM.so.{major}.");
        let is_llvm = |path: &PathBuf| {
            path.file_name().is_some_and(|name| name.to_string_lossy().starts_with(&prefix))
        };
        let llvm = shell.read_dir(&self.libraries)?.into_iter().find(is_llvm);
        let llvm = llvm.with_context(|| format!("no {prefix}* in {}", self.libraries.display()))?;

        let links = shell.create_dir(home.join("llvm/lib"))?;
        cmd!(shell, "ln -sf {llvm} {links}/libLLVM.so").quiet().run()?;
        cmd!(shell, "ln -sf {llvm} {links}/").quiet().run()?;
        cmd!(shell, "cargo install {LINKER} --locked --root {home} --no-default-features")
            .arg(format!("--features=llvm-{major}"))
            .env("LLVM_PREFIX", home.join("llvm"))
            .run()?;
        Ok(())
    }

    /// `cargo build` for the BPF target.
    pub(crate) fn build<'a>(&self, shell: &'a Shell, sources: &[&Path]) -> Cmd<'a> {
        let mut flags = vec![
            format!("--sysroot={}", self.sysroot.display()),
            format!("-Clinker={}", self.linker().display()),
            "-Clink-arg=--btf".to_owned(),
            // Otherwise every small `memset` is a call to a loop over bytes.
            "-Clink-arg=--disable-expand-memcpy-in-order".to_owned(),
            "-Ctarget-cpu=v3".to_owned(),
            "-Dwarnings".to_owned(),
        ];
        // The object is committed, so it must not name the builder's folders.
        flags.extend(sources.iter().map(|path| format!("--remap-path-prefix={}=", path.display())));
        cmd!(shell, "cargo build --target bpfel-unknown-none")
            .args(self.builds_core.then_some("-Zbuild-std=core"))
            .env("RUSTC", self.rustc())
            .env("RUSTC_BOOTSTRAP", "1")
            .env("LD_LIBRARY_PATH", &self.libraries)
            .env("CARGO_ENCODED_RUSTFLAGS", flags.join("\x1f"))
    }
}

fn unpack_debian_compiler(shell: &Shell, folder: &Path) -> Result<()> {
    let runtime = debian::dependency(shell, "libstd-rust-web-dev", "libstd-rust-web-")?;
    let llvm = debian::dependency(shell, &runtime, "libllvm")?;
    debian::install_libraries_of(shell, &llvm)?;
    debian::unpack(
        shell,
        &["rustc-web", "libstd-rust-web-dev", DEBIAN_CORE, &runtime, &llvm],
        folder,
    )
}
