//! The commands that work on files, as a user runs them.

#![expect(clippy::unwrap_used, reason = "a test's helpers fail by panicking too")]

mod browser;
mod cache;
mod convert;
mod doubts;
mod export;
mod file_models;
mod folder;
mod models;
mod packaging;
mod replay;
mod report;
mod show;
