//! The export for fio.

use std::{fmt::Write, fs};

use super::*;

const SECOND: u64 = 1_000_000_000;

/// Five seconds of skewed reads in a hundred sizes with a durable log, a pause, and five seconds
/// of steady sequential writes with flushes and discards.
fn original() -> String {
    let (mut random, mut rows) =
        (fastrand::Rng::with_seed(1), "time_ns,op,offset,size,flags,hashes\n".to_owned());
    let (mut time_ns, mut log_end) = (0, 256 << 20);
    while time_ns < 5 * SECOND {
        if random.u8(..10) == 0 {
            writeln!(rows, "{time_ns},write,{log_end},8192,sync+fua,{}", content(2, &mut random))
                .unwrap();
            log_end += 8192;
        } else {
            let size =
                if random.u8(..4) == 0 { 512 * random.u64(2..102) } else { 4096 << random.u8(..2) };
            writeln!(rows, "{time_ns},read,{},{size},", 4096f64.powf(random.f64()) as u64 * 65_536)
                .unwrap();
        }
        time_ns += (-200_000.0 * (1.0 - random.f64()).ln()) as u64;
    }
    for i in 0..5000 {
        let time_ns = 7 * SECOND + i * 1_000_000;
        match i % 20 {
            0 => writeln!(rows, "{time_ns},flush,0,0,"),
            1 => writeln!(rows, "{time_ns},discard,{},65536,", i * 65_536),
            _ => writeln!(
                rows,
                "{time_ns},write,{},32768,sync,{}",
                (i / 20 * 18 + i % 20) * 32_768,
                content(8, &mut random)
            ),
        }
        .unwrap();
    }
    rows
}

/// Hashes of which 70% are duplicates.
fn content(blocks: usize, random: &mut fastrand::Rng) -> String {
    let hash = |_| format!("0x{:016x} ", if random.u8(..10) < 7 { 5 } else { random.u64(..) });
    (0..blocks).map(hash).collect()
}

/// Runs the job on `target`, which is a name of `device`, and leaves what that got in `cast.csv`.
fn run_job(folder: &Path, device: &LoopDevice, target: &Path) {
    // With merging, the device would see other sizes than fio asks for.
    device.tune("nomerges", "2");
    let mut record = iomold(folder, "record --content-hash -o cast.iom --trace cast.iot --device");
    record.arg(&device.path).args(["--", "sh", "-c", "exec fio jobs/*.fio"]);
    output_of(record.env("TARGET", target));

    // Through CSV, so that the clock starts at fio's first request and not at its start-up.
    output_of(&mut iomold(folder, "convert cast.iot -o cast.csv"));
    let cast = fs::read_to_string(folder.join("cast.csv")).unwrap();
    // The loop device lacks FUA, so the kernel adds a flush to each durable write.
    let asked: Vec<&str> = cast.lines().filter(|row| !row.contains("implied")).collect();
    fs::write(folder.join("cast.csv"), asked.join("\n") + "\n").unwrap();
}

#[test]
fn fio_issues_the_models_mix_sizes_and_rate() {
    require_root!();
    let (_turn, device, folder) = (take_turn(), LoopDevice::new(), tempfile::tempdir().unwrap());
    let folder = folder.path();
    fs::write(folder.join("db.csv"), original()).unwrap();
    output_of(&mut iomold(folder, "model db.csv -o db.iom --window 1s"));
    output_of(&mut iomold(folder, "export db.iom --to fio -o jobs"));
    run_job(folder, &device, &device.path);

    let comparison = json(folder, "compare db.iom cast.csv --window 1s");
    let distance = |name: &str| comparison["streams"][0]["dimensions"][name].as_f64().unwrap();
    let [model, cast] = ["show db.iom", "show cast.csv"].map(|show| json(folder, show));
    let rate = |stream: &Value| {
        let counts = ["read", "write", "flush", "discard"]
            .map(|op| figure(stream, &format!("/ops/{op}/count")));
        counts.iter().sum::<f64>() / figure(stream, "/duration_ns")
    };
    let near = |pointer: &str, tolerance: f64| {
        (figure(&cast, pointer) / figure(&model, pointer) - 1.0).abs() < tolerance
    };
    println!("{comparison}, at {} times the rate", rate(&cast) / rate(&model));

    assert!(distance("op") < 0.03 && distance("size") < 0.03 && distance("load") < 0.05);
    assert!((rate(&cast) / rate(&model) - 1.0).abs() < 0.05);
    assert!(
        near("/flags/fua", 0.1) && near("/ops/flush/count", 0.1) && near("/ops/discard/count", 0.1)
    );
    assert!(near("/content/written_duplicate_ratio", 0.04), "{cast}");
    assert!(near("/pattern/sequential", 0.1) && distance("miss_ratio") < 0.15);
}

#[test]
fn a_recorded_database_runs_on_a_4kn_disk_that_has_colons_in_its_name() {
    require_root!();
    let _turn = take_turn();
    // XFS writes its log in sectors of 512 bytes.
    for (kind, flags) in [("ext4", ""), ("xfs", " --sector-size 4096")] {
        let folder = tempfile::tempdir().unwrap();
        let folder = folder.path();
        record_database(folder, kind);
        output_of(&mut iomold(folder, &format!("export db.iom --to fio -o jobs{flags}")));
        let backing = tempfile::NamedTempFile::new_in("/dev/shm").unwrap();
        backing.as_file().set_len(512 << 20).unwrap();
        let device = LoopDevice::over(backing.path(), &["--sector-size=4096"]);
        let by_path = folder.join("pci-0000:00:1f.2-ata-1");
        std::os::unix::fs::symlink(&device.path, &by_path).unwrap();
        run_job(folder, &device, &by_path);

        let [model, cast] = ["show db.iom", "show cast.csv"].map(|show| json(folder, show));
        let mut measures = vec![("/ops/write/count", 0.05), ("/ops/read/count", 0.25)];
        if flags.is_empty() {
            measures.push(("/ops/write/bytes", 0.1));
        }
        for (pointer, tolerance) in measures {
            let (wanted, found) = (figure(&model, pointer), figure(&cast, pointer));
            assert!(
                (found / wanted - 1.0).abs() < tolerance,
                "{kind} {pointer}: {found} for {wanted}"
            );
        }
        assert!(figure(&cast, "/ops/flush/count") > 150.0, "{kind}: {cast}");
    }
}

#[test]
fn writes_at_random_times_keep_their_rate_and_a_flush_for_every_one_and_a_half() {
    require_root!();
    let (_turn, device, folder) = (take_turn(), LoopDevice::new(), tempfile::tempdir().unwrap());
    let (folder, mut random) = (folder.path(), fastrand::Rng::with_seed(2));
    let (mut rows, mut time_ns) = ("time_ns,op,offset,size\n".to_owned(), 0);
    for index in 0..5000 {
        time_ns += (-800_000.0 * (1.0 - random.f64()).ln()) as u64;
        let (offset, size) = (random.u64(..20_000) * 8192, 8192 << random.u8(..2));
        match index % 5 {
            1 | 3 => writeln!(rows, "{time_ns},flush,0,0").unwrap(),
            _ => writeln!(rows, "{time_ns},write,{offset},{size}").unwrap(),
        }
    }
    fs::write(folder.join("db.csv"), rows).unwrap();
    output_of(&mut iomold(folder, "model db.csv -o db.iom"));
    output_of(&mut iomold(folder, "export db.iom --to fio -o jobs"));
    run_job(folder, &device, &device.path);

    let [model, cast] = ["show db.iom", "show cast.csv"].map(|show| json(folder, show));
    for pointer in ["/ops/write/count", "/ops/write/bytes", "/ops/flush/count"] {
        let (wanted, found) = (figure(&model, pointer), figure(&cast, pointer));
        assert!((found / wanted - 1.0).abs() < 0.05, "{pointer}: {found} for {wanted}");
    }
}
