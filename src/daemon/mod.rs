//! What the commands of a fleet share.

mod archiving;
pub(crate) mod config;
mod connecting;
pub(crate) mod metrics;

use std::{fs::File, io::Read, path::Path};

use anyhow::{Context, Result, ensure};

pub(crate) use self::{
    archiving::{ArchiveArguments, DEFAULT_STORE},
    connecting::{ConnectionArguments, refusal},
};

/// A file of settings or secrets, in whichever Unicode encoding its editor chose.
pub(crate) fn read_text(path: &Path) -> Result<String> {
    const MAX_BYTES: u64 = 16 << 20;

    let read = || {
        let mut bytes = Vec::new();
        File::open(path)?.take(MAX_BYTES + 1).read_to_end(&mut bytes)?;
        ensure!(bytes.len() as u64 <= MAX_BYTES, "it is over 16 MiB");
        let (text, _, is_malformed) = encoding_rs::UTF_8.decode(&bytes);
        ensure!(!is_malformed, "it is not text; save it as UTF-8");
        Ok(text.into_owned())
    };
    read().with_context(|| format!("cannot read {}", path.display()))
}

/// A certificate or key. TLS libraries take a file of anything else for an empty list.
pub(crate) fn read_pem(path: &Path) -> Result<String> {
    let text = read_text(path)?;
    ensure!(text.contains("-----BEGIN "), "{} is not in PEM format", path.display());
    Ok(text)
}

/// Runs a client's work to its end.
pub(crate) fn block_on<T>(work: impl Future<Output = Result<T>>) -> Result<T> {
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(work)
}
