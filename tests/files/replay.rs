//! `replay` on files and in folders, and `pick`.

use std::{collections::HashSet, fmt::Write, fs};

use serde_json::json;

use crate::{file_models, folder::Folder};

/// The temporary folder may be on a file system that has no direct I/O.
const QUICKLY: &str = "--mode flat-out --buffered --json";

#[test]
fn a_new_file_is_made_and_an_old_one_needs_leave() {
    let folder = Folder::new();
    let dry = folder
        .json(&format!("iomold replay t.csv --target disk --dry-run {QUICKLY}; test ! -e disk"));
    assert_eq!([&dry["requests"], &dry["original"]["requests"]], [0, 600]);
    let made =
        folder.json(&format!("iomold replay - --target disk {QUICKLY} < t.csv; cp disk copy"));
    assert_eq!(
        [&made["requests"], &made["errors"], &made["bytes"]],
        [600, 0, 400 * 4096 + 200 * 8192]
    );
    assert_eq!(made["original"]["ops"]["read"]["latency_ns"]["mean"], 50_000);
    assert!(
        made["original"]["ops"]["write"].get("latency_ns").is_none()
            && made["changes"] == json!({})
    );

    folder.refuses("iomold replay t.csv --target disk --buffered", 1, "--overwrite");
    folder.refuses(
        "exec 3>> disk; iomold replay t.csv --target disk --overwrite",
        1,
        "in use by process",
    );
    folder.refuses(
        "ln t.csv same; iomold replay t.csv --target t=same --overwrite",
        1,
        "named twice",
    );
    folder.refuses("iomold replay - --target t.csv --overwrite < t.csv", 1, "named twice");
    folder.refuses("iomold replay t.csv --target /dev/no-such-disk", 1, "there is no device");
    folder.refuses("iomold replay t.csv --target huge --size 1000TiB", 1, "are free");
    folder.refuses("iomold replay t.csv --target .", 1, "a device or a file");
    folder.refuses(
        "iomold replay t.csv --target disk --overwrite --mode dependency",
        1,
        "which request waited",
    );
    folder.refuses("cp t.csv bad.csv; echo 1,read,x,1 >> bad.csv; iomold replay bad.csv --target disk --overwrite", 1, "line 602");
    let reads = folder
        .json(&format!("iomold replay t.csv --target disk --read-only {QUICKLY}; cmp disk copy"));
    assert_eq!([&reads["requests"], &reads["changes"]["read_only"]], [400, 200]);
    folder.run(&format!(
        "iomold replay t.csv --target disk --overwrite {QUICKLY}; ! cmp -s disk copy"
    ));
}

#[test]
fn every_mode_runs_a_model_through_either_engine() {
    let folder = Folder::new();
    folder.run("iomold model t.csv -o m.iom; truncate -s 1M disk");
    for mode in [
        "timed --speed 20",
        "flat-out --depth 3",
        "dependency --speed 20",
        "completion",
        "blocking-reads --speed 20",
    ] {
        for engine in ["", "--engine threads --fit scale"] {
            let report = folder.json(&format!("iomold replay m.iom --target disk --overwrite --buffered --json --mode {mode} {engine}"));
            assert_eq!(
                [
                    &report["ops"]["read"]["count"],
                    &report["ops"]["write"]["count"],
                    &report["errors"]
                ],
                [400, 200, 0]
            );
            assert!(
                report["changes"][if engine.is_empty() { "wrapped" } else { "scaled" }].as_u64()
                    > Some(300),
                "{report}"
            );
        }
    }
    let text = folder.run("iomold replay m.iom --target disk --overwrite --buffered --window 100ms; test $(stat -c %s disk) = 1048576");
    assert!(
        ["original", "p99", "from", "lateness", "context switch", "wrapped round"]
            .iter()
            .all(|word| text.contains(word)),
        "{text}"
    );
}

#[test]
fn streams_lie_side_by_side_or_apart_with_their_duplicates() {
    let (folder, mut trace) = (Folder::new(), "time_ns,op,offset,size,stream,hashes\n".to_owned());
    for block in 0..256_u64 {
        writeln!(trace, "{block},write,{},4096,few,0x{:016x}", block * 4096, 1 + block % 10)
            .unwrap();
        writeln!(trace, "{block},write,{},4096,many,", block * 4096).unwrap();
    }
    fs::write(folder.0.path().join("two.csv"), trace).unwrap();
    let contents = |name: &str| {
        let data = fs::read(folder.0.path().join(name)).unwrap();
        data.chunks(1 << 20)
            .map(|part| part.chunks(4096).collect::<HashSet<_>>().len())
            .collect::<Vec<_>>()
    };
    folder.run(&format!(
        "truncate -s 2M both; iomold replay two.csv --target both --overwrite {QUICKLY}"
    ));
    folder.run(&format!("iomold replay two.csv --target many=a --target b {QUICKLY}"));
    assert_eq!(["both", "a", "b"].map(contents), [vec![10, 256], vec![256], vec![10]]);
    folder.refuses("iomold replay two.csv --target few=c", 1, "which are few, many");
}

#[test]
fn a_signal_ends_it_with_the_results_so_far() {
    for signal in ["TERM", "HUP"] {
        let script = format!(
            r#"printf 'time_ns,op,offset,size\n0,write,0,512\n3600000000000,read,0,512\n' > slow.csv
            truncate -s 1M disk; cp disk blank
            env --default-signal=HUP "$IOMOLD" replay slow.csv --target disk --overwrite --buffered --json &
            while cmp -s disk blank; do sleep 0.05; done; kill -s {signal} $!; ! wait $!"#
        );
        let report = Folder::new().json(&script);
        assert!(report["requests"] == 1 && report["complete"] == false, "{report}");
    }
}

#[test]
fn files_get_their_tree_and_it_is_removed_afterwards() {
    let folder = file_models::folder();
    let report = folder.json("iomold replay calls.csv --target kept --mode flat-out --keep --json");
    assert_eq!(
        [&report["requests"], &report["errors"], &report["bytes"]],
        [1000, 0, 200 * (4096 + 8192)]
    );
    let sizes = folder.run(
        "find kept/iomold-*/stream*/private*/in* -type f -printf '%s '; find kept -type f | wc -l",
    );
    assert_eq!(sizes.trim(), "9000 ".repeat(10) + "10");

    let report = folder.json("iomold model calls.csv -o m.iom; mkdir dir; iomold replay m.iom --target dir --speed 1000 --json; rmdir dir");
    assert_eq!([&report["requests"], &report["errors"]], [1000, 0]);
    folder.refuses("iomold replay calls.csv --target t.csv --overwrite", 1, "one folder or nfs://");
    folder.refuses("iomold replay calls.csv --target . --read-only", 1, "cannot be --read-only");
    folder.refuses(
        "sed s/,9000,/,900000000000000,/ calls.csv | iomold replay - --target dir",
        1,
        "has room for",
    );
    folder.run("iomold replay calls.csv --target dir --dry-run; test ! -e dir");
}

/// It holds `day.csv`: a day of minutes, each with 10 s of one of three kinds of load.
fn with_a_day() -> Folder {
    let (folder, mut trace) = (Folder::new(), "when,kind,at,length,took\n".to_owned());
    for minute in 0..1440_u64 {
        let (requests, op, size, latency) = match minute % 20 {
            0 => (200, "write", 65_536, 5000),
            1..=5 => (20, "read", 4096, 700),
            _ => (2, "write", 4096, 100),
        };
        for index in 0..requests {
            let offset = if op == "read" { index * 7919 % 1000 } else { index } * 65_536;
            writeln!(trace, "{},{op},{offset},{size},{latency}", minute * 60_000_000 + index * 100)
                .unwrap();
        }
    }
    fs::write(folder.0.path().join("day.csv"), trace).unwrap();
    folder
}

const COLUMNS: &str = "--columns time=when:us,op=kind,offset=at,size=length";

#[test]
fn a_plan_stands_for_its_trace_and_owes_nothing_to_latencies() {
    let folder = with_a_day();
    let plan =
        folder.json(&format!("iomold pick day.csv {COLUMNS},latency=took:us -o plan --json"));
    let intervals = plan["intervals"].as_array().unwrap();
    assert!(
        intervals.len() < 10
            && intervals.iter().map(|one| one["weight"].as_u64().unwrap()).sum::<u64>() == 23_616
    );
    assert_eq!(
        folder.json(&format!("iomold pick day.csv {COLUMNS} -o blind --json"))["intervals"],
        plan["intervals"]
    );

    let report = folder.json(
        "iomold replay plan --target disk --size 4MiB --warm-up 1MiB --buffered --speed 10 --json",
    );
    let estimate = &report["plan"];
    let [weighted, whole] = ["recorded_weighted_response_ns", "recorded_response_ns"]
        .map(|key| estimate[key].as_f64().unwrap());
    assert!(
        (weighted / whole - 1.0).abs() < 1e-6
            && estimate["weighted_response_ns"].as_u64() > Some(0),
        "{estimate}"
    );
    assert!(
        estimate["unmeasured_requests"].as_u64() > Some(0)
            && estimate["saved_ns"].as_u64() > Some(80_000_000_000_000)
    );

    let dry = "--target disk --overwrite --buffered --dry-run";
    folder.run(&format!("mkdir moved; mv day.csv moved; iconv -t UTF-16 plan > moved/plan; iomold replay moved/plan {dry}"));
    folder.refuses(&format!("iomold replay plan {dry}"), 1, "give it with --trace");
    folder.refuses(
        &format!("sed 9d moved/day.csv | iomold replay plan --trace - {dry}"),
        1,
        "pick again",
    );
    folder.refuses(&format!("head -n 12 plan > cut; iomold replay cut {dry}"), 1, "line 13");
}

#[test]
fn a_plan_of_the_first_version_still_runs() {
    let plan = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/formats/v1.plan");
    let report =
        Folder::new().json(&format!("iomold replay '{plan}' --target disk --size 1MiB {QUICKLY}"));
    assert!(
        report["errors"] == 0 && report["plan"]["weighted_response_ns"].as_u64() > Some(0),
        "{report}"
    );
}
