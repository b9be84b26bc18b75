//! What a store holds, and how it ages.

use std::{fs, path::Path};

use iomold_trace::Flags;
use serde_json::{Value, json};

use crate::{rig::*, simulated::*, support::*};

const KEPT_AS_IT_IS: &str = "--compact-after never";

#[test]
fn a_pull_takes_whole_segments_of_the_chosen_hosts_and_times() {
    let rig = Rig::new();
    let collector = rig.collector(KEPT_AS_IT_IS);
    // It runs over midnight.
    PLAIN.send(&collector.url(), "db1", LONG_AGO - 15 * SECOND.cast_signed(), 40);
    PLAIN.send(&collector.url(), "db2", LONG_AGO, 5);
    assert!(
        rig.files("store/models")[0]
            .starts_with("store/models/host=db1/date=2019-12-31/20191231T235945.0")
    );
    assert_eq!(rig.files("store/traces"), [""; 0]);

    for from in ["store".to_owned(), collector.url()] {
        let requests = |arguments: &str| totals(&rig.pull(&format!("{from} {arguments}"))).0;
        assert_eq!(requests(""), 4500);
        assert_eq!(requests("--host db2"), 500);
        assert_eq!(requests("--host db1 --since 2020-01-01"), 3000);
        assert_eq!(
            requests("--host db1 --since 2020-01-01T01:00:05+01:00 --until 2020-01-01T00:00:15"),
            1000
        );
        rig.refuses(
            &format!("pull -o m.iom --from {from} --host db3"),
            1,
            "no such host; it has db1, db2",
        );
        rig.refuses(
            &format!("pull -o m.iom --from {from} --since 2h"),
            1,
            "no model for that time",
        );
    }
    rig.refuses("pull -o m.iom --from absent", 1, "No such file");
    let damaged = rig.files("store/models").remove(0);
    rig.write(&damaged, &fs::read(rig.path(&damaged)).unwrap()[..40]);
    rig.refuses("pull -o m.iom --from store", 1, &format!("{damaged}: it is cut short"));
}

#[test]
fn two_collectors_compact_at_once_and_finish_what_a_killed_one_began() {
    let rig = Rig::new();
    let collector = rig.collector(KEPT_AS_IT_IS);
    PLAIN.send(&collector.url(), "db1", LONG_AGO, 390);
    collector.stop();
    let before = rig.pull("store");

    let counts = || ["models", "tables"].map(|shelf| rig.files(&format!("store/{shelf}")).len());
    output_of(&mut rig.command("cp", "-r store original"));
    let rivals = [(); 2].map(|()| rig.collector("--compact-after 1s"));
    wait_until(|| counts() == [6, 18]);
    drop(rivals);

    // As after deaths: one table was only staged, with a part deleted; all other parts are back.
    let table = rig.files("store/tables/windows").remove(0);
    fs::rename(
        rig.path(&table),
        rig.path(&table.replace("_group", "_staged").replace(".parquet", ".tmp")),
    )
    .unwrap();
    fs::remove_file(rig.path(&rig.files("store/models")[0])).unwrap();
    fs::remove_file(rig.path(&rig.files("original/tables/windows")[0])).unwrap();
    output_of(&mut rig.command("cp", "-r original/. store"));
    assert_eq!(rig.stored(), (39_000, 0));
    let _collector = rig.collector("--compact-after 1s");
    wait_until(|| counts() == [6, 18]);

    let after = rig.pull("store");
    for key in
        ["/duration_ns", "/start_unix_ns", "/streams/0/ops", "/streams/0/peak", "/streams/0/sizes"]
    {
        assert_eq!(after.pointer(key).unwrap(), before.pointer(key).unwrap());
    }
    rig.check_tables("store", 39_000);
}

#[test]
fn retention_deletes_only_old_objects_of_its_own() {
    let rig = Rig::new();
    let collector = rig.collector("--trace-all");
    for age in [10, 3, 0] {
        PLAIN.send(&collector.url(), "db1", now() - age * DAY, 1);
    }
    collector.stop();
    let foreign = Path::new(&rig.files("store/models")[0]).with_file_name("notes.iom");
    rig.write(foreign.to_str().unwrap(), "");

    let _collector = rig.collector("--retention 5d --trace-retention 1d");
    wait_until(|| rig.stored_files() == [3, 6, 1]);
    assert!(rig.path(foreign.to_str().unwrap()).exists());
    assert_eq!(rig.stored(), (200, 0));
}

impl Rig {
    fn stored_files(&self) -> [usize; 3] {
        ["models", "tables", "traces"].map(|shelf| self.files(&format!("store/{shelf}")).len())
    }

    /// The times of the requests in the store's traces, in seconds from `LONG_AGO`.
    fn traced_seconds(&self) -> (f64, f64, u64) {
        let summary: Value = serde_json::from_str(
            &self.run(&format!("show --json {}", self.files("store/traces").join(" "))),
        )
        .unwrap();
        let start = (summary["start_unix_ns"].as_i64().unwrap() - LONG_AGO) as f64 / 1e9;
        (start, start + summary["duration_ns"].as_f64().unwrap() / 1e9, totals(&summary).0)
    }
}

#[test]
fn all_events_are_archived_on_request() {
    let rig = Rig::new();
    let collector = rig.collector("--trace-all");
    PLAIN.send(&collector.url(), "db1", LONG_AGO, 25);
    assert_eq!((rig.stored_files(), rig.traced_seconds()), ([3, 9, 3], (0.0, 25.0, 2500)));
}

#[test]
fn a_slow_request_has_the_events_around_it_archived_even_across_segments() {
    let rig = Rig::new();
    let collector = rig.collector("--trace-slower-than 50ms --trace-margin 4s");
    let mut batches: Vec<_> = (0..60).map(|second| PLAIN.second("db1", second)).collect();
    batches[5].requests[50].latency_ns = Some(49_999_999);
    batches[31].requests[50].latency_ns = Some(50_000_000);
    send(&collector.url(), "db1", LONG_AGO, batches);
    assert_eq!(rig.traced_seconds(), (26.0, 36.0, 1000));
}

/// Also leaves its store where `IOMOLD_KEEP_STORE` says, for `cargo xtask spark`.
#[test]
fn the_example_queries_have_the_right_answers() {
    let rig = Rig::new();
    if !rig.has_module("duckdb") {
        return;
    }
    let collector = rig.collector("--compact-after 1s");
    let log = Workload { requests: 400, pages: 10, write_flags: Flags::SYNC };
    PLAIN.send(&collector.url(), "web", LONG_AGO, 20);
    log.send(&collector.url(), "db", LONG_AGO, 120);
    Workload { pages: 110, ..log }.send(&collector.url(), "db", LONG_AGO + DAY, 10);
    collector.stop();
    let _collector = rig.collector("--compact-after 1s");
    wait_until(|| rig.stored_files() == [4, 12, 0]);

    let volume = |stream: &str, requests: u64, iops: f64| json!({"stream": stream, "requests": requests, "bytes": requests * 4096, "peak_iops": iops, "worst_read_p99_ns": 100_000, "lost": 0});
    let expected = json!({
        "busiest-volumes": [volume("db/sda", 52_000, 400.0), volume("web/sda", 2000, 100.0)],
        "sync-heavy-hosts": [
            {"host": "db", "writes": 13_000, "sync_share": 1.0, "flushes_per_write": 0.0},
            {"host": "web", "writes": 500, "sync_share": 0.0, "flushes_per_write": 0.0},
        ],
        "working-set-growth": [
            {"stream": "db/sda", "first_bytes": 40_960, "last_bytes": 450_560, "growth_bytes": 409_600},
            {"stream": "web/sda", "first_bytes": 204_800, "last_bytes": 204_800, "growth_bytes": 0},
        ],
        "request-sizes": [
            {"op": "read", "bytes": 4096, "requests": 40_500},
            {"op": "write", "bytes": 4096, "requests": 13_500},
        ],
    });
    assert_eq!(rig.query("store"), expected);
    if let Some(place) = std::env::var_os("IOMOLD_KEEP_STORE") {
        output_of(rig.command("cp", "-r store").arg(place));
    }
}

#[test]
fn a_store_of_version_1_opens() {
    let rig = Rig::new();
    output_of(rig.command("cp", "-r").arg(format!("{ROOT}/tests/formats/v1-store")).arg("store"));
    assert_eq!(rig.stored(), (300, 0));
    rig.check_tables("store", 300);
}

#[test]
fn a_spool_of_version_1_is_delivered() {
    require_root!();
    let (rig, device) = (Rig::new(), LoopDevice::new());
    output_of(rig.command("cp", "-r").arg(format!("{ROOT}/tests/formats/v1-spool")).arg("spool"));
    rig.write("spool/other.spool", b"\x89IOS\r\n\x1a\n\x02\0\0\0");
    let collector = rig.collector("");
    let mut agent = rig.agent(&device, &format!("--collector {} --spool spool", collector.url()));
    agent.awaits("delivered 300 events");
    assert!(agent.stop().contains("a later iomold wrote it"));
    assert_eq!(
        (totals(&rig.pull("store --host example")), rig.files("spool").len()),
        ((300, 0), 1)
    );
}
