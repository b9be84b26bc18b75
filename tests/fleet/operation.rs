//! Running the daemons: settings, limits, capabilities and metrics.

use std::{fs, io::Read, net::TcpStream};

use serde_json::Value;

use crate::{rig::*, support::*};

#[test]
fn a_toml_file_sets_flags_and_the_command_line_overrides_it() {
    let rig = Rig::new();
    let settings = "# The collector.\r\nlisten = '127.0.0.1:0'\r\nstore = 'from file'\r\nmax_agents = 5\r\ninsecure = false\r\n";
    let utf16: Vec<u8> =
        format!("\u{feff}{settings}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    rig.write("c.toml", utf16);
    rig.start("collector --config c.toml --store other").stop();
    assert!(rig.path("other").exists() && !rig.path("from file").exists());
    rig.start("collector --config c.toml").stop();
    assert!(rig.path("from file").exists());

    let mistakes = [
        ("\nstor = 'a'", "c.toml, line 2: `iomold collector` has no --stor"),
        (
            "retention = 30",
            "line 1: invalid value '30' for '--retention': write a number and a unit",
        ),
        ("insecure = 'yes'", "insecure is true or false"),
        ("store = a b", "c.toml, line 1"),
        ("[archive]\nstore = 'a'", "has no --archive"),
    ];
    for (text, message) in mistakes {
        rig.write("c.toml", text);
        rig.refuses("collector --config c.toml", 2, message);
    }
    rig.refuses("agent --config absent.toml", 2, "cannot read absent.toml");
    rig.refuses("agent --collector http://127.0.0.1:1 --window 1s", 2, "cannot be used with");
}

#[test]
fn every_layer_gives_the_same_model_through_a_collector_as_in_the_agent() {
    require_root!();
    let (rig, device) = (Rig::new(), LoopDevice::new());
    let mount = Mount::formatted("ext4", &device.path);
    let collector = rig.collector("");
    let layers = format!("--layer block,syscall --content-hash --path {}", mount.path().display());
    rig.write("agent.toml", format!("collector = ['{}']", collector.url()));
    let agents = ["--config agent.toml", "--store local"]
        .map(|place| rig.agent(&device, &format!("{layers} {place}")));
    for file in 0..20 {
        fs::write(mount.path().join(file.to_string()), noise(8192 + file)).unwrap();
    }
    run!("sync", "--file-system", mount.path());
    drop(mount);
    for agent in agents {
        let _ = agent.stop();
    }

    let figures = |from: &str| -> Vec<Value> {
        let keys = ["/name", "/layer", "/ops/write/count", "/ops/write/bytes", "/content/blocks"];
        let summary = rig.pull(from);
        let of =
            |stream: &Value| keys.map(|key| stream.pointer(key).cloned()).into_iter().collect();
        summary["streams"].as_array().unwrap().iter().map(of).collect()
    };
    let remote = figures("store");
    assert!(
        remote.len() == 2 && remote.iter().any(|stream| stream[1] == "syscall" && stream[2] == 20),
        "{remote:?}"
    );
    assert_eq!(remote, figures("local"));
}

#[test]
fn two_capabilities_are_enough_for_an_agent_and_a_third_times_its_probes() {
    require_root!();
    let (mut rig, device) = (Rig::new(), LoopDevice::new());
    let collector = rig.collector("");
    let arguments = format!("--collector {} --spool spool", collector.url());
    let timed = rig.agent(&device, &format!("--collector {} --time-probes", collector.url()));
    load(&device, 100);
    timed.reaches("probe_runs_total{probe=\"block_rq_issue\"}", 100);
    for metric in [
        "probe_seconds_total{probe=\"block_rq_issue\"}",
        "cpu_seconds_total",
        "resident_bytes",
        "lag_seconds",
    ] {
        wait_until(|| timed.metric(metric) > 0.0);
    }
    timed.stop();

    rig.wrapper = vec!["setpriv".into(), "--bounding-set=-all,+bpf,+perfmon".into()];
    let agent = rig.agent(&device, &arguments);
    load(&device, 100);
    agent.stop();
    assert_eq!(rig.stored(), (200, 0));
    assert!(
        collector.metric("lag_seconds_count") > 0.0 && collector.metric("cpu_seconds_total") > 0.0
    );
}

#[test]
fn agents_and_connections_past_the_limits_are_turned_away() {
    require_root!();
    let (rig, device) = (Rig::new(), LoopDevice::new());
    let collector = rig.collector("--max-agents 1");
    let start = || rig.agent(&device, &format!("--collector {}", collector.url()));
    let first = start();
    first.reaches("connected", 1);
    let mut second = start();
    second.awaits("--max-agents");
    drop(second);

    let connect = || TcpStream::connect(collector.url().trim_start_matches("http://")).unwrap();
    let idlers: Vec<TcpStream> = (0..512).map(|_| connect()).collect();
    assert_eq!(connect().read(&mut [0]).unwrap(), 0);
    drop(idlers);
    load(&device, 10);
    first.stop();
    assert_eq!(rig.stored(), (10, 0));
}
