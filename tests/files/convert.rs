//! `model`, `show` and `convert` on trace files, and their outputs in the programs they are for.

use crate::folder::Folder;

#[test]
fn a_trace_its_conversions_and_its_model_all_show_the_same() {
    let folder = Folder::new();
    let expected = folder.json("iomold show --json t.csv");
    let ops = &expected["streams"][0]["ops"];
    assert_eq!(
        (&ops["read"]["latency_ns"]["mean"], &ops["write"]["bytes"]),
        (&50_000.into(), &1_638_400.into())
    );
    assert_eq!(ops["write"].get("latency_ns"), None);
    assert_eq!(expected["streams"][0]["processes"][0]["name"], "=1+1");

    for script in [
        "iomold model t.csv -o m.iom; iomold show --json m.iom",
        "gzip < m.iom | iomold show --json -",
        "iomold convert t.csv -o t.iot; iomold show --json t.iot",
        "iomold convert t.iot -o t.parquet; iomold show --json t.parquet",
        "cat t.parquet | iomold convert - -o - | gzip | iomold show --json -",
    ] {
        assert_eq!(folder.json(script), expected, "{script}");
    }
    assert_eq!(
        folder.json("iomold show --json t.csv --since 300ms --until 330ms")["streams"][0]["ops"]["write"]
            ["count"],
        10
    );
    assert_eq!(
        folder.run("iomold convert t.csv -o - | head -n 1 | cut -d, -f1-5"),
        "time_ns,op,offset,size,latency_ns\n"
    );
}

#[test]
fn a_failure_says_why_and_leaves_every_file_as_it_was() {
    let folder = Folder::new();
    folder.run("(cat t.csv; echo 7,read,x,1; tail -n 1 t.csv) > bad.csv; echo old > out.csv; iomold model t.csv -o m.iom");
    let before = folder.run("cksum $(ls -A)");
    for (script, code, message) in [
        ("iomold convert bad.csv -o out.csv", 1, "bad.csv, line 602: offset \"x\" is not a number"),
        ("iomold model bad.csv -o new.iom", 1, "--skip-bad"),
        ("iomold convert t.csv -o ./t.csv", 1, "would be overwritten"),
        ("iomold convert t.csv -o out.xlsx", 2, "must end in .iot"),
        ("iomold convert m.iom -o out.csv", 1, "it is a model"),
        ("iomold convert t.csv --to parquet -o /dev/full", 1, "No space left"),
        ("iomold show absent.csv", 1, "absent.csv: No such file"),
        ("iomold show .", 1, "no *.blktrace.N files"),
        ("iomold show t.csv --format yaml", 2, "blkparse"),
    ] {
        let output = folder.try_run(script);
        let said = String::from_utf8_lossy(&output.stderr);
        assert!(output.status.code() == Some(code) && said.contains(message), "{script}: {said}");
    }
    assert_eq!(folder.run("cksum $(ls -A)"), before);
    assert_eq!(
        folder.json("iomold model --skip-bad bad.csv -o m.iom; iomold show --json m.iom")["skipped_records"],
        1
    );
}

#[test]
fn fio_replays_the_iolog_and_iomold_reads_fios_own() {
    let folder = Folder::new();
    if !folder.has("fio --version") {
        return;
    }
    let report = folder.json(
        "iomold convert t.csv -o t.iolog; truncate -s 16M target
         fio --name=replay --read_iolog=t.iolog --replay_redirect=target --output-format=json",
    );
    let job = &report["jobs"][0];
    assert_eq!(
        [&job["error"], &job["read"]["io_bytes"], &job["write"]["io_bytes"]],
        [0, 400 * 4096, 200 * 8192]
    );
    assert_eq!(job["sync"]["lat_ns"]["N"], 200);
    // Its times are microseconds: fio cannot have run faster than the trace.
    assert!(job["job_runtime"].as_u64().unwrap() >= 500);

    let summary = folder.json(
        "fio --name=make --filename=target --rw=randwrite --bs=8k --number_ios=50 --thinktime=2ms --write_iolog=own.log >&2
         iomold show --json own.log",
    );
    assert_eq!(summary["streams"][0]["ops"]["write"]["bytes"], 50 * 8192);
    assert!(summary["duration_ns"].as_u64().unwrap() >= 49 * 2_000_000);
}

#[test]
fn duckdb_reads_the_parquet_and_iomold_reads_duckdbs() {
    let folder = Folder::new();
    let python = concat!("PYTHONPATH='", env!("CARGO_MANIFEST_DIR"), "/target/python' python3");
    if !folder.has(&format!("{python} -c 'import duckdb'")) {
        return;
    }
    let query = |sql: &str| {
        folder.run(&format!("{python} -c 'import duckdb, sys; print(duckdb.execute(sys.argv[1]).fetchall())' \"{sql}\""))
    };
    folder.run("iomold convert t.csv -o t.parquet");
    assert_eq!(
        query("select op, count(*), sum(size), count(latency_ns), max(flags), max(process), max(time_ns) from 't.parquet' group by op order by op").trim(),
        "[('read', 400, 1638400, 400, None, '=1+1', 599000000), ('write', 200, 1638400, 0, 'sync+fua', '=1+1', 597000000)]"
    );
    assert_eq!(
        query("select distinct compression from parquet_metadata('t.parquet')").trim(),
        "[('ZSTD',)]"
    );

    query(
        "copy (select size::int as size, * exclude (size) from 't.parquet' where op = 'write') to 'writes.parquet'",
    );
    let stream = &folder.json("iomold show --json writes.parquet")["streams"][0];
    assert_eq!([&stream["ops"]["write"]["count"], &stream["flags"]["fua"]], [200, 200]);
}

#[test]
fn long_work_shows_a_progress_bar_on_a_terminal() {
    let folder = Folder::new();
    if !folder.has("script --version") {
        return;
    }
    let slow = r#"(echo time_ns,op,offset,size; yes 1,read,0,512 | head -n 80000; sleep 1; yes 1,read,0,512 | head -n 9000) | "$IOMOLD" model - -o m.iom"#;
    let screen = folder.run(&format!(
        "env -u NO_COLOR TERM=xterm SHELL=/bin/sh script -qec 'stty cols 80; {slow}' /dev/null"
    ));
    assert!(screen.contains("iB read"), "{screen}");
}
