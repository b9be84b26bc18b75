//! Keeps the committed BPF object in step with its source.

use std::{
    fmt::Write,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, ensure};
use object::build::elf::{Builder, SectionData};
use sha2::{Digest, Sha256};
use xshell::{Shell, cmd};

use crate::toolchain::Toolchain;

const OBJECT: &str = "ebpf/probes.o";
const DIGESTS: &str = "ebpf/probes.digest";

pub(crate) fn rebuild(shell: &Shell) -> Result<()> {
    shell.write_file(OBJECT, strip(&compile(shell)?)?)?;
    shell.write_file(DIGESTS, digests(shell)?)?;
    eprintln!("wrote {OBJECT} and {DIGESTS}: commit both");
    Ok(())
}

/// Compilers differ in their output, so this compares digests of the source and not objects.
pub(crate) fn check(shell: &Shell) -> Result<()> {
    ensure!(
        shell.read_file(DIGESTS)? == digests(shell)?,
        "{OBJECT} was not built from the source in ebpf/: run `cargo xtask build-ebpf`"
    );
    compile(shell).map(drop)
}

fn compile(shell: &Shell) -> Result<Vec<u8>> {
    let (root, registry) = (shell.current_dir(), registry_folder(shell)?);
    Toolchain::set_up(shell)?
        .build(shell, &[&root, &registry])
        .args(["--package=iomold-ebpf", "--features=probes", "--profile=bpf"])
        .arg("--target-dir=target/bpf")
        .run()?;
    Ok(shell.read_binary_file("target/bpf/bpfel-unknown-none/bpf/probes")?)
}

/// The folder that cargo unpacks downloaded crates into.
fn registry_folder(shell: &Shell) -> Result<PathBuf> {
    let metadata = cmd!(shell, "cargo metadata --format-version=1 --all-features").read()?;
    let metadata: serde_json::Value = serde_json::from_str(&metadata)?;
    let mut packages = metadata["packages"].as_array().into_iter().flatten();
    let manifest = packages.find(|package| package["name"] == "aya-ebpf");
    let manifest = manifest.and_then(|package| package["manifest_path"].as_str());
    let folder = manifest.and_then(|path| Path::new(path).ancestors().nth(2));
    Ok(folder.context("cargo does not say where aya-ebpf is")?.to_owned())
}

/// Drops DWARF, which was needed only to derive the BTF.
fn strip(object: &[u8]) -> Result<Vec<u8>> {
    let mut elf = Builder::read(object)?;
    for section in &mut elf.sections {
        section.delete =
            section.name.starts_with(b".debug") || section.name.starts_with(b".rel.debug");
    }
    elf.delete_orphans();
    // LLVM keeps section names among the symbols' strings; this writer wants them apart.
    let names = elf.sections.add();
    names.name = b".shstrtab"[..].into();
    names.sh_type = object::elf::SHT_STRTAB;
    names.data = SectionData::SectionString;
    let mut stripped = Vec::new();
    elf.write(&mut stripped)?;
    Ok(stripped)
}

fn digests(shell: &Shell) -> Result<String> {
    let mut files = vec![shell.current_dir().join("ebpf/Cargo.toml")];
    collect_files(shell, Path::new("ebpf/src"), &mut files)?;
    let mut source = Sha256::new();
    for file in files {
        let content = shell.read_binary_file(&file)?;
        let name = file.strip_prefix(shell.current_dir())?;
        source.update(format!("{} {}\n", name.display(), content.len()));
        source.update(content);
    }
    let object = Sha256::digest(shell.read_binary_file(OBJECT)?);
    Ok(format!("source {}\nobject {}\n", hex(&source.finalize()), hex(&object)))
}

fn collect_files(shell: &Shell, folder: &Path, files: &mut Vec<PathBuf>) -> Result<()> {
    for path in shell.read_dir(folder)? {
        if path.is_dir() {
            collect_files(shell, &path, files)?;
        } else if path.extension().is_some_and(|extension| extension == "rs") {
            files.push(path);
        }
    }
    Ok(())
}

fn hex(bytes: &[u8]) -> String {
    bytes.iter().fold(String::new(), |mut text, byte| {
        let _ = write!(text, "{byte:02x}");
        text
    })
}
