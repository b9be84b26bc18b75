//! Choosing what a model keeps, looking into it, and making others from it.

use serde_json::{Value, json};

use crate::folder::Folder;

fn modelled() -> Folder {
    let folder = Folder::new();
    folder.run("iomold model t.csv -o m.iom");
    folder
}

fn stream(folder: &Folder, input: &str) -> Value {
    folder.json(&format!("iomold show --json {input}"))["streams"][0].clone()
}

#[test]
fn a_synthetic_trace_is_close_and_repeatable() {
    let folder = modelled();
    folder.run("iomold synth m.iom -o a.csv; iomold synth - -o - < m.iom | cmp - a.csv");
    folder.run("iomold synth m.iom -o b.iot --seed 5; iomold compare t.csv b.iot --threshold 25%");
    folder.run("! iomold synth m.iom -o - --seed 5 | cmp -s - a.csv");
    let (original, synthetic) = (stream(&folder, "t.csv"), stream(&folder, "a.csv"));
    for key in ["name", "flags", "sizes"] {
        assert_eq!(original[key], synthetic[key]);
    }
    assert!(synthetic["ops"]["read"].get("latency_ns").is_none());
    folder.refuses("iomold synth t.csv -o a.csv", 1, "t.csv is not a model");
    folder.refuses("iomold synth m.iom -o a.csv --stream other", 1, "no stream \"other\"");
}

#[test]
fn compare_names_what_differs_and_its_threshold_sets_the_status() {
    let folder = modelled();
    assert_eq!(folder.json("iomold compare t.csv m.iom --json --threshold 0")["distance"], 0.0);

    folder.run("iomold model t.csv --buckets size=16KiB:1MiB,gap=1s -o coarse.iom");
    folder.run("iomold compare m.iom coarse.iom --threshold 0; iomold compare coarse.iom m.iom --threshold 0");

    folder.run("iomold scale m.iom --size 2x -o large.iom");
    let comparison = folder.json("iomold compare m.iom large.iom --json");
    let distance = |name: &str| comparison["streams"][0]["dimensions"][name].as_f64().unwrap();
    assert!((distance("size") - 2.0 / 3.0).abs() < 1e-9 && (distance("bytes") - 0.5).abs() < 1e-9);
    assert!(
        ["op", "flags", "gap", "requests", "duration", "load"]
            .map(distance)
            .iter()
            .all(|d| *d < 1e-9)
    );
    folder.refuses(
        "iomold compare m.iom large.iom --threshold 50%",
        1,
        "over the threshold of 50%",
    );
    folder.run("iomold compare m.iom large.iom --threshold 50% --ignore size,joint");
}

#[test]
fn the_matrix_can_be_projected_with_conditions() {
    let folder = modelled();
    let cells = |arguments: &str| stream(&folder, arguments)["cells"].clone();
    assert_eq!(
        cells("m.iom --by op,size,flags --where flags=fua --where size=5KiB.."),
        json!([{"buckets": ["write", {"low": 8192, "high": 8703}, "sync+fua"], "count": 200, "share": 1.0}])
    );
    assert_eq!(
        cells("m.iom --by reuse --where op=read,reuse=cold --phase 1")[0]["buckets"],
        json!([null])
    );
    assert_eq!(cells("t.csv --by process")[0]["buckets"], json!(["=1+1"]));
    assert!(
        folder
            .run("iomold show t.csv --by region --buckets region=256KiB")
            .contains("fit: uniform")
    );
    folder.refuses("iomold show m.iom --by region", 1, "--dimensions +region");
    folder.refuses("iomold show m.iom --by op --phase 2", 1, "no phase 2");
    folder.refuses("iomold show m.iom --by op --where gap=3", 2, "as in 250us");
}

#[test]
fn the_users_choices_shape_the_model() {
    let folder = Folder::new();
    let chosen =
        stream(&folder, "t.csv --dimensions size,gap --buckets region=1MiB --window 100ms");
    assert_eq!(chosen["dimensions"], json!(["op", "size", "gap", "region"]));
    assert_eq!(chosen["peak"]["duration_ns"].as_u64().map(|ns| ns <= 100_000_000), Some(true));
    let edited = stream(&folder, "t.csv --dimensions -depth,-think,-run,-lag,-alignment,+process");
    assert_eq!(
        edited["dimensions"],
        json!(["op", "flags", "size", "jump", "reuse", "gap", "process"])
    );

    folder.run("iomold model t.csv -o m.iom; iomold scale m.iom --rate 20x --duration 2s -o a.iom");
    folder.run("iomold scale a.iom --read-share 60% -o b.iom; iomold merge a.iom b.iom -o m.iom");
    folder.run("iomold synth m.iom -o long.iot");
    let phases = |similarity: &str| {
        stream(&folder, &format!("long.iot --window 1s --similarity {similarity}"))["phases"]
            .clone()
    };
    assert!(phases("1%").as_u64() > Some(1) && phases("100%") == 1);
    let sampled = stream(&folder, "long.iot --sample 60% --sample-mode progressive");
    assert!(sampled["sampled_out"].as_u64().unwrap().abs_diff(48_080) < 1500, "{sampled}");
    assert_eq!(sampled["ops"], stream(&folder, "long.iot")["ops"]);

    for (flag, message) in [
        ("--dimensions colour", "no dimension"),
        ("--buckets op=2", "one bucket for each value"),
        ("--buckets gap=3/octave", "power of two"),
        ("--buckets size=8KiB:4KiB", "rising"),
        ("--sample 60", "such as 60%"),
        ("--window 1ns", "from 1ms"),
    ] {
        folder.refuses(&format!("iomold model t.csv -o m.iom {flag}"), 2, message);
    }
}

#[test]
fn merge_joins_or_consolidates() {
    let folder = modelled();
    folder.run("iomold merge m.iom m.iom -o twice.iom; iomold merge m.iom twice.iom --copies 5,2 -o all.iom");
    let [once, twice, all] = ["m.iom", "twice.iom", "all.iom"].map(|name| stream(&folder, name));
    let figures = |stream: &Value| {
        [&stream["duration_ns"], &stream["ops"]["write"]["bytes"]].map(|n| n.as_u64().unwrap())
    };
    let [duration_ns, bytes] = figures(&once);
    assert_eq!(
        (figures(&twice), figures(&all)),
        ([2 * duration_ns, 2 * bytes], [2 * duration_ns, 9 * bytes])
    );
    assert!(folder.run("iomold show all.iom").contains("Edited: consolidated 5 of"));
    folder.refuses("iomold merge m.iom m.iom --copies 5 -o x.iom", 2, "one number for each");
    folder.refuses("iomold merge m.iom --copies 5000 -o x.iom", 1, "more than 1024");
    folder.refuses("iomold scale m.iom -o x.iom", 2, "--rate");
    folder.refuses("iomold scale m.iom --rate 2x -o m.iom", 1, "would be overwritten");
}
