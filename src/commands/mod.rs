//! One file for each command.

mod agent;
mod cache;
mod collector;
mod compare;
mod convert;
mod doctor;
mod export;
mod manuals;
mod merge;
mod model;
mod pick;
mod pull;
mod record;
mod replay;
mod report;
mod scale;
mod show;
mod synth;
mod watch;

use std::path::PathBuf;

use anyhow::Result;

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Capture into a model, until the time is up, the command ends or a signal arrives
    Record(record::Record),
    /// Capture continuously, into a store or to a collector
    Agent(Box<agent::Agent>),
    /// Receive agents' events, model them, archive the models and serve them
    Collector(collector::Collector),
    /// Show a live table of a collector's streams
    Watch(watch::Watch),
    /// Make one model for a time range, from a collector or a store
    Pull(pull::Pull),
    /// Build a model from trace files
    Model(model::Model),
    /// Write a trace as CSV, Parquet, a fio iolog or the native .iot
    Convert(convert::Convert),
    /// Summarise a model or a trace
    Show(show::Show),
    /// Write a page of findings and charts for a model or a trace, or for two
    Report(report::Report),
    /// Draw a synthetic trace from a model
    Synth(synth::Synth),
    /// Measure the distance between two traces or models
    Compare(compare::Compare),
    /// Change a model's rate, duration, address space, read share or request size
    Scale(scale::Scale),
    /// Join consecutive models, or consolidate several workloads onto one target
    Merge(merge::Merge),
    /// Write a model as jobs for fio, Filebench or IOzone
    Export(export::Export),
    /// Run a model, a trace or a plan on a device, file, folder or NFS export
    Replay(Box<replay::Replay>),
    /// Pick the few intervals of a long trace that can stand for it in a replay
    Pick(pick::Pick),
    /// Say what a cache would do: miss ratios, policies, deduplication, and the size that is needed
    Cache(cache::Cache),
    /// Say what this host can capture, and how to fix what it cannot
    Doctor,
    /// Print a script that completes iomold's commands and flags in a shell
    Completions {
        /// Which shell
        shell: clap_complete::Shell,
    },
    #[command(hide = true)]
    ManPages { folder: PathBuf },
}

impl Command {
    pub(crate) fn run(self) -> Result<()> {
        match self {
            Self::Record(record) => record.run(),
            Self::Agent(agent) => agent.run(),
            Self::Collector(collector) => collector.run(),
            Self::Watch(watch) => watch.run(),
            Self::Pull(pull) => pull.run(),
            Self::Model(model) => model.run(),
            Self::Convert(convert) => convert.run(),
            Self::Show(show) => show.run(),
            Self::Report(report) => report.run(),
            Self::Synth(synth) => synth.run(),
            Self::Compare(compare) => compare.run(),
            Self::Scale(scale) => scale.run(),
            Self::Merge(merge) => merge.run(),
            Self::Export(export) => export.run(),
            Self::Replay(replay) => replay.run(),
            Self::Pick(pick) => pick.run(),
            Self::Cache(cache) => cache.run(),
            Self::Doctor => doctor::run(),
            Self::Completions { shell } => manuals::print_completions(shell),
            Self::ManPages { folder } => manuals::write_man_pages(&folder),
        }
    }
}
