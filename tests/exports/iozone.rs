//! The export for IOzone.

use std::io::Write;

use super::*;

const PROGRAMS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/target/iozone/usr/bin");

#[test]
fn iozone_issues_a_recorded_databases_reads_and_writes() {
    require_root!();
    if !Path::new(PROGRAMS).exists() {
        assert!(std::env::var_os("CI").is_none(), "this test needs IOzone");
        let _ =
            writeln!(std::io::stderr(), "SKIPPED IOzone's test: run `cargo xtask test` on Debian");
        return;
    }
    let (_turn, folder) = (take_turn(), tempfile::tempdir().unwrap());
    let folder = folder.path();
    record_database(folder, "ext4");
    output_of(&mut iomold(folder, "export db.iom --to iozone --steps 1 -o jobs"));

    let device = LoopDevice::new();
    let mount = Mount::formatted("ext4", &device.path);
    let mut record = iomold(mount.path(), "record --layer syscall --path . --trace");
    record.arg(folder.join("cast.csv")).arg("-o").arg(folder.join("cast.iom"));
    record
        .args(["--", "sh", "-c", r#"PATH="$1:$PATH" exec sh "$0"/jobs/*.sh"#])
        .arg(folder)
        .arg(PROGRAMS);
    let said = output_of(&mut record);
    assert!(!said.contains("Error"), "{said}");

    // The files are laid out in records of 1 MiB, which the database never uses.
    let cast = std::fs::read_to_string(folder.join("cast.csv")).unwrap();
    let count = |op: &str| {
        cast.lines().filter(|row| row.contains(op) && !row.contains(",1048576,")).count() as f64
    };
    let (reads, writes) = (count(",read,"), count(",write,"));
    let model = json(folder, "show db.iom");
    let [wanted_reads, wanted_writes] =
        ["read", "write"].map(|op| figure(&model, &format!("/ops/{op}/count")));
    let found = format!("{reads} and {writes} for {wanted_reads} and {wanted_writes}");
    assert!(((reads + writes) / (wanted_reads + wanted_writes) - 1.0).abs() < 0.05, "{found}");
    // One worker in ten is the finest step of its mix.
    assert!(
        (reads / (reads + writes) - wanted_reads / (wanted_reads + wanted_writes)).abs() < 0.1,
        "{found}"
    );
}
