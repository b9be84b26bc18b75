//! Writing models, and guarding what outputs would replace.

use std::{
    fs,
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, ensure};
use iomold_analysis::units;
use iomold_model::Model;
use iomold_trace::AtomicFile;

/// A place for a model, checked before the work starts and not after an hour of it.
pub(crate) struct ModelFile<'a>(&'a Path);

impl<'a> ModelFile<'a> {
    pub(crate) fn at(path: &'a Path) -> Result<Self> {
        let file = Self(path);
        AtomicFile::check(path).with_context(|| file.failure())?;
        Ok(file)
    }

    pub(crate) fn write(self, model: &Model) -> Result<()> {
        let bytes = model.to_bytes().with_context(|| self.failure())?;
        AtomicFile::write(self.0, &bytes).with_context(|| self.failure())?;
        tracing::info!("wrote {} ({})", self.0.display(), units::bytes(bytes.len() as u64));
        Ok(())
    }

    fn failure(&self) -> String {
        format!("cannot write the model to {}", self.0.display())
    }
}

pub(crate) fn ensure_distinct(output: &Path, others: &[PathBuf]) -> Result<()> {
    let identity = |path: &Path| {
        fs::metadata(path)
            .ok()
            .filter(fs::Metadata::is_file)
            .map(|found| (found.dev(), found.ino()))
    };
    let is_same = |other: &PathBuf| {
        output == other && output != "-"
            || identity(other).is_some_and(|other| Some(other) == identity(output))
    };
    ensure!(
        !others.iter().any(is_same),
        "{} is named twice, and would be overwritten; choose another output",
        output.display()
    );
    Ok(())
}
