//! What agents, collectors and consumers agree on: the gRPC services, how to reach them, and how a
//! run is cut into segments.

mod client;
mod host;
mod segments;

use std::time::Duration;

pub use client::{Client, ClientError, Connection, Credentials, Token};
pub use host::HostName;
pub use segments::{Schedule, Segmenter, new_run};
pub use tonic::{Code, Request, Status};

/// The package `iomold.collector.v1`.
#[expect(missing_docs, clippy::pedantic, reason = "generated code")]
#[allow(clippy::allow_attributes_without_reason, reason = "generated code")]
pub mod v1 {
    include!(concat!(env!("OUT_DIR"), "/iomold.collector.v1.rs"));
}

/// What a subscriber receives.
pub type Updates = tonic::Streaming<v1::Update>;

/// The services' schemas, for reflection.
pub const DESCRIPTORS: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/descriptors.bin"));

/// The largest message that an agent may send.
pub const MAX_MESSAGE_BYTES: usize = iomold_trace::MAX_PACKET_BYTES;

/// The header that makes `FetchModel` leave out damaged segments, if it is `true`.
pub const SKIP_BAD_HEADER: &str = "iomold-skip-bad";

/// Each side pings the other after this much silence.
pub const PING_INTERVAL: Duration = Duration::from_secs(5);
/// It takes the other for dead if the answer takes this long.
pub const PING_TIMEOUT: Duration = Duration::from_secs(10);
/// How long a daemon that is told to stop goes on trying to hand over what it holds.
pub const FAREWELL: Duration = Duration::from_secs(10);

/// An error with its causes, leaving out those that it already quotes.
pub fn explain(error: &(dyn std::error::Error + 'static)) -> String {
    let mut text = String::new();
    for error in std::iter::successors(Some(error), |error| error.source()) {
        let status = error.downcast_ref::<Status>().map(|status| status.message().to_owned());
        let part = status.unwrap_or_else(|| error.to_string());
        if !text.contains(&part) {
            text += if text.is_empty() { "" } else { ": " };
            text += &part;
        }
    }
    text
}
