//! Those who read from a collector.

use std::process::Stdio;

use iomold_rpc::{
    Client, Credentials,
    v1::{SubscribeRequest, query_client::QueryClient},
};
use serde_json::{Value, json};

use crate::{rig::*, simulated::*, support::*};

#[test]
fn a_python_client_needs_only_the_proto_files() {
    let rig = Rig::new();
    if !rig.has_module("grpc_tools, grpc_health, grpc_reflection, zstandard") {
        return;
    }
    output_of(rig.command("cp", "-r").arg(format!("{ROOT}/proto/iomold")).arg("."));
    let sources = rig.files("iomold").join(" ");
    output_of(
        &mut rig.python(&format!(
            "-m grpc_tools.protoc -I. --python_out=. --grpc_python_out=. {sources}"
        )),
    );

    let collector = rig.collector("");
    let mut python = rig.python("");
    let mut client = rig.spawn(
        python
            .arg(format!("{ROOT}/tests/fleet/consumer.py"))
            .arg(collector.url())
            .stdin(Stdio::piped()),
    );
    client.awaits("ready");
    PLAIN.send(&collector.url(), "db1", LONG_AGO, 30);
    PLAIN.send(&collector.url(), "db2", LONG_AGO, 10);
    assert!(client.child.wait().unwrap().success());
    let expected = json!({
        "window": ["db2/sda", 10 * SECOND, 750, 250 * 4096, 100_000],
        "hosts": ["db1", "db2"],
        "streams": [["db1/sda", "block"]],
        "requests": 1000,
        "is_healthy": true,
        "services": ["iomold.collector.v1.Ingest", "iomold.collector.v1.Query"],
    });
    assert_eq!(
        serde_json::from_str::<Value>(client.log().lines().last().unwrap()).unwrap(),
        expected
    );
}

#[tokio::test]
async fn a_subscriber_that_does_not_read_holds_nothing_up_and_is_told_what_it_missed() {
    const WINDOWS: u64 = 80_000;
    let rig = Rig::new();
    let collector = rig.collector("--window 1ms");
    let connection =
        Client::new(&collector.url(), &Credentials::default()).unwrap().connect().await.unwrap();
    let mut updates = QueryClient::new(connection)
        .subscribe(SubscribeRequest::default())
        .await
        .unwrap()
        .into_inner();
    let url = collector.url();
    let sending =
        move || Workload { requests: 1000, ..PLAIN }.send(&url, "db1", LONG_AGO, WINDOWS / 1000);
    tokio::task::spawn_blocking(sending).await.unwrap();

    let (mut seen, mut missed) = (0, 0);
    while seen + missed < WINDOWS {
        (seen, missed) = (seen + 1, missed + updates.message().await.unwrap().unwrap().missed);
    }
    assert!(missed > 0);
    assert_eq!((seen + missed, collector.metric("missed_windows_total") as u64), (WINDOWS, missed));
}

#[test]
fn watch_shows_a_table_or_json_and_outlasts_a_restart() {
    let (rig, address) = (Rig::new(), fixed_address());
    let (start, url) = (
        || rig.start(&format!("collector --listen {address} --store store")),
        format!("http://{address}"),
    );
    rig.refuses(&format!("watch --collector {url}"), 1, "cannot reach");
    let collector = start();
    let [mut table, mut lines] =
        ["", "--json"].map(|form| rig.start(&format!("watch --collector {url} {form}")));
    PLAIN.send(&url, "db1", LONG_AGO, 10);
    table.awaits("db1/sda");
    let row = table.log().lines().last().unwrap().split_whitespace().collect::<Vec<_>>().join(" ");
    assert_eq!(row, "db1/sda block 100 300 KiB 100 µs 100 KiB 100 µs 0% 0 0");
    lines.awaits("}\n");
    let window: Value = serde_json::from_str(lines.log().lines().last().unwrap()).unwrap();
    assert_eq!([&window["start_unix_ns"], &window["reads"]["count"]], [LONG_AGO, 750]);

    collector.stop();
    let _collector = start();
    wait_until(|| {
        PLAIN.send(&url, "db2", LONG_AGO, 1);
        lines.log().contains("db2/sda")
    });
}
