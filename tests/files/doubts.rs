//! What a recording lost or only counted is in the answer of every command.

use std::fs::File;

use iomold_trace::{
    Batch, BlockOp, BlockRequest, Flags, Loss, OutputFormat, Setting, Stream, StreamId, Tally,
    Timebase, TraceWriter,
};
use serde_json::Value;

use crate::folder::Folder;

const LOST: &str = "lost 3,000 requests (75%)";
const ONLY_COUNTED: &str = "80% of the requests of disk were only counted";

/// With `t.iot` and its model `m.iom`: 200 reads in full, 800 only counted, and 3,000 lost.
fn doubtful() -> Folder {
    let (stream, mut batch) = (StreamId(0), Batch::default());
    batch.streams.push(Stream::new(stream, "disk".to_owned(), Setting::default()));
    let read =
        |index: u64| BlockRequest::new(stream, index * 1000, BlockOp::Read, index * 4096, 4096);
    batch.requests.extend((0..200).map(read));
    batch.losses.push(Loss { stream, time_ns: 100_000, requests: 3000, details: 0 });
    let (op, flags) = (BlockOp::Read, Flags::empty());
    batch.tallies.push(Tally {
        stream,
        time_ns: 150_000,
        op,
        flags,
        requests: 800,
        bytes: 800 * 4096,
    });
    batch.until_ns = 1_000_000;

    let folder = Folder::new();
    let file = File::create(folder.0.path().join("t.iot")).unwrap();
    let mut writer = TraceWriter::new(OutputFormat::Iot, file, Timebase::default()).unwrap();
    writer.write(&batch).unwrap();
    writer.finish().unwrap();
    folder.run("iomold model t.iot -o m.iom");
    folder
}

fn shares(answer: &Value) -> Vec<(&str, f64)> {
    let doubts = answer["doubts"].as_array().unwrap().iter();
    doubts.filter_map(|doubt| Some((doubt["kind"].as_str()?, doubt["share"].as_f64()?))).collect()
}

#[test]
fn every_command_says_what_was_lost_and_only_counted() {
    let folder = doubtful();
    for command in [
        "cache m.iom",
        "cache m.iom --policy arc",
        "cache t.iot",
        "compare t.csv m.iom",
        "convert t.iot -o out.csv",
        "export m.iom --to fio -o jobs",
        "merge m.iom -o out.iom",
        "merge m.iom --copies 2 -o out.iom",
        "model t.iot -o out.iom",
        "pick t.iot -o plan.json",
        "replay m.iom --target new --dry-run --buffered",
        "replay t.iot --target new --dry-run --buffered",
        "show m.iom --by op",
        "synth m.iom -o drawn.iot",
        "cache drawn.iot",
        "show drawn.iot",
    ] {
        let said = folder.run(&format!("iomold {command} 2>&1"));
        assert!(said.contains(LOST) && said.contains(ONLY_COUNTED), "{command}: {said}");
    }
    assert!(folder.run("cat jobs/*.fio").contains("were only counted"));
}

#[test]
fn every_json_has_the_same_doubts_and_scaling_keeps_their_shares() {
    let folder = doubtful();
    folder.run("iomold scale m.iom --rate 2x -o faster.iom");
    for command in [
        "show m.iom",
        "show t.iot --by size",
        "show faster.iom",
        "compare t.csv m.iom",
        "cache m.iom",
        "cache m.iom --policy arc",
        "cache t.iot",
        "replay m.iom --target new --dry-run --buffered",
    ] {
        let answer = folder.json(&format!("iomold {command} --json"));
        assert_eq!(shares(&answer), [("lost", 0.75), ("only_counted", 0.8)], "{command}");
        if command.starts_with("cache") {
            assert_eq!(answer["lost"], 3000);
            assert!((answer["sample"].as_f64().unwrap() - 0.2).abs() < 1e-9, "{command}");
        }
    }
    assert_eq!(folder.json("iomold cache t.csv --json")["doubts"], serde_json::json!([]));
}

#[test]
fn no_output_replaces_a_recording_of_another_kind() {
    let folder = doubtful();
    let before = folder.run("cksum m.iom t.iot");
    for (command, kind) in [
        ("report t.csv -o m.iom", "a model"),
        ("report t.csv -o t.iot", "a trace"),
        ("pick t.csv -o m.iom", "a model"),
        ("convert t.csv --to csv -o m.iom", "a model"),
        ("model t.csv -o t.iot", "a trace"),
    ] {
        folder.refuses(
            &format!("iomold {command}"),
            1,
            &format!("is {kind}, and would be overwritten"),
        );
    }
    assert_eq!(folder.run("cksum m.iom t.iot"), before);
}
