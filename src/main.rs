//! The `iomold` command.

mod commands;
mod daemon;
mod input;
mod live;
mod modelling;
mod output;
mod pipeline;
mod signals;
mod terminal;
mod values;

use std::process::ExitCode;

use clap::{ArgAction, CommandFactory, Parser};

/// Takes a mould of a storage workload: records it with eBPF and keeps a small model of it.
#[derive(Parser)]
#[command(version)]
struct Arguments {
    #[command(subcommand)]
    command: commands::Command,

    /// Log more, from the probes too
    #[arg(short, long, global = true, action = ArgAction::Count, display_order = 100)]
    verbose: u8,
}

fn main() -> ExitCode {
    let words = daemon::config::expand(&Arguments::command(), std::env::args_os().collect());
    let arguments = Arguments::parse_from(words.unwrap_or_else(|error| error.exit()));
    terminal::start_logging(arguments.verbose);
    match arguments.command.run() {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            if let Some(usage) = error.downcast_ref::<clap::Error>() {
                usage.exit();
            }
            tracing::error!("{error:#}");
            ExitCode::FAILURE
        }
    }
}
