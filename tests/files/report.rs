//! `report`, as a browser shows it.

use std::{fmt::Write as _, fs};

use serde_json::{Value, json};

use crate::{browser::Browser, folder::Folder};

const SHOWN: &str = "[...document.querySelectorAll('#panels section:not([hidden])')].map(card => card.id).join(' ')";

fn series(browser: &mut Browser<'_>, panel: &str) -> Value {
    browser.eval(&format!(
        "echarts.getInstanceByDom(document.querySelector('#{panel} .plot')).getOption().series"
    ))
}

fn write_csv(folder: &Folder, name: &str, header: &str, rows: impl Iterator<Item = String>) {
    let text = rows.fold(format!("{header}\n"), |mut text, row| {
        writeln!(text, "{row}").unwrap();
        text
    });
    fs::write(folder.0.path().join(name), text).unwrap();
}

/// For two minutes, `a` reads 100 pages over and over and then writes new ones; `b` only reads.
fn write_phases(folder: &Folder) {
    let rows = (0..24_000_u64).map(|i| match (i * 5_000_000, i % 8 == 0, i < 12_000) {
        (time, true, _) => format!("{time},b,read,{},512", i * 512),
        (time, _, true) => format!("{time},a,read,{},4096", i % 100 * 8192),
        (time, ..) => format!("{time},a,write,{},65536", i * 65536),
    });
    write_csv(folder, "phases.csv", "time_ns,stream,op,offset,size", rows);
}

#[test]
fn a_page_gives_findings_and_values_and_fetches_nothing() {
    let folder = Folder::new();
    let Some(mut browser) = Browser::start(&folder) else { return };
    folder.run("iomold report t.csv -o trace.html; iomold model t.csv -o t.iom; iomold report t.iom -o model.html");
    for (page, places) in [("trace.html", "Address"), ("model.html", "Seek distance")] {
        browser.open(page);
        let findings = browser.text(".findings");
        for finding in [
            "67% reads, 33% writes",
            "100% of writes are synchronous",
            "4 KiB (67%)",
            "A cache would hardly help",
            "=1+1",
        ] {
            assert!(findings.contains(finding), "{findings}");
        }
        assert_eq!(browser.eval(SHOWN), "load ops sizes latency misses places matrix processes");
        assert_eq!(browser.text("#places h2"), format!("{places} against time"));
        assert!(
            browser
                .eval("document.body.innerText")
                .to_string()
                .contains("latency of 200 counted requests")
        );
        assert!(browser.hover("ops", [0.3, 0.0]).ends_with("400 requests, 66.7%"));
        assert_eq!(browser.hover("latency", [3.0, 50_000.0]), "p50read50 µs");
    }
    browser.assert_quiet();
}

#[test]
fn streams_phases_and_dimensions_can_be_chosen() {
    let folder = Folder::new();
    let Some(mut browser) = Browser::start(&folder) else { return };
    write_phases(&folder);
    folder.run(
        "iomold model phases.csv --dimensions +region -o p.iom; iomold report p.iom -o p.html",
    );
    browser.open("p.html");
    assert!(browser.text(".findings").contains("50% reads, 50% writes"));
    assert_eq!(browser.text("#places h2"), "Address against time");
    assert!(browser.hover("load", [30e9, 10.0]).contains("read175"));
    browser.choose("load-show", "throughput");
    assert!(browser.hover("load", [90e9, 1e6]).contains("write10.9 MiB/s"));

    browser.choose("matrix-across", "op");
    assert_eq!(browser.hover("matrix", [1.0, 1.0]), "op write, size 64 KiBshare50%");
    browser.choose("phase-0", "1");
    assert_eq!(browser.hover("matrix", [0.0, 0.0]), "op read, size 4 KiBshare100%");
    assert_eq!(series(&mut browser, "ops")[0]["data"].as_array().unwrap().len(), 1);

    // All reads are in the first half, and in the lowest row.
    browser.choose("places-show", "reads and");
    let all = series(&mut browser, "places")[0]["data"].as_array().unwrap().len();
    browser.choose("places-show", "writes");
    assert_eq!(series(&mut browser, "places")[0]["data"].as_array().unwrap().len(), all - 6);

    browser.choose("stream-0", "b");
    assert!(browser.text(".findings").contains("100% reads"));
    browser.assert_quiet();
}

#[test]
fn it_follows_the_theme_and_fits_a_phone() {
    let folder = Folder::new();
    let Some(mut browser) = Browser::start(&folder) else { return };
    folder.run("iomold report t.csv t.csv -o t.html");
    browser.open("t.html");
    let background = "getComputedStyle(document.body).backgroundColor";
    let light = browser.eval(background);
    browser.call(
        "Emulation.setEmulatedMedia",
        &json!({"features": [{"name": "prefers-color-scheme", "value": "dark"}]}),
    );
    assert_ne!(browser.eval(background), light);
    browser.eval("document.getElementById('theme').click()");
    assert_eq!(browser.eval(background), light);

    browser.resize(360);
    assert_eq!(browser.eval("document.documentElement.scrollWidth"), 360);
    assert!(
        browser.eval("document.querySelector('#load canvas').clientWidth").as_u64().unwrap() < 360
    );
    browser.assert_quiet();
}

#[test]
fn two_inputs_are_laid_over_each_other() {
    let folder = Folder::new();
    let Some(mut browser) = Browser::start(&folder) else { return };
    write_phases(&folder);
    folder.run("iomold model phases.csv -o p.iom; iomold scale p.iom --rate 2x -o fast.iom; iomold report phases.csv fast.iom -o p.html");
    browser.open("p.html");
    let load = browser.hover("load", [30e9, 10.0]);
    assert!(load.contains("A: read175") && load.contains("B: read350"), "{load}");
    assert!(browser.text(".second .caveat").starts_with("Edited"));
    assert!(browser.eval(SHOWN).as_str().unwrap().starts_with("load distances"));
    assert_eq!(browser.eval("document.querySelectorAll('#matrix .plot').length"), 2);
    browser.choose("stream-0", "b");
    assert_eq!(browser.eval("document.getElementById('stream-1').value"), "b (block)");
    browser.assert_quiet();
}

#[test]
fn every_stored_model_has_a_page() {
    let folder = Folder::new();
    let Some(mut browser) = Browser::start(&folder) else { return };
    let mut panels = String::new();
    for entry in fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/formats")).unwrap() {
        let path = entry.unwrap().path();
        if path.extension().is_some_and(|ending| ending == "iom" || ending == "iot") {
            folder.run(&format!("iomold report '{}' -o m.html", path.display()));
            browser.open("m.html");
            let streams = browser.eval(
                "[...document.getElementById('stream-0').options].map(option => option.text)",
            );
            for stream in streams.as_array().unwrap() {
                browser.choose("stream-0", stream.as_str().unwrap());
                panels += browser.eval(SHOWN).as_str().unwrap();
            }
        }
    }
    for panel in ["popularity", "transitions", "content"] {
        assert!(panels.contains(panel), "{panel} is not in {panels}");
    }
    browser.assert_quiet();
}

#[test]
fn names_stay_text() {
    const STREAM: &str = "</script><img src=x onerror=alert(1)><!--{a|b}{c}&amp;";
    const PROCESS: &str = "<img src=x>{b}";
    const FILE: &str = "<svg onload=alert(2)>.csv";
    let folder = Folder::new();
    let Some(mut browser) = Browser::start(&folder) else { return };
    let rows = (0..50).map(|i| format!("{i}000000,{STREAM},read,{i}000,4096,{PROCESS}"));
    write_csv(&folder, FILE, "time_ns,stream,op,offset,size,process", rows);
    folder.run(&format!("iomold report '{FILE}' t.csv --dimensions +process -o t.html"));
    browser.open("t.html");
    assert_eq!(browser.text("#stream-0"), format!("{STREAM} (block)"));
    assert!(browser.text("h1").starts_with(FILE) && browser.text(".findings").contains(PROCESS));
    assert!(browser.hover("processes", [0.5, 0.0]).starts_with(&format!("{PROCESS}A: {FILE}")));
    browser.choose("matrix-across", "process");
    browser.choose("matrix-up", "process");
    let cell = series(&mut browser, "matrix")[0]["data"][0][0].as_f64().unwrap();
    assert!(browser.hover("matrix", [cell, cell]).contains(PROCESS));
    assert_eq!(browser.eval("document.querySelectorAll('img, svg').length"), 0);
    browser.assert_quiet();
}

#[test]
fn a_week_gives_a_page_under_two_megabytes() {
    let folder = Folder::new();
    let mut random = fastrand::Rng::with_seed(1);
    for (streams, others) in [(1, "w.iom"), (4, "w.csv"), (40, "w.iom")] {
        let rows = (0..120_000_u64).map(|i| {
            let (stream, op) =
                (random.u8(..streams), ["read", "write", "read", "discard"][random.usize(..4)]);
            let (offset, size) =
                (512 * (random.u64(..1 << 32) >> random.u8(..3)), 512 * random.u32(1..256));
            format!(
                "{},s{stream},{op},{offset},{size},{}",
                i * 5_040_000_000 + random.u64(..5_000_000_000),
                random.u32(..)
            )
        });
        write_csv(&folder, "w.csv", "time_ns,stream,op,offset,size,latency_ns", rows);
        let script =
            "iomold model w.csv --dimensions +region --cells 1000000 -o w.iom; iomold report w.iom";
        let size: u64 = folder
            .run(&format!("{script} {others} -o w.html; wc -c <w.html"))
            .trim()
            .parse()
            .unwrap();
        assert!(size < 2_000_000, "{streams} streams take {size} bytes");
    }
    assert!(folder.run("cat w.html").contains(" of 40 streams are shown."));
}

#[test]
fn a_bad_request_leaves_no_page() {
    let folder = Folder::new();
    folder.refuses("iomold report t.csv -o t.csv", 1, "t.csv");
    folder.refuses("iomold report - - -o t.html", 1, "stdin can be read only once");
    folder.refuses(
        "iomold report t.csv -o missing/t.html",
        1,
        "cannot write the report to missing/t.html",
    );
    folder.refuses(
        "cp t.csv bad.csv; echo 1,nonsense >>bad.csv; iomold report t.csv bad.csv -o t.html",
        1,
        "bad.csv",
    );
    assert_eq!(folder.run("ls; wc -l <t.csv"), "bad.csv\nt.csv\n601\n");
}
