use std::{
    fmt::Write as _,
    fs,
    process::{Command, Output},
};

use serde_json::Value;
use tempfile::TempDir;

/// A folder that holds `t.csv`: 600 requests over 0.6 s, a third of them writes.
pub(crate) struct Folder(pub(crate) TempDir);

impl Folder {
    pub(crate) fn new() -> Self {
        let mut trace = "time_ns,op,offset,size,latency_ns,flags,process\n".to_owned();
        for i in 0..600_u64 {
            let (op, size, latency, flags) = if i % 3 == 0 {
                ("write", 8192, "", "sync+fua")
            } else {
                ("read", 4096, "50000", "")
            };
            writeln!(
                trace,
                "{},{op},{},{size},{latency},{flags},'=1+1",
                i * 1_000_000,
                i * 7919 % 1000 * 8192
            )
            .unwrap();
        }
        let folder = Self(tempfile::tempdir().unwrap());
        fs::write(folder.0.path().join("t.csv"), trace).unwrap();
        folder
    }

    /// Runs a shell command in which `iomold` is the binary under test.
    pub(crate) fn try_run(&self, script: &str) -> Output {
        let mut shell = Command::new("sh");
        shell.arg("-c").arg(format!("set -e; iomold() {{ \"$IOMOLD\" \"$@\"; }}; {script}"));
        shell.env("IOMOLD", env!("CARGO_BIN_EXE_iomold")).current_dir(&self.0).output().unwrap()
    }

    #[track_caller]
    pub(crate) fn run(&self, script: &str) -> String {
        let output = self.try_run(script);
        assert!(output.status.success(), "{script}: {}", String::from_utf8_lossy(&output.stderr));
        String::from_utf8(output.stdout).unwrap()
    }

    #[track_caller]
    pub(crate) fn json(&self, script: &str) -> Value {
        serde_json::from_str(&self.run(script)).unwrap()
    }

    /// Whether a program that `cargo xtask test` provides is there. In CI it must be.
    pub(crate) fn has(&self, check: &str) -> bool {
        let is_there = self.try_run(check).status.success();
        if !is_there {
            assert!(std::env::var_os("CI").is_none(), "`{check}` fails");
            let note = format!("SKIPPED a test, because `{check}` fails; run `cargo xtask test`\n");
            std::io::Write::write_all(&mut std::io::stderr(), note.as_bytes()).unwrap();
        }
        is_there
    }

    /// Runs a script that must exit with `code` and say `message`.
    #[track_caller]
    pub(crate) fn refuses(&self, script: &str, code: i32, message: &str) {
        let output = self.try_run(script);
        let said = String::from_utf8_lossy(&output.stderr);
        assert!(output.status.code() == Some(code) && said.contains(message), "{script}: {said}");
    }
}
