//! One file for each command.

mod agent;
mod convert;
mod doctor;
mod model;
mod record;
mod show;

use anyhow::Result;

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Capture into a model, until the time is up, the command ends or a signal arrives
    Record(record::Record),
    /// Capture continuously, sealing models into a store
    Agent(agent::Agent),
    /// Build a model from trace files
    Model(model::Model),
    /// Write a trace as CSV, Parquet, a fio iolog or the native .iot
    Convert(convert::Convert),
    /// Summarise a model or a trace
    Show(show::Show),
    /// Say what this host can capture, and how to fix what it cannot
    Doctor,
}

impl Command {
    pub(crate) fn run(self) -> Result<()> {
        match self {
            Self::Record(record) => record.run(),
            Self::Agent(agent) => agent.run(),
            Self::Model(model) => model.run(),
            Self::Convert(convert) => convert.run(),
            Self::Show(show) => show.run(),
            Self::Doctor => doctor::run(),
        }
    }
}
