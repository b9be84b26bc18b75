use std::{fs, path::PathBuf};

use anyhow::{Context, Result, ensure};
use iomold_doubts::Doubts;
use iomold_export::Tool;
use iomold_trace::AtomicFile;
use iomold_units as units;

use crate::{input::ModelInput, terminal};

#[derive(clap::Args)]
pub(crate) struct Export {
    /// The model to describe, or - for stdin
    model: PathBuf,

    /// The benchmark to write for
    #[arg(long, value_name = "TOOL")]
    to: Target,

    /// The folder to write into; it is made if need be
    #[arg(short, long, value_name = "DIR")]
    output: PathBuf,

    /// The most steps of steady load to cut each stream's timeline into
    #[arg(long, value_name = "N", default_value_t = 32, value_parser = clap::value_parser!(u16).range(1..=256))]
    steps: u16,

    /// The size of the target's sectors, in bytes [default: 4096, unless the model has smaller requests]
    #[arg(long, value_name = "BYTES", value_parser = sector_size)]
    sector_size: Option<u64>,

    #[command(flatten)]
    input: ModelInput,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Target {
    Fio,
    Filebench,
    Iozone,
}

fn sector_size(text: &str) -> Result<u64, &'static str> {
    let is_possible = |bytes: &u64| bytes.is_power_of_two() && (512..=65_536).contains(bytes);
    text.parse()
        .ok()
        .filter(is_possible)
        .ok_or("give a power of two from 512 to 65536, such as 4096")
}

impl Export {
    pub(crate) fn run(self) -> Result<()> {
        let (tool, name) = match self.to {
            Target::Fio => (Tool::Fio, "fio"),
            Target::Filebench => (Tool::Filebench, "Filebench"),
            Target::Iozone => (Tool::Iozone, "IOzone"),
        };
        let model = self.input.read(&self.model)?;
        let export =
            iomold_export::Export::for_sectors(&model, tool, self.steps.into(), self.sector_size);
        ensure!(
            !export.files.is_empty(),
            "{} holds no request that {name} can issue; syscalls and NFS go to Filebench only",
            self.model.display()
        );
        fs::create_dir_all(&self.output)
            .with_context(|| format!("cannot make {}", self.output.display()))?;
        for file in &export.files {
            let path = self.output.join(&file.name);
            AtomicFile::write(&path, file.text.as_bytes())
                .with_context(|| format!("cannot write {}", path.display()))?;
        }
        let files = units::counted(export.files.len() as u64, "file", "files");
        tracing::info!(
            "wrote {files} to {}; the top of each says how to run it",
            self.output.display()
        );
        terminal::print(format_args!("{name} cannot express:\n"))?;
        for what in &export.omissions {
            terminal::print(format_args!("  - {what}\n"))?;
        }
        terminal::print(Doubts::of_model(&model))
    }
}
