//! The fio export, run by real fio on a loop device while it is recorded. It needs root.
//!
//! It is a program of its own because no other test may compete with it for the processors.

#![expect(clippy::unwrap_used, reason = "a test's helpers fail by panicking too")]

#[path = "capture/support/mod.rs"]
#[allow(dead_code, unused_imports, reason = "this needs only a part")]
mod support;

use std::{fmt::Write, fs, path::Path, process::Command};

use serde_json::Value;
use support::*;

const IOMOLD: &str = env!("CARGO_BIN_EXE_iomold");
const SECOND: u64 = 1_000_000_000;

/// Five seconds of skewed reads in a hundred sizes with a durable log, a pause, and five seconds
/// of steady sequential writes with flushes and discards.
fn original() -> String {
    let (mut random, mut rows) =
        (fastrand::Rng::with_seed(1), "time_ns,op,offset,size,flags,hashes\n".to_owned());
    let (mut time_ns, mut log_end) = (0, 256 << 20);
    while time_ns < 5 * SECOND {
        if random.u8(..10) == 0 {
            writeln!(rows, "{time_ns},write,{log_end},8192,sync+fua,{}", content(2, &mut random))
                .unwrap();
            log_end += 8192;
        } else {
            let size =
                if random.u8(..4) == 0 { 512 * random.u64(2..102) } else { 4096 << random.u8(..2) };
            writeln!(rows, "{time_ns},read,{},{size},", 4096f64.powf(random.f64()) as u64 * 65_536)
                .unwrap();
        }
        time_ns += (-200_000.0 * (1.0 - random.f64()).ln()) as u64;
    }
    for i in 0..5000 {
        let time_ns = 7 * SECOND + i * 1_000_000;
        match i % 20 {
            0 => writeln!(rows, "{time_ns},flush,0,0,"),
            1 => writeln!(rows, "{time_ns},discard,{},65536,", i * 65_536),
            _ => writeln!(
                rows,
                "{time_ns},write,{},32768,sync,{}",
                (i / 20 * 18 + i % 20) * 32_768,
                content(8, &mut random)
            ),
        }
        .unwrap();
    }
    rows
}

/// Hashes of which 70% are duplicates.
fn content(blocks: usize, random: &mut fastrand::Rng) -> String {
    let hash = |_| format!("0x{:016x} ", if random.u8(..10) < 7 { 5 } else { random.u64(..) });
    (0..blocks).map(hash).collect()
}

fn iomold(folder: &Path, arguments: &str) -> Command {
    let mut command = Command::new(IOMOLD);
    command.current_dir(folder).args(arguments.split(' '));
    command
}

#[test]
fn fio_issues_the_models_mix_sizes_and_rate() {
    require_root!();
    let (device, folder) = (LoopDevice::new(), tempfile::tempdir().unwrap());
    // With merging, the device would see other sizes than fio asks for.
    device.tune("nomerges", "2");
    let folder = folder.path();
    fs::write(folder.join("db.csv"), original()).unwrap();
    output_of(&mut iomold(folder, "model db.csv -o db.iom --window 1s"));
    output_of(&mut iomold(folder, "export db.iom --to fio -o jobs"));
    let mut record = iomold(folder, "record --content-hash -o cast.iom --trace cast.iot --device");
    output_of(
        record.arg(&device.path).args(["--", "fio", "jobs/disk.fio"]).env("TARGET", &device.path),
    );

    let json = |arguments: &str| -> Value {
        serde_json::from_str(&output_of(iomold(folder, arguments).arg("--json"))).unwrap()
    };
    // Through CSV, so that the clock starts at fio's first request and not at its start-up.
    output_of(&mut iomold(folder, "convert cast.iot -o cast.csv"));
    let cast = fs::read_to_string(folder.join("cast.csv")).unwrap();
    // The loop device lacks FUA, so the kernel adds a flush to each durable write.
    let asked: Vec<&str> = cast.lines().filter(|row| !row.contains("implied")).collect();
    fs::write(folder.join("cast.csv"), asked.join("\n") + "\n").unwrap();

    let comparison = json("compare db.iom cast.csv --window 1s");
    let distance = |name: &str| comparison["streams"][0]["dimensions"][name].as_f64().unwrap();
    let [model, cast] =
        ["show db.iom", "show cast.csv"].map(|show| json(show)["streams"][0].clone());
    let figure = |stream: &Value, pointer: &str| stream.pointer(pointer).unwrap().as_f64().unwrap();
    let rate = |stream: &Value| {
        let counts = ["read", "write", "flush", "discard"]
            .map(|op| figure(stream, &format!("/ops/{op}/count")));
        counts.iter().sum::<f64>() / figure(stream, "/duration_ns")
    };
    let near = |pointer: &str, tolerance: f64| {
        (figure(&cast, pointer) / figure(&model, pointer) - 1.0).abs() < tolerance
    };
    println!("{comparison}, at {} times the rate", rate(&cast) / rate(&model));

    assert!(distance("op") < 0.03 && distance("size") < 0.03 && distance("load") < 0.05);
    assert!((rate(&cast) / rate(&model) - 1.0).abs() < 0.05);
    assert!(
        near("/flags/fua", 0.1) && near("/ops/flush/count", 0.1) && near("/ops/discard/count", 0.1)
    );
    assert!(near("/content/written_duplicate_ratio", 0.04), "{}", cast["content"]);
    assert!(near("/pattern/sequential", 0.1) && distance("miss_ratio") < 0.15);
}
