//! The agent as systemd runs it from the shipped unit, with its sandbox and its few capabilities.

use std::process::{Command, Stdio};

use serde_json::Value;

use super::*;
use crate::support::binary::{Daemon, IOMOLD};

const UNIT: &str = include_str!("../../../packaging/iomold-agent.service");

#[test]
#[ignore = "it starts a service manager"]
fn under_the_shipped_unit_calls_by_name_reach_their_file_system() {
    require_root!();
    let (volume, home) = (Volume::new(), tempfile::tempdir_in("/run").unwrap());
    let home = home.path();
    fs::create_dir(volume.at("chosen")).unwrap();
    std::os::unix::fs::symlink("chosen", volume.at("link")).unwrap();
    for folder in [home.join("units"), home.join("store"), "/run/systemd/system".into()] {
        fs::create_dir_all(folder).unwrap();
    }
    fs::copy(IOMOLD, home.join("iomold")).unwrap();
    run!("chmod", "-R", "a+rwX", home);
    // Only what the package's installation would have provided is replaced.
    let changes = format!(
        "[Unit]\nDefaultDependencies=no\n[Service]\nUser=nobody\nRestart=no\nStateDirectory=\nReadWritePaths={home}/store
         StandardError=file:{home}/log\nExecStart=
         ExecStart={home}/iomold agent --layer syscall --path {chosen} --store {home}/store\n",
        home = home.display(),
        chosen = volume.at("chosen").display(),
    );
    fs::write(home.join("units/iomold-agent.service"), format!("{UNIT}\n{changes}")).unwrap();
    // `PrivateTmp` needs folders that can be written to, which a guest lacks.
    let start = "mount -n -t tmpfs none /tmp; mount -n -t tmpfs none /var/tmp
        exec /lib/systemd/systemd --user --unit=iomold-agent.service --log-target=console";
    let mut manager = Command::new("unshare");
    manager.args(["--mount", "sh", "-ec", start]);
    manager
        .env("XDG_RUNTIME_DIR", "/run")
        .env("HOME", home)
        .env("SYSTEMD_UNIT_PATH", format!("{}/units:", home.display()));
    let _manager = Daemon(manager.stdin(Stdio::null()).spawn().unwrap());
    let log = || fs::read_to_string(home.join("log")).unwrap_or_default();
    wait_until(|| log().contains("ready") || log().contains("error"));

    for index in 0..5 {
        run!("mkdir", volume.at(&format!("link/{index}")), volume.at(&format!("other-{index}")));
    }
    run!(
        "env",
        "XDG_RUNTIME_DIR=/run",
        "SYSTEMD_IGNORE_CHROOT=1",
        "systemctl",
        "--user",
        "stop",
        "iomold-agent"
    );

    let model = run!("find", home.join("store"), "-name", "*.iom");
    assert!(!model.is_empty(), "{}", log());
    let shown: Value = serde_json::from_str(&run!(IOMOLD, "show", "--json", model)).unwrap();
    let stream = &shown["streams"][0];
    assert!(stream["name"].as_str().unwrap().ends_with(&volume.device.name), "{shown}");
    assert_eq!(
        (&stream["ops"]["mkdir"]["count"], &stream["lost"]),
        (&5.into(), &0.into()),
        "{}",
        log()
    );
}
