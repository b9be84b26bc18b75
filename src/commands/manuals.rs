//! What a package installs beside the binary, made from the same definitions as `--help`.

use std::path::Path;

use anyhow::{Context, Result};
use clap::CommandFactory;
use clap_complete::Shell;

use crate::{Arguments, terminal};

pub(super) fn print_completions(shell: Shell) -> Result<()> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Arguments::command(), "iomold", &mut script);
    terminal::print(String::from_utf8_lossy(&script))
}

pub(super) fn write_man_pages(folder: &Path) -> Result<()> {
    clap_mangen::generate_to(Arguments::command(), folder)
        .with_context(|| format!("cannot write the pages to {}", folder.display()))
}
