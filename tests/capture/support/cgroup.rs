use std::{
    fs,
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
};

use super::run;

pub(crate) struct Cgroup(pub(crate) PathBuf);

impl Cgroup {
    pub(crate) fn root() -> PathBuf {
        run!("findmnt", "--first-only", "--noheadings", "--types=cgroup2", "--output=TARGET").into()
    }

    pub(crate) fn new(parent: &Path, name: &str) -> Self {
        let path = parent.join(format!("iomold-test-{}-{name}", std::process::id()));
        fs::create_dir(&path).unwrap();
        Self(path)
    }

    pub(crate) fn id(&self) -> u64 {
        fs::metadata(&self.0).unwrap().ino()
    }
}

impl Drop for Cgroup {
    fn drop(&mut self) {
        let _ = fs::remove_dir(&self.0);
    }
}
