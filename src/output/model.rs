//! Writing a model.

use std::{
    fs::File,
    io::{self, Write},
    os::unix::fs::FileExt,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, anyhow};
use iomold_doubts::Doubts;
use iomold_model::Model;
use iomold_trace::AtomicFile;
use iomold_units as units;
use rustix::{fs::FallocateFlags, io::Errno};

use super::{Recording, ensure_no_recording};
use crate::terminal;

/// The room to keep for a model: enough for nearly any, or else enough for most.
const RESERVES: [u64; 2] = [8 << 20, 128 << 10];

/// A place for a model, checked before the work starts and not after an hour of it.
pub(crate) struct ModelFile<'a>(&'a Path);

/// A place for the model of a capture, which cannot be made again.
pub(crate) struct ReservedModelFile<'a> {
    file: ModelFile<'a>,
    /// A nameless file beside it, which holds the room. Absent for a pipe or a device.
    reserve: Option<File>,
}

impl<'a> ModelFile<'a> {
    pub(crate) fn at(path: &'a Path) -> Result<Self> {
        let file = Self(path);
        ensure_no_recording(path, Some(Recording::Model))?;
        AtomicFile::check(path).with_context(|| file.failure())?;
        Ok(file)
    }

    /// Also warns of the model's doubts.
    pub(crate) fn write(self, model: &Model) -> Result<()> {
        terminal::warn_of(&Doubts::of_model(model));
        self.write_bytes(&model.to_bytes().with_context(|| self.failure())?)
    }

    /// Takes room on the disk now, so that what fills the disk meanwhile cannot cost the model.
    pub(crate) fn reserve(self) -> Result<ReservedModelFile<'a>> {
        let is_stream = self.0.exists() && !self.0.is_file();
        let reserve = if is_stream { Ok(None) } else { reserve_beside(self.0).map(Some) };
        Ok(ReservedModelFile { reserve: reserve.with_context(|| self.failure())?, file: self })
    }

    fn write_bytes(&self, bytes: &[u8]) -> Result<()> {
        AtomicFile::write(self.0, bytes).with_context(|| self.failure())?;
        tracing::info!("wrote {} ({})", self.0.display(), units::bytes(bytes.len() as u64));
        Ok(())
    }

    fn failure(&self) -> String {
        format!("cannot write the model to {}", self.0.display())
    }
}

impl ReservedModelFile<'_> {
    /// If that fails, the model goes to a temporary folder, and the error says where.
    pub(crate) fn write(self, model: &Model) -> Result<()> {
        let bytes = model.to_bytes().with_context(|| self.file.failure())?;
        if let Some(reserve) = self.reserve {
            // Some file systems hand out freed room only after a commit.
            let _ = reserve.set_len(0).and_then(|()| reserve.sync_all());
        }
        let Err(error) = self.file.write_bytes(&bytes) else { return Ok(()) };
        let folders = [std::env::temp_dir(), "/var/tmp".into(), "/dev/shm".into()];
        match folders.iter().find_map(|folder| rescue(&bytes, folder).ok()) {
            Some(path) => Err(anyhow!("{error:#}; it is saved as {} instead", path.display())),
            None => Err(error),
        }
    }
}

fn reserve_beside(path: &Path) -> io::Result<File> {
    let path = path.canonicalize().or_else(|_| std::path::absolute(path))?;
    let file = tempfile::tempfile_in(path.parent().unwrap_or(&path))?;
    let [ample, least] = RESERVES;
    allocate(&file, ample).or_else(|_| allocate(&file, least))?;
    // The capture has not begun, so this is when the file system should note it.
    file.sync_all()?;
    Ok(file)
}

fn allocate(file: &File, bytes: u64) -> io::Result<()> {
    file.set_len(0)?;
    match rustix::fs::fallocate(file, FallocateFlags::empty(), 0, bytes) {
        Err(Errno::OPNOTSUPP) => file.write_all_at(&vec![0; bytes as usize], 0),
        outcome => Ok(outcome?),
    }
}

fn rescue(bytes: &[u8], folder: &Path) -> io::Result<PathBuf> {
    let mut file = tempfile::Builder::new().prefix("iomold-").suffix(".iom").tempfile_in(folder)?;
    file.write_all(bytes)?;
    file.as_file().sync_all()?;
    Ok(file.keep()?.1)
}
