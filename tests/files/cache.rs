//! `cache`, on a trace and on its model.

use crate::folder::Folder;

#[test]
fn a_model_answers_as_its_trace_does() {
    let folder = Folder::new();
    // The second time round, every page is 800 pages back.
    folder.run("awk -F, -v OFS=, 'NR > 1 { $1 += 600000000; print }' t.csv | cat t.csv - > twice.csv; iomold model twice.csv -o m.iom");
    for (input, flags, source) in
        [("twice.csv", "", "trace"), ("m.iom", "", "model"), ("m.iom", "--write-back", "synthetic")]
    {
        let report = folder.json(&format!(
            "iomold cache {input} {flags} --size 1MiB,4MiB --target-hit-ratio 45% --json"
        ));
        let misses = [0, 1].map(|index| report["results"][index]["miss_ratio"].as_f64().unwrap());
        // A trace that is drawn from so small a model has a few more pages than its original.
        let limit = if source == "synthetic" { 0.05 } else { 0.02 };
        assert!(
            report["source"] == source && misses[0] > 0.98 && (misses[1] - 0.5).abs() < limit,
            "{report}"
        );
        assert!(
            (3_000_000..3_600_000).contains(&report["needed"][0]["size_bytes"].as_u64().unwrap()),
            "{report}"
        );
    }
    let text = folder
        .run("iomold cache twice.csv --policy LRU,s3-fifo --sample 50% --target-hit-ratio 90%");
    assert!(
        ["4 MiB", "read hits", "50% of the pages", "s3-fifo does not reach 90%"]
            .iter()
            .all(|part| text.contains(part)),
        "{text}"
    );
    folder.refuses("iomold cache t.csv --policy drive", 1, "--content-hash");
    folder.refuses("iomold cache t.csv --policy iodedup --sample 1%", 1, "cannot be sampled");
}

#[test]
fn streams_share_the_cache_but_not_their_pages() {
    let script = "cp t.csv u.csv; iomold cache t.csv u.csv --size 1GiB --json";
    let result = &Folder::new().json(script)["results"][0];
    assert_eq!(result["compulsory_misses"], 1600);
    assert_eq!(result["stream_miss_ratios"], serde_json::json!({"t": 1.0, "u": 1.0}));
}
