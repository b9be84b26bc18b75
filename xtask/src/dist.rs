//! The tarball and the `.deb`. Both hold one tree, which the first has under a prefix of any name.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use xshell::{Shell, cmd};

use crate::{debian, run};

const VERSION: &str = env!("CARGO_PKG_VERSION");
const DAEMONS: [&str; 2] = ["agent", "collector"];
const COMPLETIONS: [(&str, &str); 3] = [
    ("bash", "bash-completion/completions/iomold"),
    ("zsh", "zsh/vendor-completions/_iomold"),
    ("fish", "fish/vendor_completions.d/iomold.fish"),
];

pub(crate) fn build(shell: &Shell, iomold: Option<PathBuf>) -> Result<()> {
    let iomold =
        iomold.map_or_else(|| run::release_binary(shell), |path| Ok(std::path::absolute(path)?))?;
    let (dist, staging) = (shell.create_dir("target/dist")?, shell.create_temp_dir()?);
    let root = staging.path().join("root");
    lay_out(shell, &iomold, &root.join("usr"))?;

    let name = format!("iomold-{VERSION}-{}-linux", std::env::consts::ARCH);
    let (tarball, rename) = (dist.join(format!("{name}.tar.gz")), format!("s,^usr,{name},"));
    cmd!(shell, "tar --create --gzip --file {tarball} --owner=0 --group=0 --sort=name")
        .args(["--transform", &rename, "--directory"])
        .arg(&root)
        .arg("usr")
        .quiet()
        .run()?;
    println!("{}", tarball.display());
    pack_deb(shell, staging.path(), &dist)
}

fn lay_out(shell: &Shell, iomold: &Path, prefix: &Path) -> Result<()> {
    let copy = |from: &str, folder: &str| -> Result<()> {
        Ok(shell.copy_file(from, shell.create_dir(prefix.join(folder))?)?)
    };
    let bin = shell.create_dir(prefix.join("bin"))?;
    cmd!(shell, "install --strip {iomold} {bin}/iomold").quiet().run()?;
    for daemon in DAEMONS {
        copy(&format!("packaging/iomold-{daemon}.service"), "lib/systemd/system")?;
        copy(&format!("packaging/{daemon}.toml"), "share/doc/iomold/examples")?;
    }
    copy("packaging/iomold.conf", "lib/sysusers.d")?;
    for file in ["README.md", "LICENSE-APACHE", "LICENSE-MIT", "ebpf/LICENSE-GPL"] {
        copy(file, "share/doc/iomold")?;
    }
    cmd!(shell, "cp --recursive docs {prefix}/share/doc/iomold").quiet().run()?;

    for (name, path) in COMPLETIONS {
        let script = cmd!(shell, "{iomold} completions {name}").output()?.stdout;
        shell.write_file(prefix.join("share").join(path), script)?;
    }
    let pages = shell.create_dir(prefix.join("share/man/man1"))?;
    cmd!(shell, "{iomold} man-pages {pages}").quiet().run()?;
    cmd!(shell, "gzip -9 --no-name --recursive {pages}").quiet().run()?;
    // Whatever the builder's umask.
    Ok(cmd!(shell, "chmod --recursive u=rwX,go=rX {prefix}").quiet().run()?)
}

fn pack_deb(shell: &Shell, staging: &Path, dist: &Path) -> Result<()> {
    debian::provide(shell, &[("dpkg-shlibdeps", "dpkg-dev")]).context("cannot build the .deb")?;
    let packaging = shell.current_dir().join("packaging");
    let _inside = shell.push_dir(staging);
    shell.create_dir("root/etc/iomold")?;
    for daemon in DAEMONS {
        shell.copy_file(packaging.join(format!("{daemon}.toml")), "root/etc/iomold")?;
    }
    let kib = cmd!(shell, "du --summarize --apparent-size -k root").read()?;
    cmd!(shell, "cp --recursive {packaging}/debian root/DEBIAN").quiet().run()?;

    // It wants to be in a source package.
    shell.write_file("debian/control", "")?;
    let libraries = cmd!(shell, "dpkg-shlibdeps -O root/usr/bin/iomold").ignore_stderr().read()?;
    let libraries = libraries.strip_prefix("shlibs:Depends=").context("no libraries were found")?;
    let architecture = cmd!(shell, "dpkg --print-architecture").read()?;
    let control = shell.read_file("root/DEBIAN/control")?;
    let control = format!(
        "{control}Version: {VERSION}\nArchitecture: {architecture}\nDepends: {libraries}\nInstalled-Size: {}\n",
        kib.split_whitespace().next().unwrap_or_default()
    );
    shell.write_file("root/DEBIAN/control", control)?;
    cmd!(shell, "chmod --recursive u=rwX,go=rX root").quiet().run()?;

    let deb = dist.join(format!("iomold_{VERSION}_{architecture}.deb"));
    cmd!(shell, "dpkg-deb --root-owner-group --build root {deb}").quiet().ignore_stdout().run()?;
    println!("{}", deb.display());
    Ok(())
}
