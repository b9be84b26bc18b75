//! The decoder, on traffic that is built here.

#![expect(clippy::unwrap_used, reason = "a test's helpers fail by panicking too")]

mod pairing;
mod protocols;
mod transports;
mod wire;
