//! Exports, run by the real benchmarks on loop devices while they are recorded. It needs root.
//!
//! It is a program of its own because no other test may compete with it for the processors.

#![expect(clippy::unwrap_used, reason = "a test's helpers fail by panicking too")]

mod fio;
mod iozone;
#[path = "../capture/support/mod.rs"]
#[allow(dead_code, unused_imports, reason = "this needs only a part")]
mod support;

use std::{
    path::Path,
    process::Command,
    sync::{Mutex, MutexGuard, PoisonError},
};

use serde_json::Value;
use support::{binary::IOMOLD, *};

/// Nor may these compete with each other.
fn take_turn() -> MutexGuard<'static, ()> {
    static TURN: Mutex<()> = Mutex::new(());
    TURN.lock().unwrap_or_else(PoisonError::into_inner)
}

fn iomold(folder: &Path, arguments: &str) -> Command {
    let mut command = Command::new(IOMOLD);
    command.current_dir(folder).args(arguments.split(' '));
    command
}

fn json(folder: &Path, arguments: &str) -> Value {
    serde_json::from_str(&output_of(iomold(folder, arguments).arg("--json"))).unwrap()
}

/// From the summary of the first stream. What it lacks is zero.
fn figure(summary: &Value, pointer: &str) -> f64 {
    summary["streams"][0].pointer(pointer).and_then(Value::as_f64).unwrap_or(0.0)
}

/// Records SQLite on `kind` of file system as `db.iom`: a few seconds of small transactions, and of
/// reads from a cold cache.
#[expect(clippy::doc_markdown, reason = "it is a name")]
fn record_database(folder: &Path, kind: &str) {
    let device = LoopDevice::new();
    let mount = Mount::formatted(kind, &device.path);
    let script = r#"sqlite3 db 'create table t (k integer primary key, v)'
        for round in $(seq 150); do
            sqlite3 db "insert into t (v) values (randomblob(9000)); select length(v) from t where k = $round / 2"
            dd if=db iflag=nocache count=0 status=none; sleep 0.02
        done"#;
    let mut record = iomold(mount.path(), "record --device");
    record.arg(&device.path).arg("-o").arg(folder.join("db.iom"));
    output_of(record.args(["--", "sh", "-ec", script]));
}
