//! The archive on a real S3 server, with an explicit endpoint and static keys.

use std::{fs, net::TcpStream, path::Path};

use rustix::process::Signal;

use crate::{rig::*, simulated::*, support::*};

const STORE: &str = "s3://bucket/fleet";
const SECRET: &str = "not-to-be-logged-0123456789";

struct S3 {
    program: String,
    address: String,
}

impl S3 {
    fn set_up(rig: &mut Rig) -> Option<Self> {
        let (program, address) = (format!("{ROOT}/target/tools/bin/s3s-fs"), fixed_address());
        fs::create_dir_all(rig.path("s3/bucket")).unwrap();
        rig.environment = vec![
            ("AWS_ENDPOINT_URL", format!("http://{address}")),
            ("AWS_ALLOW_HTTP", "true".into()),
            ("AWS_ACCESS_KEY_ID", "tester".into()),
            ("AWS_SECRET_ACCESS_KEY", SECRET.into()),
        ];
        is_provided(Path::new(&program).exists(), "s3s-fs").then_some(Self { program, address })
    }

    fn start(&self, rig: &Rig) -> Daemon {
        let (host, port) = self.address.split_once(':').unwrap();
        let arguments =
            format!("--host {host} --port {port} --access-key tester --secret-key {SECRET} s3");
        let server = rig.spawn(&mut rig.command(&self.program, &arguments));
        wait_until(|| TcpStream::connect(&self.address).is_ok());
        server
    }
}

#[test]
fn segments_are_stored_compacted_and_pulled() {
    let mut rig = Rig::new();
    let Some(s3) = S3::set_up(&mut rig) else { return };
    let _server = s3.start(&rig);
    let collector = rig.collector(&format!("--store {STORE} --compact-after 1s"));
    PLAIN.send(&collector.url(), "db1", now() - 3600 * SECOND.cast_signed(), 240);
    wait_until(|| rig.files("s3/bucket/fleet/models").iter().any(|file| file.contains("_group")));
    assert_eq!([STORE, &collector.url()].map(|from| totals(&rig.pull(from))), [(24_000, 0); 2]);

    rig.environment[3].1 = format!("wrong-{SECRET}");
    let said = rig.refuses(&format!("pull --from {STORE} -o m.iom"), 1, "403");
    assert!(!(said + &collector.stop()).contains(SECRET));
}

#[test]
fn a_slow_store_and_an_absent_one_delay_the_acknowledgements_and_nothing_else() {
    require_root!();
    let (mut rig, device) = (Rig::new(), LoopDevice::new());
    let Some(s3) = S3::set_up(&mut rig) else { return };
    let server = s3.start(&rig);
    let collector = rig.collector(&format!("--store {STORE}"));
    let agent = rig.agent(&device, &format!("--collector {} --segment 1s", collector.url()));
    let load = SteadyLoad::on(&device);
    agent.reaches("acknowledged_events_total", 1);

    server.signal(Signal::STOP);
    agent.reaches("events_total", agent.metric("events_total") as u64 + 8000);
    assert!(agent.metric("events_total") - agent.metric("acknowledged_events_total") > 4000.0);
    server.signal(Signal::CONT);
    agent.moves_on("acknowledged_events_total");

    drop(server);
    collector.reaches("store_failures_total", 1);
    let server = s3.start(&rig);
    let issued = load.stop();
    agent.reaches("acknowledged_events_total", issued);

    // Both stop in good order while the store hangs.
    server.signal(Signal::STOP);
    collector.signal(Signal::TERM);
    agent.stop();
    collector.stop();
    server.signal(Signal::CONT);
    assert_eq!(totals(&rig.pull(STORE)), (issued, 0));
    rig.check_tables("s3/bucket/fleet", issued);
}

#[test]
fn without_keys_nothing_is_asked_of_the_platform() {
    let mut rig = Rig::new();
    // Were the refusal to break, the request would still stay on loopback.
    let nowhere = format!("http://{}", fixed_address());
    rig.environment =
        vec![("AWS_ENDPOINT_URL", nowhere.clone()), ("AWS_METADATA_ENDPOINT", nowhere)];
    rig.refuses(&format!("pull --from {STORE} -o m.iom"), 1, "AWS_ACCESS_KEY_ID is not set");
}
