//! The `iomold` command.

mod commands;
mod input;
mod live;
mod modelling;
mod output;
mod pipeline;
mod terminal;
mod values;

use std::process::ExitCode;

use clap::{ArgAction, Parser};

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
    let arguments = Arguments::parse();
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
