//! Generates the message types. protox stands in for `protoc`, so there is nothing to install.

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo::rerun-if-changed=iomold");
    let files = protox::compile(["iomold/v1/model.proto", "iomold/v1/events.proto"], ["."])?;
    let mut config = prost_build::Config::new();
    for message in ["Setting", "Host", "Device", "FileSystem"] {
        config.type_attribute(format!(".iomold.v1.{message}"), "#[derive(serde::Serialize)]");
    }
    config.type_attribute(
        "layer",
        r#"#[allow(clippy::large_enum_variant, reason = "one for a stream")]"#,
    );
    Ok(config.compile_fds(files)?)
}
