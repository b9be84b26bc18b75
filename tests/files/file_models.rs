//! Every command, on a model of syscalls.

use std::{fmt::Write, fs};

use crate::folder::Folder;

/// It holds `calls.csv`: 200 rounds of writing a new file, reading an old one, and removing the new one.
pub(crate) fn folder() -> Folder {
    let (folder, mut trace) = (
        Folder::new(),
        "time_ns,op,offset,size,transferred,flags,inode,file_size,path\n".to_owned(),
    );
    for round in 0..200_u64 {
        let (new, old) = (1000 + round, round % 10);
        for (step, row) in (0..).zip([
            format!("open,,,,created,{new},0,/private/out/{new}"),
            format!("write,0,4096,4096,dsync,{new},0,"),
            format!("open,,,,,{old},9000,/private/in/=old{old}"),
            format!("read,0,8192,8192,,{old},9000,"),
            format!("unlink,,,,,,,/private/out/{new}"),
        ]) {
            writeln!(trace, "{},{row}", round * 100_000_000 + step * 1000).unwrap();
        }
    }
    fs::write(folder.0.path().join("calls.csv"), trace).unwrap();
    folder
}

#[test]
fn a_summary_has_the_files_the_tree_and_the_patterns() {
    let folder = folder();
    let summary = folder.json("iomold model calls.csv -o m.iom; iomold show --json m.iom");
    assert_eq!(summary, folder.json("iomold show --json calls.csv"));
    let files = &summary["streams"][0]["files"];
    assert_eq!(
        [&files["count"], &files["created"], &files["removed"], &files["working_set"]["max"]],
        [210, 200, 200, 110]
    );
    assert_eq!(
        [&files["tree"]["folders"], &files["tree"]["bytes"], &files["patterns"]["count"]],
        [4, 90_000, 200]
    );
    assert_eq!(files["write_kinds"]["append"], 1.0);
    let text = folder.run("iomold show m.iom");
    assert!(
        text.contains("open > read > unlink") && text.contains("100% data-synchronous"),
        "{text}"
    );
}

#[test]
fn names_stay_out_of_a_model_unless_they_are_asked_for() {
    let folder = folder();
    let synthetic = |flags: &str| {
        folder.run(&format!("iomold model calls.csv {flags} -o m.iom; iomold synth m.iom -o -"))
    };
    assert!(
        !synthetic("").contains("private")
            && synthetic("--keep-names").contains(",/private/in/=old3,")
    );
}

#[test]
fn a_synthetic_trace_is_near_and_a_scaled_one_is_as_far_as_was_asked() {
    let folder = folder();
    folder.run("iomold model calls.csv -o m.iom; iomold synth m.iom -o s.parquet; iomold compare m.iom s.parquet --threshold 5% --ignore order,jump");
    let far = folder.json("iomold scale m.iom --files 2x --metadata-share 80% -o x.iom; iomold compare --json m.iom x.iom");
    let distance = |name: &str| {
        (100.0 * far["streams"][0]["dimensions"][name].as_f64().unwrap()).round() as u32
    };
    assert_eq!([distance("op"), distance("requests"), distance("bytes")], [20, 0, 50]);
    let count = |flags: &str| {
        folder.json(&format!("iomold merge {flags} -o x.iom; iomold show --json x.iom"))["streams"]
            [0]["ops"]["read"]["count"]
            .take()
    };
    assert_eq!([count("m.iom m.iom"), count("m.iom --copies 3")], [400, 600]);
    folder.refuses("iomold scale m.iom --size 2x -o x.iom", 1, "only block streams");
    folder.refuses(
        "iomold model t.csv -o b.iom; iomold scale b.iom --files 2x -o x.iom",
        1,
        "only syscall and NFS streams",
    );
}

#[test]
fn filebench_gets_the_mix_the_sizes_and_the_rate() {
    let folder = folder();
    let job = folder.run("iomold model calls.csv --keep-names -o m.iom; iomold export m.iom --to filebench -o jobs >&2; cat jobs/*-01.f");
    let count = |text: &str| job.lines().filter(|line| line.contains(text)).count();
    assert_eq!(
        ["createfile", "openfile", "appendfile", "flowop read", "closefile"].map(count),
        [20, 20, 20, 20, 40],
        "{job}"
    );
    assert_eq!(
        ["eventgen rate=50", "deletefile", "iosize=8192", "private"].map(count),
        [1, 1, 20, 0],
        "{job}"
    );
    folder.refuses("iomold export m.iom --to fio -o jobs", 1, "Filebench only");
}

/// A folder with one small trace, `t.csv`.
fn holding(rows: impl Iterator<Item = String>) -> Folder {
    let (folder, header) =
        (Folder::new(), "time_ns,op,offset,size,transferred,inode,file_size,path\n");
    fs::write(
        folder.0.path().join("t.csv"),
        rows.fold(header.to_owned(), |all, row| all + &row + "\n"),
    )
    .unwrap();
    folder
}

#[test]
fn awkward_names_are_kept_only_where_they_are_safe() {
    let paths = ["./x", "/a/../b/y", "/b/f~4"].into_iter().zip(1..);
    let folder = holding(paths.map(|(path, inode)| format!("{inode},open,,,,{inode},10,{path}")));
    let trace = folder.run("iomold model t.csv --keep-names -o m.iom; iomold synth m.iom -o -");
    assert!(trace.contains(",/x,") && trace.contains(",/b/y,") && !trace.contains(".."), "{trace}");
}

#[test]
fn reads_keep_their_bytes_where_the_trace_lacks_sizes_or_files() {
    for inode in ["7", ""] {
        let folder = holding(
            (0..500).map(|index| format!("{index},read,{},4096,4096,{inode},,", index * 4096)),
        );
        let summary = folder.json(
            "iomold model t.csv -o m.iom; iomold synth m.iom -o s.csv; iomold show --json s.csv",
        );
        assert_eq!(summary["streams"][0]["ops"]["read"]["bytes"], 500 * 4096, "{inode}");
    }
}

#[test]
fn hourly_bursts_are_joined_compared_and_exported_as_they_are() {
    let row = |index: u64| {
        format!(
            "{},read,0,4096,4096,{},9000,",
            index / 100 * 3_600_000_000_000 + index % 100 * 1_000_000,
            index % 10
        )
    };
    let folder = holding((0..400).map(row));
    folder.run(
        "iomold model t.csv --window 10ms -o w.iom; iomold compare w.iom t.csv --threshold 1%",
    );
    let joined = folder.json(
        "iomold model t.csv -o m.iom; iomold merge m.iom m.iom -o j.iom; iomold show --json j.iom",
    );
    assert_eq!(joined["streams"][0]["files"]["working_set"]["max"], 10);
    let jobs = folder.run("iomold export m.iom --to filebench --steps 2 -o jobs >&2; cat jobs/*");
    assert!(
        ["rate=200\n", "run 1\n", "sleep 7199\n"].iter().all(|line| jobs.contains(line)),
        "{jobs}"
    );
    folder.refuses(
        "iomold scale m.iom --metadata-share 80% -o x.iom",
        1,
        "both transfers and other operations",
    );
}
