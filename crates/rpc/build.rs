//! Generates the services. protox stands in for `protoc`, so there is nothing to install.

use std::path::PathBuf;

use prost::Message;

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo::rerun-if-changed=../../proto/iomold");
    let sources = ["iomold/collector/v1/ingest.proto", "iomold/collector/v1/query.proto"];
    let files = protox::compile(sources, ["../../proto"])?;
    let out = PathBuf::from(std::env::var("OUT_DIR")?);
    std::fs::write(out.join("descriptors.bin"), files.encode_to_vec())?;
    let mut builder = tonic_prost_build::configure()
        .extern_path(".iomold.v1", "::iomold_proto::v1")
        .bytes(".iomold.collector.v1");
    for message in ["Window", "Transfers", "Latency"] {
        let path = format!(".iomold.collector.v1.{message}");
        builder = builder.type_attribute(path, "#[derive(serde::Serialize)]");
    }
    let if_known = r#"#[serde(skip_serializing_if = "Option::is_none")]"#;
    builder = builder.field_attribute(".iomold.collector.v1.Transfers.latency", if_known);
    Ok(builder.compile_fds(files)?)
}
