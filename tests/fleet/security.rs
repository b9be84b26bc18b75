//! TLS, tokens, certificates and rights.

use crate::{rig::*, support::*};

const WRITER: &str = "writer-secret-0123456789";
const READER: &str = "reader-secret-0123456789";
const TLS: &str = "--tls-cert server.pem --tls-key server.key";

/// Certificates for the collector, `db1` and `grafana`; and a `forger` that names db1 itself.
fn secured() -> Option<Rig> {
    let rig = Rig::new();
    if !is_provided(rig.command("openssl", "version").output().is_ok(), "openssl") {
        return None;
    }
    let make = |file: &str, more: &str| {
        let new = format!(
            "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN={file}"
        );
        output_of(
            &mut rig
                .command("openssl", &format!("{new} -keyout {file}.key -out {file}.pem {more}")),
        );
    };
    let leaf =
        |name: &str| format!("-addext basicConstraints=CA:FALSE -addext subjectAltName={name}");
    make("ca", "");
    make("forger", &leaf("DNS:db1"));
    for (file, name) in [("server", "IP:127.0.0.1"), ("db1", "DNS:db1"), ("grafana", "DNS:grafana")]
    {
        make(file, &format!("-CA ca.pem -CAkey ca.key {}", leaf(name)));
    }
    let grants = format!(
        "[[grant]]\ntoken = '{WRITER}'\nwrite = 'db1'\n[[grant]]\ntoken = '{READER}'\nread = true\n\
         [[grant]]\ncertificate = 'grafana'\nread = true\n"
    );
    rig.write("access.toml", grants);
    rig.write("writer", format!("{WRITER}\r\n"));
    rig.write("reader", READER);
    rig.write("stranger", "stranger-secret-0123456789");
    Some(rig)
}

#[test]
fn reading_and_writing_as_each_host_are_separate_rights() {
    require_root!();
    let (Some(mut rig), device) = (secured(), LoopDevice::new()) else { return };
    let collector = rig.collector(&format!("-vv {TLS} --client-ca ca.pem --access access.toml"));
    let (url, mut said) = (collector.url(), String::new());
    let certificate = |name: &str| format!("--tls-cert {name}.pem --tls-key {name}.key");

    let agent = |host: &str, credentials: &str| {
        let device = device.path.display();
        rig.start(&format!("agent -vv --device {device} --host {host} --collector {url} --tls-ca ca.pem {credentials}"))
    };
    for credentials in ["--token-file writer", &certificate("db1")] {
        let (rightful, mut impostor) = (agent("db1", credentials), agent("db2", credentials));
        load(&device, 50);
        impostor.awaits("may not write as db2");
        said += &(impostor.log() + &rightful.stop());
    }
    agent("db1", "--token-file reader").awaits("may not write as db1");
    agent("db1", &certificate("grafana")).awaits("may not write as db1");
    agent("db1", "").awaits("needs a token or a client certificate");
    agent("db1", &certificate("forger")).awaits("trying again");

    let from = format!("{url} --tls-ca ca.pem");
    for credentials in ["--token-file reader", &certificate("grafana")] {
        assert_eq!(totals(&rig.pull(&format!("{from} {credentials}"))), (100, 0));
    }
    let refusals = [
        ("--token-file writer", "may not read"),
        (&certificate("db1"), "may not read"),
        ("--token-file stranger", "the token is not known"),
        ("", "needs a token"),
    ];
    for (credentials, reason) in refusals {
        said += &rig.refuses(&format!("pull -o m.iom --from {from} {credentials}"), 1, reason);
        said += &rig.refuses(&format!("watch --collector {from} {credentials}"), 1, reason);
    }
    rig.refuses(
        &format!("pull -o m.iom --from {url} --tls-ca forger.pem --token-file reader"),
        1,
        "certificate",
    );
    rig.environment.push(("IOMOLD_TOKEN", READER.into()));
    assert_eq!(totals(&rig.pull(&from)), (100, 0));
    said += &collector.stop();
    assert!(!said.contains("-secret-") && !said.contains("PRIVATE KEY"));
}

#[test]
fn only_loopback_is_open_unless_it_is_guarded_or_that_is_waived() {
    require_root!();
    let Some(mut rig) = secured() else { return };
    // In a namespace of its own, even a broken guard exposes nothing.
    rig.wrapper = vec!["unshare".into(), "--net".into()];
    let everywhere = "collector --store store --listen 0.0.0.0:7465";
    for lacking in ["", TLS, "--access access.toml"] {
        rig.refuses(&format!("{everywhere} {lacking}"), 1, "not on loopback");
    }
    for enough in
        ["--insecure", &format!("{TLS} --access access.toml"), &format!("{TLS} --client-ca ca.pem")]
    {
        rig.start(&format!("{everywhere} {enough}")).stop();
    }
    rig.refuses(
        &format!("{everywhere} --insecure --metrics 0.0.0.0:9464"),
        1,
        "--insecure-metrics",
    );
    rig.refuses(
        "pull -o m.iom --from http://192.0.2.1:7465",
        1,
        "neither on loopback nor encrypted",
    );
    rig.refuses(
        &format!("{everywhere} --tls-cert reader --tls-key server.key"),
        1,
        "reader is not in PEM",
    );
    rig.refuses(
        &format!("{everywhere} --insecure --tls-cert db1.pem --tls-key server.key"),
        1,
        "cannot set up TLS",
    );
}
