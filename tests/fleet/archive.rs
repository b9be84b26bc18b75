//! What a store holds, and how it ages.

use std::{fs, path::Path};

use iomold_trace::{Flags, LateCompletion, Loss, StreamId};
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
}

#[test]
fn a_pull_names_the_start_and_the_end_that_the_store_does_not_cover() {
    let rig = Rig::new();
    let collector = rig.collector(KEPT_AS_IT_IS);
    PLAIN.send(&collector.url(), "db1", LONG_AGO + 60 * SECOND.cast_signed(), 20);
    let notes = |range: &str| rig.pull(&format!("store {range}"))["edits"].to_string();
    let both = notes("--since 2020-01-01 --until 2020-01-01T00:02");
    assert!(both.contains("recorded for 1m from 2020-01-01T00:00:00Z"), "{both}");
    assert!(both.contains("for the last 40s from 2020-01-01T00:01:20Z"), "{both}");
    assert!(notes("--since 2020-01-01T00:01:05").contains("for the last"));
    assert_eq!(notes("--since 2020-01-01T00:01:05 --until 2020-01-01T00:01:15"), "[]");
}

#[test]
fn a_damaged_segment_is_skipped_on_request_and_set_aside_by_compaction() {
    let rig = Rig::new();
    let collector = rig.collector(KEPT_AS_IT_IS);
    PLAIN.send(&collector.url(), "db1", LONG_AGO, 130);
    let damaged = ["models", "tables/windows"].map(|collection| {
        let file = rig.files(&format!("store/{collection}")).remove(3);
        rig.write(&file, &fs::read(rig.path(&file)).unwrap()[..40]);
        file
    });
    let gap = "10s of db1 from 2020-01-01T00:00:30Z is left out";
    for from in ["store".to_owned(), collector.url()] {
        let cause = format!("{}: it is cut short", damaged[0]);
        let said = rig.refuses(&format!("pull -o m.iom --from {from}"), 1, &cause);
        assert!(said.contains("--skip-bad"));
        let pulled = rig.pull(&format!("{from} --skip-bad"));
        assert!(totals(&pulled).0 == 12_000 && pulled["edits"].to_string().contains(gap));
    }
    collector.stop();

    let _collector = rig.collector("--compact-after 1s");
    wait_until(|| rig.stored_files() == [2, 6, 0]);
    let pulled = rig.pull("store");
    assert!(totals(&pulled).0 == 12_000 && pulled["edits"].to_string().contains(gap));
    assert_eq!(
        rig.files("store/damaged"),
        damaged.map(|file| file.replace("store/", "store/damaged/"))
    );
}

#[test]
fn a_working_set_is_the_same_across_idleness_restarts_and_compaction() {
    let rig = Rig::new();
    let collector = rig.collector(KEPT_AS_IT_IS);
    let batches = (0..120).map(|second| {
        let mut batch = PLAIN.second("db1", second);
        if second / 20 % 2 == 1 {
            batch.clear();
        }
        batch
    });
    send(&collector.url(), "db1", LONG_AGO, batches);
    PLAIN.send(&collector.url(), "db1", LONG_AGO + 200 * SECOND.cast_signed(), 40);
    collector.stop();
    let working_set =
        |range: &str| rig.pull(&format!("store {range}"))["streams"][0]["working_set"].clone();
    let of_requests = |requests: f64| json!({"bytes": 50 * 4096, "exact": true, "reused_share": 1.0 - 50.0 / requests});
    assert_eq!(working_set(""), of_requests(10_000.0));
    assert_eq!(working_set("--since 2020-01-01T00:03:40"), of_requests(2000.0));
    let _collector = rig.collector("--compact-after 1s");
    wait_until(|| rig.stored_files()[0] == 5);
    assert_eq!(working_set(""), of_requests(10_000.0));
}

#[test]
fn what_a_stalled_agent_lost_is_in_the_segments_of_that_time() {
    let rig = Rig::new();
    let collector = rig.collector(KEPT_AS_IT_IS);
    let mut stall = PLAIN.second("db1", 49);
    let loss =
        |second| Loss { stream: StreamId(0), time_ns: second * SECOND, requests: 100, details: 0 };
    stall.losses.extend((1..49).map(loss));
    send(&collector.url(), "db1", LONG_AGO, [PLAIN.second("db1", 0), stall]);
    let inside = rig.pull("store --since 2020-01-01T00:00:22 --until 2020-01-01T00:00:28");
    assert_eq!((totals(&inside), rig.stored()), ((0, 1000), (200, 4800)));
}

#[test]
fn two_collectors_compact_at_once_and_finish_what_a_killed_one_began() {
    let rig = Rig::new();
    let collector = rig.collector(KEPT_AS_IT_IS);
    PLAIN.send(&collector.url(), "db1", LONG_AGO, 390);
    collector.stop();
    let before = rig.pull("store");

    let counts =
        || ["models", "tables"].map(|collection| rig.files(&format!("store/{collection}")).len());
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
        ["models", "tables", "traces"]
            .map(|collection| self.files(&format!("store/{collection}")).len())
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
    assert_eq!(rig.traced_seconds(), (27.0, 36.0, 900));
}

#[test]
fn a_stall_that_outlasts_the_margin_is_archived_with_what_led_up_to_it() {
    let rig = Rig::new();
    let collector = rig.collector("--trace-slower-than 5s --trace-margin 2s");
    let mut batches: Vec<_> = (0..60).map(|second| PLAIN.second("db1", second)).collect();
    batches[0].streams[0].setting.host = Some(<_>::default());
    let setting = batches[0].streams[0].setting.clone();
    for batch in &mut batches {
        batch.streams[0].setting = setting.clone();
    }
    let stalled = &mut batches[20].requests[50];
    (stalled.latency_ns, stalled.in_flight) = (None, 1.try_into().ok());
    let (stream, issued_ns, op) = (stalled.stream, stalled.issued_ns, stalled.op);
    let late = LateCompletion { stream, issued_ns, op, latency_ns: 15 * SECOND, error: None };
    batches[35].late_completions.push(late);
    send(&collector.url(), "db1", LONG_AGO, batches);
    assert_eq!(rig.traced_seconds(), (18.0, 38.0, 2000));
    let rows = rig.run(&format!("convert -o - {}", rig.files("store/traces").join(" ")));
    assert_eq!(rows.matches(",15000000000,").count(), 1);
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
    let notes = rig.pull("store")["edits"].to_string();
    assert!(notes.contains("the working set and miss ratios may be far off"), "{notes}");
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
