//! Writing models and traces, and guarding what outputs would replace.

mod model;
mod trace;

use std::{
    fs::{self, File},
    io::Read,
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
};

use anyhow::{Result, bail, ensure};
use iomold_model::Model;

pub(crate) use self::{model::ModelFile, trace::TraceOutput};

/// What cannot be made again once it is gone.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Recording {
    Model,
    Trace,
}

/// Refuses to replace a model or a `.iot` with anything but one of its own kind, which is `written`.
pub(crate) fn ensure_no_recording(output: &Path, written: Option<Recording>) -> Result<()> {
    let mut head = [0; 4];
    // Reading a pipe or a device could block, or take what is meant for another reader.
    if !output.is_file()
        || File::open(output).and_then(|mut old| old.read_exact(&mut head)).is_err()
    {
        return Ok(());
    }
    let (found, name) = match &head {
        _ if Model::is_file_start(&head) => (Recording::Model, "a model"),
        b"\x89IOT" => (Recording::Trace, "a trace"),
        _ => return Ok(()),
    };
    if written != Some(found) {
        bail!(
            "{} is {name}, and would be overwritten; choose another output, or remove it first",
            output.display()
        );
    }
    Ok(())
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
