//! A program written against the libraries as first released. It passes by compiling.
//!
//! Each line uses one public item as it then was: its path and signature, its fields or variants, or
//! its traits. Where users could list all fields or variants, so does the line, so that adding one
//! fails too. The lines were generated from that release's rustdoc. Never change or remove one.

#![allow(warnings, clippy::all, clippy::pedantic, reason = "generated code that is never run")]

#[rustfmt::skip]
mod agent;
#[rustfmt::skip]
mod analysis;
#[rustfmt::skip]
mod collector;
#[rustfmt::skip]
mod ebpf;
#[rustfmt::skip]
mod model;
#[rustfmt::skip]
mod nfs;
#[rustfmt::skip]
mod proto;
#[rustfmt::skip]
mod replay;
#[rustfmt::skip]
mod rpc;
#[rustfmt::skip]
mod trace;
