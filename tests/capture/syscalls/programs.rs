//! Real programs under the real command, with strace and the kernel as the judges.

use std::{collections::BTreeMap, process::Command};

use serde_json::Value;

use super::*;

const IOMOLD: &str = env!("CARGO_BIN_EXE_iomold");

/// iomold's names, and strace's.
const NAMES: [(&str, &str); 9] = [
    ("read", "read pread64 readv"),
    ("write", "write pwrite64 writev"),
    ("fsync", "fsync fdatasync"),
    ("close", "close"),
    ("mmap", "mmap"),
    ("readdir", "getdents64"),
    ("unlink", "unlink"),
    ("rename", "rename renameat renameat2"),
    ("mkdir", "mkdir mkdirat"),
];

fn summary(model: &Path) -> Value {
    serde_json::from_str(&run!(IOMOLD, "show", "--json", model)).unwrap()
}

/// Runs `script` under both at once. It must give the folder's whole path wherever it names a file.
fn assert_same_counts_as_strace(folder: &Path, script: &str, at_least: &[&str]) {
    let output = tempfile::tempdir().unwrap();
    let (model, log) = (output.path().join("m.iom"), output.path().join("strace"));
    let mut record = Command::new(IOMOLD);
    record.args(["record", "--layer=syscall", "--path"]).arg(folder).arg("-o").arg(&model);
    record.args(["--", "strace", "-ff", "-y", "-s0", "-o"]).arg(&log);
    output_of(record.args(["sh", "-ec", script]).arg(folder).current_dir(folder));

    let mut theirs: BTreeMap<&str, [u64; 2]> = BTreeMap::new();
    for entry in fs::read_dir(output.path())
        .unwrap()
        .map(Result::unwrap)
        .filter(|entry| entry.path() != model)
    {
        for line in fs::read_to_string(entry.path()).unwrap().lines() {
            let Some((call, arguments)) = line.split_once('(') else { continue };
            let Some((op, _)) =
                NAMES.iter().find(|(_, calls)| calls.split(' ').any(|name| name == call))
            else {
                continue;
            };
            // Every name that the scripts change is in the folder.
            if matches!(*op, "unlink" | "rename" | "mkdir")
                || arguments.contains(folder.to_str().unwrap())
            {
                let result = arguments.rsplit("= ").next().unwrap().parse().unwrap_or(0);
                let [count, bytes] = theirs.entry(op).or_default();
                (*count, *bytes) =
                    (*count + 1, *bytes + if matches!(*op, "read" | "write") { result } else { 0 });
            }
        }
    }
    let found = summary(&model);
    let [stream] = &found["streams"].as_array().unwrap()[..] else { panic!("{found}") };
    let ours = NAMES.iter().filter_map(|(op, _)| {
        let figure = |key: &str| stream["ops"][op][key].as_u64();
        Some((*op, [figure("count")?, figure("bytes").unwrap_or(0)]))
    });
    assert_eq!(ours.collect::<BTreeMap<_, _>>(), theirs);
    assert!(at_least.iter().all(|op| theirs[op][0] >= 10) && stream["lost"] == 0, "{theirs:?}");
}

#[test]
fn sqlite_makes_the_calls_that_strace_counts() {
    require_root!();
    let script = r#"(echo 'create table t(x);'; for row in $(seq 12); do
            echo 'insert into t values (randomblob(9000));'; done; echo 'select count(*) from t;') |
        sqlite3 "$0/test.db""#;
    assert_same_counts_as_strace(
        Volume::new().root(),
        script,
        &["read", "write", "fsync", "unlink"],
    );
}

#[test]
fn a_git_checkout_makes_the_calls_that_strace_counts() {
    require_root!();
    let volume = Volume::new();
    let prepare = "git init -q; for n in $(seq 12); do mkdir d$n; seq $n 900 > d$n/file; done
        git add .; git -c user.name=a -c user.email=a@example.org commit -qm a; rm -r d*";
    output_of(Command::new("sh").args(["-ec", prepare]).current_dir(volume.root()));
    assert_same_counts_as_strace(volume.root(), "git checkout -q .", &["write", "mkdir", "mmap"]);
}

#[test]
fn two_layers_share_a_clock_and_give_the_amplification() {
    require_root!();
    let (volume, output) = (Volume::new(), tempfile::tempdir().unwrap());
    let (model, trace) = (output.path().join("m.iom"), output.path().join("t.iot"));
    let before = Counters::of(&volume.device.path);
    let mut record = Command::new(IOMOLD);
    record.args(["record", "--layer=block,syscall", "--device"]).arg(&volume.device.path);
    record.arg("--path").arg(volume.root()).arg("-o").arg(&model).arg("--trace").arg(&trace);
    record.args(["--", "dd", "if=/dev/zero", "of=log", "bs=100", "count=20", "oflag=dsync"]);
    output_of(record.current_dir(volume.root()));
    let at_most = (Counters::of(&volume.device.path) - before).write_bytes;

    let found = summary(&model);
    let written = &found["amplification"][0]["write"];
    let block_bytes = written["block_bytes"].as_u64().unwrap();
    assert!(written["syscall_bytes"] == 2000 && (20 * 4096..=at_most).contains(&block_bytes));
    assert!((written["ratio"].as_f64().unwrap() - block_bytes as f64 / 2000.0).abs() < 0.01);
    assert_eq!(summary(&trace)["amplification"], found["amplification"]);

    let mut options = in_children(volume.root());
    options.layers.push(Layer::Block);
    options.devices = vec![volume.device.path.clone()];
    let of = format!("of={}", volume.at("direct").display());
    let (captured, _) = capture(&options, || {
        _ = run!("dd", "if=/dev/zero", of, "bs=28k", "count=1", "oflag=direct");
    });
    let call = only(&captured.calls, FileOp::Write).next().unwrap().event;
    let request = captured.requests.iter().find(|request| request.size == 28 << 10).unwrap();
    assert!(
        (call.issued_ns..call.issued_ns + call.latency_ns.unwrap()).contains(&request.issued_ns)
    );
}
