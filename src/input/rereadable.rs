//! A replay's input, which is read more than once and may be a plan.

use std::{
    fs::File,
    io,
    os::unix::fs::FileTypeExt,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, anyhow, ensure};
use clap::{Args, Command, FromArgMatches};
use iomold_model::Model;
use iomold_replay::Plan;
use iomold_trace::{Input, ReadError, ReadOptions, Trace};
use tempfile::TempDir;

use super::{TraceArguments, allow_many_descriptors};
use crate::daemon::read_text;

pub(crate) struct Rereadable {
    pub(crate) model: Option<Model>,
    pub(crate) plan: Option<Plan>,
    traces: Vec<PathBuf>,
    options: ReadOptions,
    /// Of what came through pipes.
    copies: Vec<TempDir>,
}

impl Rereadable {
    /// `moved` stands for a plan's traces.
    pub(crate) fn open(
        paths: &[PathBuf],
        arguments: &TraceArguments,
        moved: &[PathBuf],
    ) -> Result<Self> {
        allow_many_descriptors();
        let options = arguments.options()?;
        let mut this =
            Self { model: None, plan: None, traces: Vec::new(), options, copies: Vec::new() };
        this.take(paths)?;
        if let [path] = &this.traces.clone()[..]
            && let [input] = &mut Input::open(path)?[..]
        {
            if Model::is_file_start(input.head()) {
                this.model = Some(arguments.read_model(input)?);
            } else if Plan::is_file_start(input.head()) {
                ensure!(
                    TraceArguments::as_given().is_empty(),
                    "a plan's trace is read as it was for `pick`"
                );
                this.follow(path, moved)
                    .with_context(|| format!("cannot use the plan {}", paths[0].display()))?;
            }
        }
        ensure!(this.plan.is_some() || moved.is_empty(), "--trace is for a plan");
        Ok(this)
    }

    /// Every file that may be read. One name can stand for many of blktrace's.
    pub(crate) fn files(&self) -> impl Iterator<Item = PathBuf> {
        let inputs = self.traces.iter().flat_map(|path| Input::open(path).unwrap_or_default());
        inputs.map(|input| input.name().into()).chain(["/dev/stdin".into()])
    }

    pub(crate) fn open_trace(&self) -> Result<Trace, ReadError> {
        let inputs: Result<Vec<_>, _> = self.traces.iter().map(|path| Input::open(path)).collect();
        Trace::open(inputs?.into_iter().flatten().collect(), &self.options)
    }

    fn follow(&mut self, path: &Path, moved: &[PathBuf]) -> Result<()> {
        let plan = Plan::from_json(&read_text(path)?).map_err(|problem| anyhow!("{problem}"))?;
        let command = TraceArguments::augment_args(Command::new("plan").no_binary_name(true));
        let flags = command
            .try_get_matches_from(&plan.flags)
            .and_then(|all| TraceArguments::from_arg_matches(&all));
        self.options =
            flags.map_err(|error| anyhow!("its flags are wrong: {}", error.kind()))?.options()?;
        // A plan and its trace are often copied together.
        let find = |trace: &String| {
            let places = [
                path.with_file_name(trace),
                path.with_file_name(Path::new(trace).file_name().unwrap_or_default()),
            ];
            let found =
                places.into_iter().find(|place| !is_pipe(place) && Input::open(place).is_ok());
            found.with_context(|| format!("its trace {trace:?} is not there; give it with --trace"))
        };
        let traces = if moved.is_empty() {
            plan.traces.iter().map(find).collect::<Result<_>>()?
        } else {
            moved.to_vec()
        };
        ensure!(!traces.is_empty(), "it names no trace; give one with --trace");
        self.plan = Some(plan);
        self.take(&traces)
    }

    fn take(&mut self, paths: &[PathBuf]) -> Result<()> {
        self.traces.clear();
        for path in paths {
            if !is_pipe(path) {
                self.traces.push(path.clone());
                continue;
            }
            let folder = tempfile::tempdir().context("cannot make a temporary folder")?;
            let copy = folder.path().join("stdin");
            for mut input in Input::open(path)? {
                let copied =
                    File::create(&copy).and_then(|mut file| io::copy(&mut input, &mut file));
                copied.with_context(|| {
                    format!("cannot copy {} to {}", input.name(), copy.display())
                })?;
            }
            self.traces.push(copy);
            self.copies.push(folder);
        }
        Ok(())
    }
}

fn is_pipe(path: &Path) -> bool {
    let kind = path.metadata().map(|found| found.file_type());
    path == "-" || kind.is_ok_and(|kind| kind.is_fifo() || kind.is_char_device())
}
