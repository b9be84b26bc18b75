//! `show`, on files of every released format version and on damaged ones.

use std::{
    fs,
    path::Path,
    process::{Command, Output},
};

use serde_json::Value;

const FORMATS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/formats");

fn show(arguments: &[&str], input: &Path) -> Output {
    Command::new(env!("CARGO_BIN_EXE_iomold"))
        .arg("show")
        .args(arguments)
        .arg(input)
        .output()
        .unwrap()
}

/// Keys may have been added since, but none removed or changed.
fn assert_covers(now: &Value, then: &Value, place: &str) {
    match then {
        Value::Object(keys) => {
            for (key, then) in keys {
                assert_covers(&now[key], then, &format!("{place}.{key}"));
            }
        }
        Value::Array(items) => {
            assert_eq!(now.as_array().unwrap().len(), items.len(), "{place}");
            for (index, then) in items.iter().enumerate() {
                assert_covers(&now[index], then, &format!("{place}[{index}]"));
            }
        }
        _ => assert_eq!(now, then, "{place}"),
    }
}

#[test]
fn every_released_format_gives_the_figures_that_it_gave_then() {
    for name in ["v1.iom", "v1.iot", "v1-layers.iom", "v1-layers.iot"] {
        let path = Path::new(FORMATS).join(name);
        let now = serde_json::from_slice(&show(&["--json"], &path).stdout).unwrap();
        let then =
            serde_json::from_slice(&fs::read(path.with_added_extension("json")).unwrap()).unwrap();
        assert_covers(&now, &then, name);
    }
}

#[test]
fn the_summary_covers_what_an_engineer_asks_first() {
    let text = String::from_utf8(show(&[], &Path::new(FORMATS).join("v1.iom")).stdout).unwrap();
    for topic in [
        "db1/loop",
        "ext4",
        "IOPS",
        "p99",
        "8 KiB",
        "sequential",
        "synchronous",
        "working set",
        "fio",
        "nothing",
    ] {
        assert!(text.contains(topic), "no {topic} in:\n{text}");
    }
}

#[test]
fn a_damaged_file_is_named_with_the_cause() {
    let folder = tempfile::tempdir().unwrap();
    let good = fs::read(Path::new(FORMATS).join("v1.iom")).unwrap();
    let with_byte = |at: usize, byte: u8| [&good[..at], &[byte], &good[at + 1..]].concat();
    let cases = [
        (good[..good.len() / 2].to_vec(), "cut short"),
        (with_byte(100, !good[100]), "checksum"),
        (with_byte(8, 200), "upgrade iomold"),
    ];
    for (content, cause) in cases {
        let path = folder.path().join("damaged.iom");
        fs::write(&path, content).unwrap();
        let output = show(&[], &path);
        let message = String::from_utf8(output.stderr).unwrap();
        assert_eq!((output.status.code(), output.stdout.len()), (Some(1), 0));
        assert!(message.contains("damaged.iom") && message.contains(cause), "{message}");
    }
}
