//! The text of exports. `tests/exports` runs those for fio and IOzone on devices.

use crate::folder::Folder;

#[test]
fn a_hostile_name_stays_in_a_comment_and_inside_the_folder() {
    let folder = Folder::new();
    let trace = "time_ns,op,offset,size,stream\n0,read,0,4096,../$(touch x)`y`;[z]${HOME}\n";
    std::fs::write(folder.0.path().join("t.csv"), trace).unwrap();
    folder.run("iomold model t.csv -o m.iom");
    for tool in ["fio", "filebench", "iozone"] {
        let said = folder.run(&format!("iomold export m.iom --to {tool} -o out"));
        assert!(said.contains("cannot express"));
    }
    assert_eq!(folder.run("ls; ls out | wc -l; sh -n out/*.sh"), "m.iom\nout\nt.csv\n3\n");
    let mentions = folder.run("grep -h 'touch x' out/*");
    assert!(mentions.lines().all(|line| line.starts_with('#') && !line.contains(['$', '`', ';'])));
}

#[test]
fn a_filebench_cycle_has_the_models_mix_and_rate() {
    let folder = Folder::new();
    let workload = folder
        .run("iomold model t.csv -o m.iom; iomold export m.iom --to filebench -o . >&2; cat *.f");
    let count = |text: &str| workload.matches(text).count();
    assert_eq!(count("eventgen rate=1002\n"), 1);
    assert_eq!(count("filename=data,fd=1,iosize=4096,directio,random,"), 67);
    assert_eq!(count("filename=data,fd=3,iosize=8192,directio,dsync,random,"), 33);
}

#[test]
fn an_iozone_script_prepares_its_files_and_then_mixes() {
    let folder = Folder::new();
    folder.run("iomold model t.csv -o m.iom; iomold export m.iom --to iozone -o .");
    let commands = folder.run("iozone() { echo \"$@\"; }; . ./*.sh");
    let [prepare, mix] = commands.lines().collect::<Vec<_>>()[..] else { panic!("{commands}") };
    assert!(prepare.starts_with("-i 0 ") && prepare.ends_with("iozone.10"), "{prepare}");
    assert!(mix.starts_with("-i 8 -+p 67 -+D ") && mix.contains("-r 4k -s 240k -t 10"), "{mix}");
}

#[test]
fn a_long_timeline_is_cut_into_no_more_steps_than_asked() {
    let folder = Folder::new();
    let rows = "awk 'BEGIN { print \"time_ns,op,offset,size\"; for (s = 0; s < 100; s++) for (i = 0; i < 1000 + s % 3 * 900; i++) printf \"%.0f,read,0,512\\n\", s * 2e10 + i * 1e6 }'";
    folder.run(&format!("{rows} | iomold model - -o m.iom"));
    for (steps, expected) in [(200, "100\n"), (7, "7\n"), (1, "1\n")] {
        let script = format!(
            "iomold export m.iom --to fio --steps {steps} -o . >&2; grep -c new_group *.fio"
        );
        assert_eq!(folder.run(&script), expected);
    }
}

#[test]
fn a_long_pause_between_a_few_requests_is_kept() {
    let folder = Folder::new();
    let later = "awk -F, -v OFS=, 'NR > 1 { $1 = sprintf(\"%.0f\", $1 + 3600e9); print }' t.csv";
    folder.run(&format!("{later} | cat t.csv - | iomold model - -o m.iom"));
    let delays = folder.run("iomold export m.iom --to fio -o . >&2; grep startdelay *.fio | uniq");
    assert_eq!(delays, "startdelay=0ms\nstartdelay=3600000ms\n");
}
