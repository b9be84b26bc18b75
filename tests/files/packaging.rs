//! What a package installs beside the binary.

use crate::folder::Folder;

#[test]
fn every_command_has_a_man_page_and_completions() {
    let folder = Folder::new();
    let script = folder.run("iomold man-pages .; iomold completions bash | tee c.sh; bash -n c.sh");
    let commands = folder.run(r"iomold --help | sed -n 's/^  \([a-z]\+\) .*/\1/p' | grep -vx help");
    assert!(commands.lines().count() > 15 && script.contains("--max-cpu"), "{commands}");
    for command in commands.lines() {
        assert!(script.contains(&format!("iomold,{command})")), "{command}");
        assert!(folder.run(&format!("cat iomold-{command}.1")).contains(".SH SYNOPSIS"));
    }
}

#[test]
fn every_line_of_the_example_configurations_is_valid() {
    let folder = Folder::new();
    for daemon in ["agent", "collector"] {
        let example = format!("{}/packaging/{daemon}.toml", env!("CARGO_MANIFEST_DIR"));
        // The file is checked first, so the last flag is refused only if all of it is right.
        let start = format!("iomold {daemon} --config c.toml --nonsense");
        let uncomment = format!(r"sed 's/^#\([a-z]\)/\1/' '{example}' >c.toml");
        folder.refuses(&format!("{uncomment}; {start}"), 2, "--nonsense");
        folder.refuses(&format!("echo 'typo = 1' >>c.toml; {start}"), 2, "has no --typo");
    }
}
